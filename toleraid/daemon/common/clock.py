"""Time limits that do not run out while we are stopped, as by SIGSTOP or in a frozen virtual machine.

Whatever we waited for was probably stopped too. A pause shows only as a gap between two looks at the clock,
so every wait looks often, and a long gap counts as a short one.
"""

import select
import threading
import time
from collections.abc import Callable

_LOOK_SECONDS = 0.2
_LONGEST_GAP_SECONDS = 0.5

_looking = threading.Lock()
_looked_at = _awake = 0.0


def awake_seconds() -> float:
    """Keeps pace with real time only while some thread looks often, as the waits below do."""
    global _looked_at, _awake
    with _looking:
        now = time.monotonic()
        _awake += min(now - _looked_at, _LONGEST_GAP_SECONDS)
        _looked_at = now
        return _awake


def within(seconds: float, happens: Callable[[float], object]) -> bool:
    """`happens` waits for at most the time that it is given, and says whether the wait is over."""
    deadline = awake_seconds() + seconds
    while not happens(min(max(deadline - awake_seconds(), 0.0), _LOOK_SECONDS)):
        if awake_seconds() >= deadline:
            return False
    return True


def sleep(seconds: float) -> None:
    within(seconds, time.sleep)


def is_readable_within(seconds: float, fd: int) -> bool:
    """Its end counts too."""
    watch = select.poll()
    watch.register(fd, select.POLLIN)
    return within(seconds, lambda look: watch.poll(look * 1000))


def ends_within(seconds: float, thread: threading.Thread) -> bool:
    def has_ended(look: float) -> bool:
        thread.join(look)
        return not thread.is_alive()

    return within(seconds, has_ended)
