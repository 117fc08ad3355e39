"""Rack affinity: whether a burst keeps to fewer failure domains than chance would have it.

Let every unit fail on its own, with any fixed probability. Each domain then has a small table of chances,
by units failed and by score, and the fleet's table is the convolution of them all. Its row for a burst's size
is the distribution of scores over all bursts of that size.
"""

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.signal import fftconvolve
from scipy.stats import binom

_NEGLIGIBLE = 1e-14  # Of a table's peak: just above the rounding noise of a convolution.
_LARGEST_TABLE = 8_000_000
_CELLS_IN_ALL = 200_000_000
_CELLS_PER_CALL = 5000  # What a convolution costs however small it is.
_SAMPLES = 1000


def rack_score(failed: Iterable[int]) -> int:
    """Pairs of failed units that share a domain, given how many failed in each."""
    return sum(count * (count - 1) // 2 for count in failed)


class Affinity(NamedTuple):
    value: float
    exact: bool


class _Scores(NamedTuple):
    scores: NDArray[np.int64]
    weights: NDArray[np.float64]
    exact: bool


class _Table(NamedTuple):
    chances: NDArray[np.float64]
    least_failed: int
    least_score: int


class _TooLargeError(Exception):
    pass


class Affinities:
    """Of bursts in one fleet. Ask for small ones first: once its allowance of work is spent, it samples."""

    def __init__(self, domain_sizes: Sequence[int], allowance: int = _CELLS_IN_ALL) -> None:
        self._sizes = domain_sizes
        self._allowance = allowance
        self._by_size: dict[int, _Scores] = {}

    def of(self, failed: Sequence[int]) -> Affinity:
        """The chance that a random burst of this size scores lower, plus half the chance of a tie."""
        size, score = sum(failed), rack_score(failed)
        if size not in self._by_size:
            try:
                self._by_size[size] = self._convolved(size)
            except _TooLargeError:
                self._by_size[size] = self._sampled(size)
        scores, weights, exact = self._by_size[size]
        lower, tied, higher = (
            weights[side].sum() for side in (scores < score, scores == score, scores > score)
        )
        return Affinity(float((lower + tied / 2) / (lower + tied + higher)), exact)

    def _convolved(self, size: int) -> _Scores:
        # Scoring each domain's distance from the usual count keeps tables narrow, and only shifts the sum.
        usual = size // len(self._sizes)
        shift = usual * size - len(self._sizes) * usual * (usual + 1) // 2
        fleet = _Table(np.ones((1, 1)), 0, 0)
        for units, domains in Counter(self._sizes).items():
            doubled = self._domain(units, size, usual)
            while domains:
                if domains % 2:
                    fleet = self._joined(fleet, doubled, size)
                if domains := domains // 2:
                    doubled = self._joined(doubled, doubled, size)
        weights = fleet.chances[size - fleet.least_failed]
        return _Scores(np.arange(len(weights)) + fleet.least_score + shift, weights, exact=True)

    def _domain(self, units: int, size: int, usual: int) -> _Table:
        chances = binom.pmf(np.arange(min(units, size) + 1), units, size / sum(self._sizes))
        failed = np.flatnonzero(chances > _NEGLIGIBLE * chances.max())
        scores = (failed - usual) * (failed - usual - 1) // 2
        shape = len(failed), int(np.ptp(scores)) + 1
        self._spend(*shape)
        table = np.zeros(shape)
        table[failed - failed[0], scores - scores.min()] = chances[failed]
        return _Table(table, int(failed[0]), int(scores.min()))

    def _joined(self, one: _Table, other: _Table, size: int) -> _Table:
        self._spend(*np.add(one.chances.shape, other.chances.shape))
        least_failed = one.least_failed + other.least_failed
        chances = fftconvolve(one.chances, other.chances)[: size - least_failed + 1]
        matters = chances > _NEGLIGIBLE * chances.max()
        rows, columns = np.flatnonzero(matters.any(axis=1)), np.flatnonzero(matters.any(axis=0))
        kept = np.where(matters, chances, 0)[rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1]
        return _Table(
            kept, least_failed + int(rows[0]), one.least_score + other.least_score + int(columns[0])
        )

    def _spend(self, rows: int, columns: int) -> None:
        if rows * columns > min(_LARGEST_TABLE, self._allowance):
            raise _TooLargeError
        self._allowance -= rows * columns + _CELLS_PER_CALL

    def _sampled(self, size: int) -> _Scores:
        bursts = np.random.default_rng(size).multivariate_hypergeometric(self._sizes, size, _SAMPLES)
        scores = np.array([rack_score(burst[burst > 1].tolist()) for burst in bursts])
        return _Scores(scores, np.ones(_SAMPLES), exact=False)
