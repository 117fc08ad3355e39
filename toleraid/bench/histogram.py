"""A distribution as values and how often each was seen."""

import math
from bisect import bisect_left, bisect_right
from collections import Counter
from collections.abc import Iterable, Mapping
from fractions import Fraction
from itertools import accumulate
from typing import Self


class Histogram:
    def __init__(self, counts: Mapping[float, int]) -> None:
        self.counts = {value: counts[value] for value in sorted(counts) if counts[value]}
        self._values = list(self.counts)
        self._up_to = [0, *accumulate(self.counts.values())]
        self.count = self._up_to[-1]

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
        return self._values[bisect_left(self._up_to, self.rank(percent)) - 1]

    def share_up_to(self, value: float) -> float:
        """The cumulative distribution function."""
        return self._up_to[bisect_right(self._values, value)] / self.count
