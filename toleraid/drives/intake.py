"""How many operations a drive should hold at a time, going by how it has been getting through them."""

from math import inf
from typing import Final

_GAIN: Final = 1 / 8
_MOST_GROWTH: Final = 2.0  # So that a stall does not pass for the drive's pace.
_BACKLOG_SECONDS: Final = 0.25
"""A hard disk seeks less the more it can choose from, and a healthy one does 32 operations in this time."""
_LEAST_BACKLOG: Final = 4
_NO_WAIT_SECONDS: Final = 0.001  # Less than this is not worth a round trip through the host.
_IN_ORDER_PROOF: Final = 32


class Intake:
    __slots__ = ("most", "takes_turns", "_depth", "_alone_seconds", "_gap_seconds", "_in_order", "_last_end")

    def __init__(self, depth: int) -> None:
        self.most = depth
        self.takes_turns = False
        """It does one thing after another, in order, so it gains nothing by being given more."""
        self._depth = depth
        self._alone_seconds = 0.0
        self._gap_seconds = 0.0
        """Between the ends of operations that had company."""
        self._in_order = 0
        self._last_end = -inf

    def served_alone(self, started_at: float, now: float) -> None:
        """An operation that found the drive idle."""
        self._last_end = now
        self._alone_seconds = _blend(self._alone_seconds, now - started_at)

    def served_in_company(self, started_at: float, now: float, overtook: bool) -> None:
        self._gap_seconds = gap = _blend(self._gap_seconds, now - max(started_at, self._last_end))
        self._last_end = now
        self._in_order = 0 if overtook else self._in_order + 1
        depth = self._depth
        too_many = gap * depth > _BACKLOG_SECONDS
        self.most = min(depth, max(_LEAST_BACKLOG, int(_BACKLOG_SECONDS / gap))) if too_many else depth
        no_gain = gap > max(_NO_WAIT_SECONDS, 0.75 * self._alone_seconds)
        self.takes_turns = no_gain and self._in_order >= _IN_ORDER_PROOF


def _blend(mean: float, seconds: float) -> float:
    return mean + _GAIN * (min(seconds, _MOST_GROWTH * mean + _NO_WAIT_SECONDS) - mean)
