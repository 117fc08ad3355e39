"""A new array's first sync.

Until a zone is *initialised* its rows read as zeros, and the drives are not consulted. It is
initialised in the background, or before its first write: zero it on every member, flush, then set
its bit. So every row that was ever written has good parity, from the array's first second.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

from toleraid.drives import Kind, Priority

from .bitmaps import StoredBitmap
from .change import Change
from .flags import any_in, runs, units_of
from .transfers import Extent

if TYPE_CHECKING:
    from .array import Array


class Zones(StoredBitmap):
    def __init__(self, array: Array) -> None:
        super().__init__(array, array.geometry.zone_bitmap_offset, array.geometry.zones)
        self.blank = 0
        """How many are not initialised."""
        self._zone_bytes = array.geometry.zone_bytes
        self._under_way: list[tuple[int, int]] = []
        """The rows of each initialisation that may have chosen its members already."""

    def count_blank(self) -> None:
        self.blank = self.flags.count(0)

    def are_blank(self, start: int, end: int) -> bool:
        return bool(self.blank) and not any_in(self.flags, 1, start, end, self._zone_bytes)

    def blank_until(self, start: int, end: int) -> int:
        """The first of these rows that a member attached by now might have to be given, or else their end."""
        unit = self._zone_bytes
        if (zone := self.flags.find(1, start // unit, -(-end // unit))) >= 0:
            end = zone * unit
        return max(start, min([end, *(first for first, last in self._under_way if last > start)]))

    async def initialise(self, start: int, end: int, priority: Priority) -> int:
        """The zones that these rows touch. Returns 0 or an errno."""
        array, unit = self._array, self._zone_bytes
        zones = units_of(start, end, unit)
        start, end = zones.start * unit, min(zones.stop * unit, array.geometry.data_bytes)
        self._under_way.append((start, end))
        try:
            return await self._initialise(zones, start, end, priority)
        finally:
            self._under_way.remove((start, end))

    async def _initialise(self, zones: range, start: int, end: int, priority: Priority) -> int:
        array, unit = self._array, self._zone_bytes
        async with Change(array, start, end) as change:
            blank = list(runs(self.flags[zones.start : zones.stop], 0, unit, end - start))
            if not blank:
                return 0
            await change.permitted()
            placed = [
                (member, Extent(slot, start + first, last - first, Kind.UNMAP, None))
                for first, last in blank
                for slot, members in enumerate(array.roster.writers)
                for member in members
            ]
            refusals = await array.transfers.write_rows(placed, priority)
            await array.transfers.flush(array.roster.serving)
            await array.superblocks.agreed()
            if refusals:
                return refusals[0].error
            self.blank -= self.flags.count(0, zones.start, zones.stop)
            await self.change(zones, 1)
            await array.superblocks.agreed()
            return 0
