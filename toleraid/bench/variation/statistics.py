"""Measures of variation, as the paper defines them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import NormalDist
from typing import Self

import numpy as np

from toleraid.bench.histogram import Histogram

SAMPLES_BEYOND = 10
"""A percentile with fewer samples above it is only an anecdote."""

FEWEST_RUNS = 4
"""Two sets of n runs of the same thing are `apart` by chance 2 / C(2n, n) of the time: 10% at 3, 3% at 4."""


@dataclass(frozen=True)
class Spread:
    """One figure over repeated runs."""

    runs: list[float]
    median: float
    mean: float
    relative_range: float
    rsd: float

    @classmethod
    def of(cls, runs: Sequence[float]) -> Self:
        mean = float(np.mean(runs))
        rsd = float(np.std(runs, ddof=1)) / mean if mean else 0.0
        return cls(list(runs), float(np.median(runs)), mean, relative_range(runs), rsd)


def relative_range(values: Sequence[float]) -> float:
    mean = np.mean(values)
    return float(np.ptp(values) / mean) if mean else 0.0


def apart(first: Sequence[float], second: Sequence[float]) -> bool:
    """Whether every run of one beat every run of the other."""
    return max(first) < min(second) or max(second) < min(first)


def supported_percentile(samples: Histogram, percent: float) -> float | None:
    enough = samples.count - samples.rank(percent) >= SAMPLES_BEYOND
    return samples.percentile(percent) if enough else None


def window_sums(counts: Sequence[int], width: int) -> list[int]:
    """Of each `width` in a row. Those left over at the end are dropped."""
    whole = np.array(counts[: len(counts) // width * width], dtype=int)
    return list(map(int, whole.reshape(-1, width).sum(axis=1)))


def ks_range(distributions: Sequence[Histogram]) -> float:
    """The greatest Kolmogorov-Smirnov distance between any two."""
    values = np.unique(np.concatenate([each.values for each in distributions]))
    return float(np.ptp([each.share_up_to(values) for each in distributions], axis=0).max())


def pearson(xs: Sequence[float], ys: Sequence[float]) -> float | None:
    """None if either is constant, or for two points, which always lie on a line."""
    return float(np.corrcoef(xs, ys)[0, 1]) if len(xs) > 2 and np.ptp(xs) and np.ptp(ys) else None


def pearson_interval(coefficient: float, points: int) -> tuple[float, float]:
    """At 95%, by Fisher's transformation."""
    if points <= 3:
        return -1.0, 1.0
    if abs(coefficient) == 1:
        return coefficient, coefficient
    centre, reach = math.atanh(coefficient), NormalDist().inv_cdf(0.975) / math.sqrt(points - 3)
    return math.tanh(centre - reach), math.tanh(centre + reach)
