"""Which of the array's bytes are blank, for clients that would rather not read them."""

from itertools import islice

from toleraid.ondisk import Geometry

from ..basics.flags import units_of
from ..basics.ranges import RangeSet
from ..records.zones import Zones
from .pending import Pending, between

_MOST_RUNS = 512
"""An answer may stop short, and the client then asks for the rest."""


class Allocation:
    def __init__(self, geometry: Geometry, zones: Zones, pending: Pending) -> None:
        self._geometry = geometry
        self._zones = zones
        self._pending = pending

    def extents(self, offset: int, length: int, most: int) -> list[tuple[int, bool]]:
        """The length of each, and whether it is blank. A stripe with a write on its way is not."""
        geometry, end = self._geometry, offset + length
        size, stripes = geometry.stripe_bytes, units_of(offset, end, geometry.stripe_bytes)
        rows = stripes.start * geometry.chunk_bytes, stripes.stop * geometry.chunk_bytes
        runs = list(islice(self._zones.blank_runs(*rows), min(most, _MOST_RUNS)))
        if len(runs) == min(most, _MOST_RUNS):
            end = min(end, geometry.stripe_start(runs[-1][1]))
        blank = RangeSet(
            [(geometry.stripe_start(first), geometry.stripe_start(last)) for first, last in runs]
        )
        for stripe in between(self._pending.stripes, stripes.start, stripes.stop) if runs else ():
            blank.discard(stripe.number * size, (stripe.number + 1) * size)
        parts = [(first, last, True) for first, last in blank.within(offset, end)]
        parts += [(first, last, False) for first, last in blank.gaps(offset, end)]
        return [(last - first, is_blank) for first, last, is_blank in sorted(parts)[:most]]
