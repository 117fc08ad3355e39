"""How many operations a drive should hold at a time, going by how it has been getting through them."""

from math import inf
from typing import Final

_GAIN: Final = 1 / 8
_DRIFT: Final = 1 / 256
_MOST_GROWTH: Final = 2.0  # So that a stall does not pass for the drive's pace.
_BACKLOG_SECONDS: Final = 0.25
"""A hard disk seeks less the more it can choose from, and a healthy one does 32 operations in this time."""
_LEAST_BACKLOG: Final = 4
_NO_WAIT_SECONDS: Final = 0.001  # Less than this is not worth a round trip through the host.
_WAITING_SHOWS_AT: Final = 1.3


class Intake:
    __slots__ = ("most", "at_once", "_depth", "_alone", "_crowded", "_crowd", "_gap", "_last_end")

    def __init__(self, depth: int) -> None:
        self.most = depth
        """For what must be done anyway."""
        self.at_once = depth
        """About as many as it works on together. Any more would only wait in it, beyond our reach."""
        self._depth = depth
        # Running means, in seconds: of an operation alone, of one in a crowd, and between ends in a crowd.
        self._alone = self._crowded = self._gap = 0.0
        self._crowd = 2.0
        self._last_end = -inf

    def served(self, started_at: float, now: float, company: int) -> None:
        last_end, self._last_end = self._last_end, now
        if not company:
            self._alone = _blend(self._alone, now - started_at)
            return
        self._crowd += _GAIN * (company + 1 - self._crowd)
        self._crowded = _blend(self._crowded, now - started_at)
        # Without news of one alone, the drive gets the benefit of the doubt: it may just have become slower.
        self._alone += _DRIFT * (self._crowded - self._alone)
        self._gap = _blend(self._gap, now - max(started_at, last_end))
        depth = self._depth
        too_many = self._gap * depth > _BACKLOG_SECONDS
        self.most = min(depth, max(_LEAST_BACKLOG, int(_BACKLOG_SECONDS / self._gap))) if too_many else depth
        delay = self._crowded / max(self._alone, _NO_WAIT_SECONDS)
        # A drive that has kept nothing waiting gets to show whether it can do more.
        together = 2 * self._crowd if delay < _WAITING_SHOWS_AT else self._crowd / delay
        quick = self._crowded < _NO_WAIT_SECONDS
        self.at_once = self.most if quick else min(self.most, max(1, int(together + 0.5)))


def _blend(mean: float, seconds: float) -> float:
    return mean + _GAIN * (min(seconds, _MOST_GROWTH * mean + _NO_WAIT_SECONDS) - mean)
