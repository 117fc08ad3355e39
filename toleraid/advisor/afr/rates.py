"""Annualized failure rates, and their exact Poisson intervals."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import gammainc, gammaincinv

Counts = NDArray[np.int64]
Reals = NDArray[np.float64]

YEAR_DAYS = 365
PERCENT_A_YEAR = 100 * YEAR_DAYS
"""Turns failures per drive-day into an AFR."""

_TAIL = 0.025  # Of a 95% interval, on each side.


@dataclass(frozen=True)
class Rate:
    """Its percentages need at least one drive-day."""

    failures: int
    drive_days: int

    @classmethod
    def over(cls, failures: Counts, drive_days: Counts) -> "Rate":
        return cls(int(failures.sum()), int(drive_days.sum()))

    @property
    def percent(self) -> float:
        return self._percent(self.failures)

    @property
    def low_percent(self) -> float:
        return self._percent(gammaincinv(self.failures, _TAIL) if self.failures else 0)

    @property
    def high_percent(self) -> float:
        return self._percent(gammaincinv(self.failures + 1, 1 - _TAIL))

    def _percent(self, failures: float) -> float:
        return float(failures) / self.drive_days * PERCENT_A_YEAR


def chance_of_at_least(failures: Counts | int, expected: Reals | float) -> Reals:
    return np.asarray(gammainc(failures, expected), float)


def trailing_sums(values: Counts, width: int) -> Counts:
    """Of each value and the `width - 1` before it."""
    sums = np.cumsum(values)
    sums[width:] -= sums[:-width].copy()
    return sums


def trailing_percent(failures: Counts, drive_days: Counts, width: int) -> Reals:
    """Zero where there are no drive-days."""
    return trailing_sums(failures, width) / np.maximum(trailing_sums(drive_days, width), 1) * PERCENT_A_YEAR
