"""Stale ranges: rows that a member should hold and does not, kept in the superblock.

They are how a few rows lose their redundancy, or their data, without the array losing a member.
A range is marked durably before anything depends on it, and unmarked only after a flush.

The superblock has room for thousands. Beyond that the nearest are joined, where the other members can do
without the rows between. That costs those rows a parity, and no block.
"""

from collections.abc import Iterable, Sequence
from typing import Final

from toleraid.ondisk import MAX_STALE_BYTES, Geometry, ranges

from ..members.extents import Placed
from ..members.member import Member
from ..members.roster import Roster
from ..members.transfers import Transfers
from .disputes import Disputes
from .losses import Losses
from .superblocks import Superblocks
from .unchecked import Unchecked
from .unsynced import Unsynced

_ONE_JOINED_IN: Final = 8


class StaleRanges:
    def __init__(
        self,
        geometry: Geometry,
        roster: Roster,
        transfers: Transfers,
        unsynced: Unsynced,
        unchecked: Unchecked,
        disputes: Disputes,
        losses: Losses,
        superblocks: Superblocks,
    ) -> None:
        self.most_bytes = MAX_STALE_BYTES
        self._geometry = geometry
        self._roster = roster
        self._transfers = transfers
        self._unsynced = unsynced
        self._unchecked = unchecked
        self._disputes = disputes
        self._losses = losses
        self._superblocks = superblocks
        self._packed_bytes = MAX_STALE_BYTES
        """At most. They are counted again only when that would be too many."""

    def mark(self, members: Sequence[Member], start: int, end: int) -> bool:
        """False, having marked nothing, if the superblock has no room. `agreed` waits for the commit."""
        if not self._make_room(len(members), start, end):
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

    async def heal(self, written: Iterable[Placed], is_new: bool = True) -> None:
        """These extents have been written rightly. The caller holds their rows.

        If what they hold `is_new`, it may be nowhere else, and so must not stay marked.
        """
        healed = [(m, e) for m, e in written if m.stale and m.stale.overlaps(e.start, e.end)]
        if not healed:
            return
        await self._transfers.flush([member for member, _ in healed])
        for member, extent in healed:
            if is_new:
                self._make_room(1, extent.start, extent.end)
            if not self.unmark(member, extent.start, extent.end) and is_new:
                self._roster.drop(member, "has more stale ranges than the superblock can list")
        await self._superblocks.commit()

    def unmark(self, member: Member, start: int, end: int) -> bool:
        """False if they stay marked, because that would split a range and the superblock has no room."""
        if member.queue is None or not member.stale.overlaps(start, end):
            return True
        # Also an end that moves can lengthen a number.
        if not self._take_room(1) and member.stale.within(start - 1, end + 1) != member.stale.within(
            start, end
        ):
            return False
        member.stale.discard(start, end)
        self._roster.stale_changed()
        return True

    def _others_suffice(self, member: Member, start: int, end: int) -> bool:
        """What a member has been given in a rebuild is not yet durable, and one in this slot may leave."""
        others = [other for other in self._roster.serving if other.is_current and other.slot != member.slot]
        return sum([other.holds(start, end) for other in others]) >= self._geometry.data

    def _take_room(self, count: int) -> bool:
        wanted = count * ranges.MOST_BYTES_A_RANGE
        if self._packed_bytes + wanted > self.most_bytes:
            self._packed_bytes = len(ranges.pack({m.number: list(m.stale) for m in self._roster.members}))
        if self._packed_bytes + wanted > self.most_bytes:
            return False
        self._packed_bytes += wanted
        return True

    def _make_room(self, count: int, start: int, end: int) -> bool:
        """For twice as many changes to these rows, so that it can be taken afterwards."""
        while not self._take_room(2 * count):
            if not self._join_the_nearest(start, end):
                return False
        return True

    def _join_the_nearest(self, changing_start: int, changing_end: int) -> bool:
        fragile, joined = self._losses.rows(), False
        fragile.add(changing_start, changing_end)
        doubts = fragile.overlaps, self._disputes.touch, self._unsynced.doubts, self._unchecked.touch
        for member in self._roster.members:
            left = len(member.stale) // _ONE_JOINED_IN + 1
            for start, end in member.stale.narrowest_gaps():
                rows = self._geometry.whole_groups(start, end)
                if not any(doubt(*rows) for doubt in doubts) and self._others_suffice(member, *rows):
                    member.stale.add(start, end)
                    left, joined = left - 1, True
                    if not left:
                        break
        if joined:
            self._roster.stale_changed()
            self._superblocks.demand()
        return joined
