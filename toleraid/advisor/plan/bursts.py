"""Failures that come together."""

import math
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from ..dates import DAY_SECONDS
from .events import Failure, Unit
from .fleet import Fleet


class Burst(NamedTuple):
    start: float
    failed: Counter[int]
    """Units in each domain that it touched."""

    @property
    def size(self) -> int:
        return self.failed.total()


def find_bursts(failures: Sequence[Failure], fleet: Fleet, window_seconds: float) -> list[Burst]:
    """Each is a longest run of failures, every one within the window of the next. Most have one unit."""
    bursts: list[Burst] = []
    units: set[Unit] = set()
    previous = -math.inf
    for start, _, unit in failures:
        if start - previous > window_seconds:
            bursts.append(Burst(start, Counter()))
            units.clear()
        if unit not in units:
            units.add(unit)
            bursts[-1].failed[fleet.domain_of[unit]] += 1
        previous = start
    return bursts


def resolution_seconds(failures: Sequence[Failure]) -> int:
    """The coarsest of a day, an hour, a minute and a second that all start times are rounded to."""
    first = failures[0].start
    steps = DAY_SECONDS, 3600, 60
    return next((step for step in steps if all((f.start - first) % step == 0 for f in failures)), 1)


def share_by_chance(failures_per_second: float, window_seconds: float, resolution: int) -> float:
    """Of independent failures, those that would have a neighbour within the window, once rounded."""
    reach = (window_seconds // resolution + 0.5) * resolution
    return -math.expm1(-2 * reach * failures_per_second)
