"""Which members should take a copy of a write, and when a write or its copy is late."""

from math import inf
from typing import Final

from .lateness import WritePace
from .typical import Typical

_THRESHOLD: Final = 2.0
_OVER_HIGH: Final = 1.5
_FLOOR_SECONDS: Final = 0.001  # Less than this is timer noise.
_SMALL_BYTES: Final = 8192
_MOST_SLOWNESS: Final = 8.0
_MEMORY_SECONDS: Final = 5.0
_STANDS_OUT: Final = 4.0


class CopyPace:
    """How one member's copies have been going."""

    __slots__ = ("excess", "measured_at")

    def __init__(self) -> None:
        self.excess = 0.0
        """Its time over the typical, less one."""
        self.measured_at = -inf

    def slowness(self, now: float) -> float:
        """A member that is not chosen is not measured, so its past fades."""
        return 1 + self.excess * max(0.0, 1 - (now - self.measured_at) / _MEMORY_SECONDS)


class CopyTiming:
    """A *turn* is the time of one small, durable write on a typical member."""

    def __init__(self, durable_writes: Typical) -> None:
        self._typical = durable_writes
        self._high_seconds = 0.0

    def follow(self, paces: list[WritePace]) -> None:
        """On a disk a write seeks or does not, so twice the median may be no time at all."""
        self._high_seconds = sorted([pace.high_seconds for pace in paces])[(len(paces) - 1) // 2]

    def typical_seconds(self, length: int = _SMALL_BYTES) -> float:
        return max(_FLOOR_SECONDS / _THRESHOLD, self._typical.of(length).median_seconds)

    def allowed_seconds(self, length: int = _SMALL_BYTES) -> float:
        return max(
            _THRESHOLD * self.typical_seconds(max(length, _SMALL_BYTES)), _OVER_HIGH * self._high_seconds
        )

    def record(self, pace: CopyPace, length: int, seconds: float, now: float) -> None:
        ratio = min(_MOST_SLOWNESS, seconds / self.typical_seconds(length))
        pace.excess, pace.measured_at = max(0.0, (pace.slowness(now) + ratio) / 2 - 1), now

    def turns(self, slowness: float, outstanding: int, copying: bool, held_seconds: float) -> float:
        """Until a member would have a copy, given its queue and the age of its oldest operation."""
        overdue = max(0.0, held_seconds / self.typical_seconds() - _THRESHOLD)
        # A copy skips our queue, but not the drive's, and follows the member's last one.
        return slowness * (1 + copying + outstanding / 4) + overdue

    def straggles(self, held: list[tuple[float, int]]) -> bool:
        """From the age and length of each member's oldest operation: is one late, while most are not?"""
        usual = _STANDS_OUT * sorted(held)[(len(held) - 1) // 2][0]
        return any(seconds > usual and seconds > self.allowed_seconds(length) for seconds, length in held)
