"""The two patterns of slowdown in "The Tail at Store", section 5.2."""

from bisect import bisect_left
from math import log
from random import Random

# Percentiles of a disk's slowdown against its group's median: Table 3, and the median itself.
_TABLE = (
    *((50, 1.0), (90, 1.1), (95, 1.2), (97, 1.2), (99, 1.4), (99.3, 1.5), (99.78, 2.0)),
    *((99.9, 2.7), (99.96, 4.0), (99.99, 9.0), (99.999, 30.0)),
)
_RARITY = [-log(1 - percentile / 100) for percentile, _ in _TABLE]

EPISODE_SLOWDOWN = 5.0
_EPISODE_SECONDS = 3 * 60, 6 * 60
_PERIOD_SECONDS = 2 * 3600, 3 * 3600


def rare_slowdown(rng: Random) -> float:
    """Straight between the table's points on log-log axes, and level beyond its ends."""
    rarity = rng.expovariate(1)
    above = bisect_left(_RARITY, rarity)
    if above in (0, len(_TABLE)):
        return _TABLE[above and -1][1]
    low, high = _TABLE[above - 1][1], _TABLE[above][1]
    share = (rarity - _RARITY[above - 1]) / (_RARITY[above] - _RARITY[above - 1])
    return float(low * (high / low) ** share)


class Episodes:
    """3 to 6 minutes of slowness every 2 to 3 hours. The first begins at `start`."""

    def __init__(self, start: float, rng: Random) -> None:
        self._rng = rng
        self._begin(start)

    def slowdown(self, now: float) -> float:
        while now >= self._next:
            self._begin(self._next)
        return EPISODE_SLOWDOWN if now < self._end else 1.0

    def _begin(self, start: float) -> None:
        self._end = start + self._rng.uniform(*_EPISODE_SECONDS)
        self._next: float = start + self._rng.uniform(*_PERIOD_SECONDS)
