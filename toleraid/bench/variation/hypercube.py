"""Latin hypercube sampling, on axes that have a few levels each."""

import itertools
import math
from collections import Counter
from collections.abc import Sequence
from random import Random


def latin_hypercube(levels: Sequence[int], samples: int, rng: Random) -> list[tuple[int, ...]]:
    """Distinct points, as an index on each axis. An axis's levels are used equally often, to within one.

    Asked for as many points as there are, or more, it gives them all.
    """
    if samples >= math.prod(levels):
        return list(itertools.product(*map(range, levels)))
    columns = [_column(count, samples, rng) for count in levels]
    # Strata share levels, so points can coincide. Swaps within a column part them, and keep its balance.
    while True:
        points = list(zip(*columns, strict=True))
        seen = Counter(points)
        repeated = [row for row, point in enumerate(points) if seen[point] > 1]
        if not repeated:
            return sorted(points)
        column, row, other = rng.choice(columns), rng.choice(repeated), rng.randrange(samples)
        column[row], column[other] = column[other], column[row]
        # A rare step backwards leaves any arrangement that no single swap improves.
        if len(set(zip(*columns, strict=True))) < len(seen) and rng.random() > 0.01:
            column[row], column[other] = column[other], column[row]


def _column(levels: int, samples: int, rng: Random) -> list[int]:
    """A level from each of `samples` equal strata of the axis, in random order."""
    phase = rng.randrange(levels)
    column = [(stratum * levels + phase) // samples for stratum in range(samples)]
    rng.shuffle(column)
    return column
