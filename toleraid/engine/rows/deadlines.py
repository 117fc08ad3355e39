"""Nearly every read ends before its deadline, so new ones share a timer until the earliest is due."""

from math import inf

from toleraid.drives import Loop, Timer


class Watched:
    __slots__ = ()

    def set_timer(self) -> None:
        """From now on it keeps its own deadline, if it still has one."""


class Deadlines:
    def __init__(self, loop: Loop) -> None:
        self._loop = loop
        self._reads: list[Watched] = []
        self._due = inf
        self._timer: Timer | None = None

    def watch(self, read: Watched, due: float) -> None:
        self._reads.append(read)
        if due < self._due:
            if self._timer:
                self._timer.cancel()
            self._due, self._timer = due, self._loop.call_later(due - self._loop.now, self._hand_over)

    def _hand_over(self) -> None:
        reads, self._reads, self._due, self._timer = self._reads, [], inf, None
        for read in reads:
            read.set_timer()
