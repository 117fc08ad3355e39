"""Turns the bursts of a log into the Markov model's rates."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from ..markov import Losses
from .bursts import Burst
from .choices import Placement, Scheme
from .fleet import Fleet
from .placement import Exposure, chance_of_hits, damage_of


class Correlation:
    """The sizes and shapes of a log's bursts, apart from how often they come."""

    def __init__(self, bursts: Sequence[Burst], fleet: Fleet, placement: Placement) -> None:
        weights = Counter(damage_of(burst.failed, fleet.sizes) for burst in bursts)
        self._exposure = Exposure(fleet.sizes, weights, placement)
        self._failures_per_unit = sum(burst.size for burst in bursts) / fleet.units

    def losses(self, scheme: Scheme, failure_rate: float) -> Losses:
        """With bursts just frequent enough that the average unit fails at `failure_rate`."""
        rates = self._exposure.hits(scheme.width) * (failure_rate / self._failures_per_unit)
        hit = np.arange(scheme.width + 1)
        # A chunk that is already missing cannot be lost again.
        return [
            (rates @ chance_of_hits(scheme.width, hit, scheme.width - missing)).tolist()
            for missing in range(scheme.parity + 1)
        ]
