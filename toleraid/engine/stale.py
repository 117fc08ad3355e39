"""Stale ranges: rows that a member should hold and does not, kept in the superblock.

They are how a few rows lose their redundancy, or their data, without the array losing a member.
A range is marked durably before anything depends on it, and unmarked only after a flush.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

from toleraid.ondisk import MAX_STALE_RANGES

from .member import Member
from .transfers import Placed

if TYPE_CHECKING:
    from .array import Array


class StaleRanges:
    def __init__(self, array: Array) -> None:
        self._array = array

    def mark(self, members: Sequence[Member], start: int, end: int) -> bool:
        """False, having changed nothing, if the superblock has no room. `agreed` waits for the commit."""
        if self._room() < len(members):
            return False
        for member in members:
            member.stale.add(start, end)
        if members:
            self._array.roster.stale_changed()
            self._array.superblocks.demand()
        return True

    def spare(self, member: Member, start: int, end: int) -> bool:
        """Marks them, unless that would leave the rows too few shards."""
        array = self._array
        enough = array.roster.shards_besides(member, start, end) >= array.geometry.data
        return enough and self.mark([member], start, end)

    async def give_up_parity(self, start: int, end: int) -> bool:
        """For rows of one stripe whose data cannot all be read, so that no right parity can be computed."""
        array = self._array
        await array.transfers.rule_out_outage()
        slots = array.geometry.slots_at(start)[array.geometry.data :]
        marked = self.mark([member for slot in slots for member in array.roster.writers[slot]], start, end)
        await array.superblocks.agreed()
        return marked

    async def heal(self, written: Iterable[Placed]) -> None:
        """These extents have been written rightly. The caller holds their rows."""
        array = self._array
        healed = [(m, e) for m, e in written if m.stale and m.stale.overlaps(e.start, e.end)]
        if not healed:
            return
        await array.transfers.flush([member for member, _ in healed])
        for member, extent in healed:
            self.unmark(member, extent.start, extent.end)
        await array.superblocks.commit()

    def unmark(self, member: Member, start: int, end: int) -> None:
        if member.queue is None or not member.stale.overlaps(start, end):
            return
        if not self._room() and any(first < start and end < last for first, last in member.stale):
            self._array.roster.drop(member, "has more stale ranges than the superblock can list")
        else:
            member.stale.discard(start, end)
            self._array.roster.stale_changed()

    def _room(self) -> int:
        return MAX_STALE_RANGES - sum(len(member.stale) for member in self._array.roster.members)
