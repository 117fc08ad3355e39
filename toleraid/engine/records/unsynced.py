"""The regions whose parity a crash left in doubt, until a resync has recomputed it."""

from toleraid.ondisk import Geometry

from ..basics.flags import any_in, as_flags, union
from ..members.roster import Roster


class Unsynced:
    def __init__(self, geometry: Geometry, roster: Roster) -> None:
        self.regions = bytearray()
        self.forced = False
        """The operator has told us to trust that parity."""
        self._geometry = geometry
        self._roster = roster

    @property
    def pending(self) -> bool:
        return self._roster.resync_pending

    def distrust(self, regions: bytes | bytearray) -> None:
        self.regions = as_flags(union([self.regions, regions]), self._geometry.regions)
        self._roster.resync_pending = 1 in self.regions

    def doubts(self, start: int, end: int) -> bool:
        return self.pending and any_in(self.regions, 1, start, end, self._geometry.region_bytes)

    def end(self) -> None:
        """Once the last of that parity is durable."""
        self._roster.resync_pending = False
