"""Initialising blank zones: zero them on every member, flush, then set their bits.

That happens in the background, or before a zone's first write. So every row that was ever written has good
parity, from the array's first second.
"""

from toleraid.drives import Kind, Priority
from toleraid.ondisk import Geometry

from ..basics.flags import ranges_with, units_of
from ..members.extents import Extent
from ..members.roster import Roster
from ..members.transfers import Transfers
from ..records.superblocks import Superblocks
from ..records.zones import Zones
from .updates import RowUpdater


class ZoneInitialiser:
    def __init__(
        self,
        geometry: Geometry,
        roster: Roster,
        transfers: Transfers,
        zones: Zones,
        superblocks: Superblocks,
        updater: RowUpdater,
    ) -> None:
        self._geometry = geometry
        self._roster = roster
        self._transfers = transfers
        self._zones = zones
        self._superblocks = superblocks
        self._updater = updater

    async def initialise(self, start: int, end: int, priority: Priority) -> int:
        """The zones that these rows touch. Returns 0 or an errno."""
        unit = self._geometry.zone_bytes
        zones = units_of(start, end, unit)
        start, end = zones.start * unit, min(zones.stop * unit, self._geometry.data_bytes)
        self._zones.under_way.append((start, end))
        try:
            return await self._initialise(zones, start, end, priority)
        finally:
            self._zones.under_way.remove((start, end))

    async def _initialise(self, zones: range, start: int, end: int, priority: Priority) -> int:
        unit = self._geometry.zone_bytes
        async with self._updater.update(start, end) as update:
            blank = list(ranges_with(self._zones.flags[zones.start : zones.stop], 0, unit, end - start))
            if not blank:
                return 0
            await self._updater.permitted(update)
            placed = [
                (member, Extent(slot, start + first, last - first, Kind.UNMAP, None))
                for first, last in blank
                for slot, members in enumerate(self._roster.writers)
                for member in members
            ]
            failures = await self._transfers.write_rows(placed, priority)
            await self._transfers.flush(self._roster.serving)
            await self._superblocks.agreed()
            if failures:
                return failures[0].error
            await self._zones.mark_initialised(zones)
            await self._superblocks.agreed()
            return 0
