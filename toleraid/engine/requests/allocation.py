"""Which of the array's bytes are blank, for clients that would rather not read them."""

from toleraid.ondisk import Geometry

from ..basics.flags import units_of
from ..records.zones import Zones
from .pending import Pending, between


class Allocation:
    def __init__(self, geometry: Geometry, zones: Zones, pending: Pending) -> None:
        self._stripe_bytes = geometry.stripe_bytes
        self._zone_bytes = geometry.zone_bytes * geometry.data
        self._zones = zones
        self._pending = pending

    def extents(self, offset: int, length: int, most: int) -> list[tuple[int, bool]]:
        """The length of each, and whether it is blank. A zone with a write on its way is not."""
        end, unit, size = offset + length, self._zone_bytes, self._stripe_bytes
        zones = units_of(offset, end, unit)
        used = self._zones.touched(zones)
        if 0 in used:
            for stripe in between(self._pending.stripes, offset // size, (end - 1) // size + 1):
                used[stripe.number * size // unit - zones.start] = 1
        extents: list[tuple[int, bool]] = []
        while offset < end and len(extents) < most:
            first = offset // unit - zones.start
            last = used.find(1 - used[first], first)
            stop = end if last < 0 else (zones.start + last) * unit
            extents.append((stop - offset, not used[first]))
            offset = stop
        return extents
