"""`python alert_main.py PROGRAM ARGUMENT...`: becomes an alert's command, with the signals of any program.

Starting a program that lies on a hung file system could stop all of the supervisor's threads.
"""

import os
import signal
import sys

if __name__ == "__main__":
    for number in signal.SIGPIPE, signal.SIGXFSZ:  # Python ignores these.
        signal.signal(number, signal.SIG_DFL)
    signal.pthread_sigmask(signal.SIG_SETMASK, ())
    try:
        os.execvp(sys.argv[1], sys.argv[1:])
    except (OSError, ValueError) as error:
        print(f"Cannot run {sys.argv[1]!r}: {getattr(error, 'strerror', error)}.", file=sys.stderr)
        sys.exit(127)
