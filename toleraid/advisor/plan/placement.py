"""How many chunks of a stripe lie on failed units, over all the ways in which a policy may place it.

Only positive terms are added, so a chance of 1e-30 is as accurate as one of a half.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from functools import cache

import numpy as np
from numpy.typing import NDArray
from scipy.special import comb

from .choices import Placement

Damage = frozenset[tuple[tuple[int, int], int]]
"""For each (units, failed units), how many domains are so. Whole domains are left out."""

Floats = NDArray[np.float64]

_BATCH = 256


def damage_of(failed: Mapping[int, int], domain_sizes: Sequence[int]) -> Damage:
    return frozenset(Counter((domain_sizes[domain], count) for domain, count in failed.items()).items())


def in_one_domain(units: int, failed: int) -> Damage:
    return frozenset({((units, failed), 1)})


class Exposure:
    """Some states of a fleet, each with a weight: how often it came about, or how long it lasted."""

    def __init__(
        self, domain_sizes: Sequence[int], weights: Mapping[Damage, float], placement: Placement
    ) -> None:
        if placement is Placement.RANDOM:  # Which is to spread a stripe over a single domain.
            domain_sizes, by_domain, weights = [sum(domain_sizes)], weights, defaultdict(float)
            for damage, weight in by_domain.items():
                failed = sum(count * domains for (_, count), domains in damage)
                weights[in_one_domain(domain_sizes[0], failed)] += weight
        self._domains = Counter(domain_sizes)
        self._batches = list(_batches(weights))
        self.hits = cache(self._hits)

    def _hits(self, width: int) -> Floats:
        """For each number of chunks hit, from 0 to `width`, the sum of weight times chance.

        The stripe is spread as evenly as the domains allow: each takes `level` chunks, or all it can, and
        `extra` of them take one more. All such placements are equally likely.
        """
        level = max(level for level in range(width + 1) if self._held(level) <= width)
        extra = width - self._held(level)
        hits = np.zeros(width + 1)
        for weights, columns in self._batches:
            # By state, by domains that took one more, and by chunks hit.
            ways = np.zeros((len(weights), extra + 1, width + 1))
            ways[:, :, 0] = _ways_among(self._domains - Counter(units for units, _ in columns), level, extra)
            for units, failed in columns:
                ways = _with_domain(ways, units, failed, min(level, units))
            hits += weights @ (ways[:, extra] / ways[:, extra].sum(axis=1, keepdims=True))
        return hits

    def _held(self, level: int) -> int:
        return sum(min(units, level) * domains for units, domains in self._domains.items())


def chance_of_hits(units: int, failed: NDArray[np.int64], chunks: int) -> Floats:
    """The hypergeometric distribution: a row for each entry of `failed`, by chunks hit."""
    hit = np.arange(chunks + 1)
    counts, rows = np.unique(failed, return_inverse=True)
    ways = comb(counts[:, None], hit) * comb(units - counts[:, None], chunks - hit)
    return np.asarray(ways / comb(units, chunks))[rows]


def _batches(weights: Mapping[Damage, float]) -> Iterator[tuple[Floats, list[tuple[int, NDArray[np.int64]]]]]:
    """States side by side: their weights, and for each domain that any touches, its units and failures."""
    states = sorted(weights, key=lambda damage: (sum(domains for _, domains in damage), sorted(damage)))
    for first in range(0, len(states), _BATCH):
        batch = states[first : first + _BATCH]
        columns: dict[tuple[int, int], NDArray[np.int64]] = {}
        for row, damage in enumerate(batch):
            taken: Counter[int] = Counter()
            for (units, failed), domains in sorted(damage):
                for place in range(taken[units], taken[units] + domains):
                    if (units, place) not in columns:
                        columns[units, place] = np.zeros(len(batch), np.int64)
                    columns[units, place][row] = failed
                taken[units] += domains
        yield (
            np.array([weights[damage] for damage in batch], float),
            [(units, failed) for (units, _), failed in columns.items()],
        )


def _one_more(units: int, chunks: int) -> float:
    """The ways to put one more chunk in a domain, for each way to put `chunks` there."""
    return max(units - chunks, 0) / (chunks + 1)


def _ways_among(whole_domains: Mapping[int, int], level: int, extra: int) -> Floats:
    chosen = np.arange(extra + 1)
    ways: Floats = (chosen == 0).astype(float)
    for units, domains in whole_domains.items():
        ways = np.convolve(ways, comb(domains, chosen) * _one_more(units, level) ** chosen)[: extra + 1]
    return ways


def _with_domain(ways: Floats, units: int, failed: NDArray[np.int64], chunks: int) -> Floats:
    after = np.zeros_like(ways)
    _add_hits(after, ways, chance_of_hits(units, failed, chunks))
    if chunks < units and ways.shape[1] > 1:
        chances = chance_of_hits(units, failed, chunks + 1) * _one_more(units, chunks)
        _add_hits(after[:, 1:], ways[:, :-1], chances)
    return after


def _add_hits(after: Floats, ways: Floats, chances: Floats) -> None:
    for hit in range(chances.shape[1]):
        after[:, :, hit:] += ways[:, :, : ways.shape[2] - hit] * chances[:, hit, None, None]
