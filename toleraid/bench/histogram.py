"""A distribution as values and how often each was seen."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping
from fractions import Fraction
from typing import Self

import numpy as np
from numpy.typing import ArrayLike, NDArray


class Histogram:
    def __init__(self, counts: Mapping[float, int]) -> None:
        self.counts = {value: counts[value] for value in sorted(counts) if counts[value]}
        self.values = np.array(list(self.counts), dtype=float)
        self._up_to = np.cumsum([0, *self.counts.values()])
        self.count = int(self._up_to[-1])

    @classmethod
    def merged(cls, histograms: Iterable["Histogram"]) -> Self:
        counts: Counter[float] = Counter()
        for histogram in histograms:
            counts.update(histogram.counts)
        return cls(counts)

    def rank(self, percent: float) -> int:
        """Of the sample that is that percentile, from 1. In floats, 99.9% of 1000 would round up to 1000."""
        return max(1, math.ceil(Fraction(str(percent)) * self.count / 100))

    def percentile(self, percent: float) -> float:
        """The least value that this share of the samples do not exceed."""
        if not self.count:
            raise ValueError("an empty histogram has no percentiles")
        return float(self.values[np.searchsorted(self._up_to, self.rank(percent)) - 1])

    def share_up_to(self, values: ArrayLike) -> NDArray[np.float64]:
        """The cumulative distribution function."""
        return np.asarray(self._up_to[np.searchsorted(self.values, values, side="right")] / self.count)
