"""The ages at which a failure rate changes."""

import math

import numpy as np
from ruptures import Binseg
from ruptures.base import BaseCost

from .rates import Counts

_STEP_DAYS = 5
_PENALTY = 12.0  # In deviance. A steady rate gains that much from its best split about once in 50 curves.


class _PoissonCost(BaseCost):  # type: ignore[misc]
    """Unlike a cost on the rates, it weighs each age by how many drives have reached it."""

    model = "poisson"
    min_size = 1

    def fit(self, signal: Counts) -> "_PoissonCost":
        self.signal = signal
        self._sums = np.vstack([[0, 0], np.cumsum(signal, axis=0)]).tolist()
        return self

    def error(self, start: int, end: int) -> float:
        failures, drive_days = (b - a for a, b in zip(self._sums[start], self._sums[end], strict=True))
        return -2.0 * failures * math.log(failures / max(drive_days, 1)) if failures else 0.0


def change_points(failures: Counts, drive_days: Counts) -> list[int]:
    """The indexes at which a new rate begins."""
    if len(failures) < 2 * _STEP_DAYS:
        return []
    search = Binseg(custom_cost=_PoissonCost(), min_size=_STEP_DAYS, jump=_STEP_DAYS)
    return list(map(int, search.fit_predict(np.column_stack([failures, drive_days]), pen=_PENALTY)[:-1]))
