"""Stale ranges: rows that a member should hold and does not, kept in the superblock.

They are how a few rows lose their redundancy, or their data, without the array losing a member.
A range is marked durably before anything depends on it, and unmarked only after a flush.
"""

from collections.abc import Iterable, Sequence

from toleraid.ondisk import MAX_STALE_RANGES, Geometry

from ..members.extents import Placed
from ..members.member import Member
from ..members.roster import Roster
from ..members.transfers import Transfers
from .superblocks import Superblocks


class StaleRanges:
    def __init__(
        self, geometry: Geometry, roster: Roster, transfers: Transfers, superblocks: Superblocks
    ) -> None:
        self._geometry = geometry
        self._roster = roster
        self._transfers = transfers
        self._superblocks = superblocks

    def mark(self, members: Sequence[Member], start: int, end: int) -> bool:
        """False, having changed nothing, if the superblock has no room. `agreed` waits for the commit."""
        if self._room() < len(members):
            return False
        for member in members:
            member.stale.add(start, end)
        if members:
            self._roster.stale_changed()
            self._superblocks.demand()
        return True

    def spare(self, member: Member, start: int, end: int) -> bool:
        """Marks them, unless that would leave the rows too few shards."""
        enough = self._roster.shards_besides(member, start, end) >= self._geometry.data
        return enough and self.mark([member], start, end)

    async def give_up_parity(self, start: int, end: int) -> bool:
        """For rows of one stripe whose data cannot all be read, so that no right parity can be computed."""
        await self._transfers.rule_out_outage()
        slots = self._geometry.slots_at(start)[self._geometry.data :]
        marked = self.mark([member for slot in slots for member in self._roster.writers[slot]], start, end)
        await self._superblocks.agreed()
        return marked

    async def heal(self, written: Iterable[Placed]) -> None:
        """These extents have been written rightly. The caller holds their rows."""
        healed = [(m, e) for m, e in written if m.stale and m.stale.overlaps(e.start, e.end)]
        if not healed:
            return
        await self._transfers.flush([member for member, _ in healed])
        for member, extent in healed:
            self.unmark(member, extent.start, extent.end)
        await self._superblocks.commit()

    def unmark(self, member: Member, start: int, end: int) -> None:
        if member.queue is None or not member.stale.overlaps(start, end):
            return
        if not self._room() and any(first < start and end < last for first, last in member.stale):
            self._roster.drop(member, "has more stale ranges than the superblock can list")
        else:
            member.stale.discard(start, end)
            self._roster.stale_changed()

    def _room(self) -> int:
        return MAX_STALE_RANGES - sum(len(member.stale) for member in self._roster.members)
