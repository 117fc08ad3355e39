"""Whole copies of the data in several cells: sites that share no cause of failure."""

import math
from dataclasses import dataclass

from ..markov import multi_cell_mttf
from ..mttdl import HOURS_PER_YEAR

SECONDS_PER_YEAR = HOURS_PER_YEAR * 3600
DAYS_PER_YEAR = HOURS_PER_YEAR / 24


@dataclass(frozen=True)
class Cells:
    count: int = 1
    recovery_seconds: float = 86400.0
    """To copy back from another cell what one has lost."""
    mttf_years: float | None = None
    """Of a cell as a whole, as by fire."""

    def years_to_loss(self, years_in_one_cell: float) -> float:
        if not (rate := self._losses_per_year(years_in_one_cell)):
            return math.inf
        return multi_cell_mttf(1 / rate, self.count, SECONDS_PER_YEAR / self.recovery_seconds)

    def copied_per_day(self, size_bytes: int, years_in_one_cell: float) -> float:
        """Bytes into each cell, on average."""
        return size_bytes * self._losses_per_year(years_in_one_cell) / DAYS_PER_YEAR if self.count > 1 else 0

    def _losses_per_year(self, years_in_one_cell: float) -> float:
        return 1 / years_in_one_cell + (1 / self.mttf_years if self.mttf_years else 0)
