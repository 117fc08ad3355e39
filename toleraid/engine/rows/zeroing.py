"""Initialising zones: zero their blank rows on every member, flush, then set their bits.

That comes before a small first write. So every row in use has good parity.
"""

from toleraid.drives import Kind, Priority
from toleraid.ondisk import Geometry

from ..basics.flags import units_of
from ..members.extents import Extent
from ..members.roster import Roster
from ..members.transfers import Transfers
from ..records.disputes import Disputes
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
        disputes: Disputes,
        superblocks: Superblocks,
        updater: RowUpdater,
    ) -> None:
        self._geometry = geometry
        self._roster = roster
        self._transfers = transfers
        self._zones = zones
        self._disputes = disputes
        self._superblocks = superblocks
        self._updater = updater

    async def initialise(self, start: int, end: int, priority: Priority, kind: Kind = Kind.UNMAP) -> int:
        """The zones that these rows touch. Returns 0 or an errno."""
        zones = units_of(start, end, self._geometry.zone_bytes)
        start, end = self._zones.rows_of(zones)
        self._zones.under_way.append((start, end))
        try:
            return await self._initialise(zones, priority, kind)
        finally:
            self._zones.under_way.remove((start, end))

    async def _initialise(self, zones: range, priority: Priority, kind: Kind) -> int:
        start, end = self._zones.rows_of(zones)
        async with self._updater.update(start, end) as update:
            if self._zones.are_marked(zones):
                return 0
            await self._updater.permitted(update)
            blank = self._zones.blank_within(start, end)
            placed = [
                (member, Extent(slot, first, last - first, kind, None))
                for first, last in blank
                for slot, members in enumerate(self._roster.writers)
                for member in members
            ]
            failures = await self._transfers.write_rows(placed, priority)
            await self._transfers.flush(self._roster.serving)
            await self._superblocks.agreed()
            if failures:
                return failures[0].error
            for first, last in blank:
                self._disputes.settle(first, last)
            await self._zones.mark_used([zones])
            await self._superblocks.agreed()
            return 0
