"""`python -m toleraid.daemon.engine_main FD BACKEND`: where a supervisor, of any release, starts an engine.

It takes up the compiled modules before anything imports their sources.
"""

import sys

from toleraid import compiled

if __name__ == "__main__":
    is_compiled = compiled.use()

    from .engine_process.process import main

    main(int(sys.argv[1]), sys.argv[2], is_compiled)
