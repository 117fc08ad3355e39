"""Which zones are initialised. The rows of the others read as zeros, whatever the drives hold."""

from uuid import UUID

from toleraid.drives import Loop, Pool
from toleraid.ondisk import Geometry

from ..basics.flags import any_in
from ..basics.tasks import Future
from ..members.roster import Roster
from ..members.transfers import Transfers
from .bitmaps import StoredBitmap


class Zones(StoredBitmap):
    def __init__(
        self, loop: Loop, pool: Pool, geometry: Geometry, uuid: UUID, roster: Roster, transfers: Transfers
    ) -> None:
        super().__init__(loop, pool, uuid, roster, transfers, geometry.zone_bitmap_offset, geometry.zones)
        self.blank = 0
        """How many are not initialised."""
        self._zone_bytes = geometry.zone_bytes
        self.under_way: list[tuple[int, int]] = []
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
        return max(start, min([end, *(first for first, last in self.under_way if last > start)]))

    def mark_initialised(self, zones: range) -> Future[None]:
        self.blank -= self.flags.count(0, zones.start, zones.stop)
        return self.change(zones, 1)
