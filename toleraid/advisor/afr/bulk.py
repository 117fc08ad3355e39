"""Days on which drives failed together, from a cause that says nothing of their age."""

from dataclasses import dataclass

import numpy as np

from .groups import Group
from .rates import chance_of_at_least

_PAST_DAYS = 30
_LEAST_PAST_DAYS = 7
_LEAST_FAILURES = 10
_TIMES_USUAL = 5  # Failures are often logged in batches, which makes a day's count vary beyond Poisson's.
_CHANCE = 1e-6
_MOST_IN_A_MONTH = 3


@dataclass
class BulkFailure:
    day: int
    failures: int
    restored_on: int | None = None
    """The day when it proved to be part of a lasting rise. From then on it counts."""


def find_bulk_failures(group: Group) -> list[BulkFailure]:
    """Each day is judged by the days before it alone."""
    counted, drives = group.by_day()
    found: list[BulkFailure] = []
    for index in map(int, np.flatnonzero(counted >= _LEAST_FAILURES)):
        past, day = slice(max(index - _PAST_DAYS, 0), index), group.first_day + index
        if np.count_nonzero(drives[past]) < _LEAST_PAST_DAYS:
            continue
        # One failure is added, since a month with none does not show that none is usual.
        usual = (counted[past].sum() + 1) / drives[past].sum() * drives[index]
        if counted[index] < _TIMES_USUAL * usual or chance_of_at_least(counted[index], usual) > _CHANCE:
            continue
        recent = [bulk for bulk in found if day - bulk.day <= _PAST_DAYS]
        if len(recent) < _MOST_IN_A_MONTH:
            found.append(BulkFailure(day, int(counted[index])))
            counted[index] = 0
            continue
        for bulk in recent:
            if bulk.restored_on is None:
                bulk.restored_on = day
                counted[bulk.day - group.first_day] = bulk.failures
    return found
