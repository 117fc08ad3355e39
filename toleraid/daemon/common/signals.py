"""The signals that both processes answer."""

import signal

STOP_SIGNALS = {signal.SIGTERM, signal.SIGINT}
HELD_SIGNALS = {*STOP_SIGNALS, signal.SIGHUP}


def hold_signals() -> None:
    """Keeps them pending until they are asked for. Threads and children started later inherit this."""
    signal.pthread_sigmask(signal.SIG_BLOCK, HELD_SIGNALS)
