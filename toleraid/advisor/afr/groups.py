"""What is known of the drives of one model, whatever kind of file told it."""

import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .rates import Counts


def plain_name(name: str) -> str:
    """Names that differ only in case, spacing or padding with NULs mean the same."""
    return "".join(unicodedata.normalize("NFKC", name).replace("\0", "").split()).casefold()


class Day(NamedTuple):
    """The arrays have one entry for each cohort: the drives that were new on the same day."""

    number: int
    ages: Counts
    drives: Counts
    failures: Counts


@dataclass(frozen=True)
class Group:
    """The arrays are the columns of a table of changes, in order of day, one row for a day and a cohort.

    Days count from 1970. If the files have no dates, every drive is born on day 0.
    """

    model: str
    drives: int
    day: Counts
    born: Counts
    joined: Counts
    """How many more drives ran than on the day before. In the end every drive leaves."""
    failed: Counts

    def by_age(self) -> tuple[Counts, Counts]:
        """Failures and drive-days at each age in days."""
        return self._totals(self.day - self.born)

    def by_day(self) -> tuple[Counts, Counts]:
        """Failures and running drives on each day since the first."""
        return self._totals(self.day - self.first_day)

    @property
    def first_day(self) -> int:
        return int(self.day[0]) if len(self.day) else 0

    def replay(self) -> Iterator[Day]:
        """Each day in turn, with nothing of the days after it."""
        births, cohort = np.unique(self.born, return_inverse=True)
        running = np.zeros(len(births), np.int64)
        for number in range(self.first_day, int(self.day.max(initial=-1)) + 1):
            today = slice(*np.searchsorted(self.day, [number, number + 1]))
            running[cohort[today]] += self.joined[today]
            failures = np.zeros_like(running)
            failures[cohort[today]] = self.failed[today]
            if (present := (running > 0) | (failures > 0)).any():
                yield Day(number, number - births[present], running[present], failures[present])

    def _totals(self, index: Counts) -> tuple[Counts, Counts]:
        failures, joined = (np.bincount(index, each).astype(np.int64) for each in (self.failed, self.joined))
        return failures, np.cumsum(joined)
