"""Leaving by way of the clean-up, whichever signal asks."""

import signal

from toleraid.daemon.common.signals import HELD_SIGNALS

_received = [int(signal.SIGINT)]


def interrupt_on_first_signal() -> None:
    """Each acts as Ctrl-C, unless nohup has it ignored. Later ones would cut the clean-up short."""
    heeded = [number for number in HELD_SIGNALS if signal.getsignal(number) != signal.SIG_IGN]

    def interrupt(number: int, _: object) -> None:
        for each in heeded:
            signal.signal(each, signal.SIG_IGN)
        _received.append(number)
        raise KeyboardInterrupt

    for number in heeded:
        signal.signal(number, interrupt)


def interrupted_exit_code() -> int:
    return 128 + _received[-1]
