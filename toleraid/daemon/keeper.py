"""`python -m toleraid.daemon.keeper CONFIG FD`: where `attach`, of any release, starts a keeper."""

import sys

from .attach.keeper import main

if __name__ == "__main__":
    main(*sys.argv[1:])
