"""Giving members what they lack: all of a new one, the written regions of one that was away, stale ranges.

They take every new write meanwhile, and are believed region by region.
"""

from collections.abc import AsyncIterator, Iterator, Sequence
from contextlib import asynccontextmanager
from functools import partial, reduce
from itertools import chain
from operator import and_

from toleraid.coding import equal
from toleraid.drives import ZEROS, Kind, Priority
from toleraid.ondisk import Geometry

from ..basics.flags import as_flags, as_number, ranges_with, union
from ..basics.ranges import RangeSet
from ..members.extents import Extent
from ..members.member import Member
from ..members.roster import Roster
from ..members.transfers import Transfers
from ..records.losses import Losses
from ..records.stale import StaleRanges
from ..records.unsynced import Unsynced
from ..records.zones import Zones
from ..rows.crosscheck import Contents, Crosschecker
from ..rows.locks import BUCKET_BYTES, RangeLocks, buckets_of
from .jobs import Job, rows_in_use
from .lifecycle import Lifecycle
from .repairs import Repairs

_FIRST_PAUSE_SECONDS, _LONGEST_PAUSE_SECONDS = 0.001, 0.1


class Rebuild:
    def __init__(
        self,
        geometry: Geometry,
        roster: Roster,
        transfers: Transfers,
        zones: Zones,
        unsynced: Unsynced,
        stale: StaleRanges,
        losses: Losses,
        locks: RangeLocks,
        crosschecker: Crosschecker,
        lifecycle: Lifecycle,
        repairs: Repairs,
    ) -> None:
        self._geometry = geometry
        self._roster = roster
        self._transfers = transfers
        self._zones = zones
        self._unsynced = unsynced
        self._stale = stale
        self._losses = losses
        self._locks = locks
        self._crosschecker = crosschecker
        self._lifecycle = lifecycle
        self._repairs = repairs

    def job(self) -> Job | None:
        behind = {member: member.missing for member in self._roster.serving if member.missing is not None}
        possible = ~as_number(self._unsynced.regions)
        if not (wanted := union(behind.values()) & possible):
            return None
        # How many slots lack each region. One whose old member still serves lacks nothing.
        exposure = sum(
            reduce(and_, (as_number(behind.get(member, b"")) for member in members), possible)
            for members in self._roster.writers
            if members
        )
        urgency = as_flags(wanted + exposure, self._geometry.regions)
        return Job(
            "rebuild",
            partial(self._most_exposed_first, urgency),
            partial(self._step, list(behind)),
            rows_in_use(self._zones),
            total_bytes=self._zones.used_bytes(0, self._geometry.data_bytes),
            to_clear=list(behind.values()),
            step_bytes=min(BUCKET_BYTES, self._geometry.region_bytes),
        )

    def stale_job(self) -> Job | None:
        """Stale ranges may have become writable, or their rows and those of lost blocks readable."""
        stale = [member for member in self._roster.serving if member.stale]
        lost, ranges = self._losses.rows(), RangeSet()
        for rows in chain(lost, *(member.stale for member in stale)):
            if not self._unsynced.doubts(*rows):
                ranges.add(*self._geometry.whole_groups(*rows))
        if not ranges:
            return None

        async def step(start: int, end: int) -> bool:
            await self._heal(stale, start, end, look_anyway=lost.overlaps(start, end))
            return True

        return Job("rebuild", lambda: ranges, step)

    async def heal_stale(self, member: Member) -> None:
        for start, end in list(member.stale):
            for rows in buckets_of(start, end):
                await self._heal([member], *self._geometry.whole_groups(*rows))
                await self._lifecycle.rest(0)  # Blank rows wait for no drive.

    def _most_exposed_first(self, urgency: bytearray) -> Iterator[tuple[int, int]]:
        for level in range(self._geometry.parity + 1, 0, -1):
            yield from ranges_with(urgency, level, self._geometry.region_bytes, self._geometry.data_bytes)

    async def _step(self, behind: Sequence[Member], start: int, end: int) -> bool:
        members = [member for member in behind if not member.has_caught_up(start, end)]
        await self._copy(members, start, end)
        for member in members:
            pause = _FIRST_PAUSE_SECONDS
            while skipped := member.queue and member.skipped.within(start, end):
                # A client that keeps writing these rows gets a chance to write them there itself.
                if not await self._lifecycle.rest(pause):
                    return False
                pause = min(2 * pause, _LONGEST_PAUSE_SECONDS)
                first, last = self._geometry.whole_groups(skipped[0][0], skipped[-1][1])
                if member.skipped.overlaps(first, last):
                    await self._copy([member], first, last)
        return True

    async def _copy(self, members: Sequence[Member], start: int, end: int) -> None:
        """Lets go of the rows before the members have taken them, however slow they are."""
        async with self._locked_contents(members, start, end) as contents:
            if any(found.unknown for found in contents.values()):
                await self._transfers.rule_out_outage()
            placed = []
            for member, found in contents.items():
                for first, last in found.unknown:
                    self._give_up(member, first, last)
                for extent in _extents(member, found, found.unknown.gaps(start, end)):
                    self._stale.unmark(member, extent.start, extent.end)  # Nobody believes it here yet.
                    placed.append((member, extent))
            for member in members:
                member.skipped.discard(start, end)
            writing = self._transfers.write_rows(placed, Priority.BACKGROUND)
            for member in members:
                member.copying.append((start, end))
        await writing
        for member in members:
            member.copying.remove((start, end))
        self._roster.check()  # After a halt, a member that fails a write is not detached.

    async def _heal(self, members: Sequence[Member], start: int, end: int, look_anyway: bool = False) -> None:
        members = [m for m in members if m.stale.overlaps(start, end) and m.has_caught_up(start, end)]
        async with self._locked_contents(members, start, end, look_anyway) as contents:
            for member in members:
                if (found := contents.get(member)) is None:
                    self._stale.unmark(member, start, end)
                    continue
                known = [
                    part for rows in member.stale.within(start, end) for part in found.unknown.gaps(*rows)
                ]
                placed = [(member, extent) for extent in _extents(member, found, known)]
                if member.queue and not await self._transfers.write_rows(placed, Priority.BACKGROUND):
                    await self._stale.heal(placed, is_new=False)

    @asynccontextmanager
    async def _locked_contents(
        self, members: Sequence[Member], start: int, end: int, look_anyway: bool = False
    ) -> AsyncIterator[dict[Member, Contents]]:
        """What the members should hold, which in a blank zone is nothing."""
        # Shared is enough: it keeps writers out, and no reader believes these members here yet.
        holds = await self._locks.take(start, end, exclusive=False)
        try:
            self._roster.check()
            slots = {member: member.slot for member in members if member.slot is not None and member.queue}
            if not look_anyway and (not slots or self._zones.are_blank(start, end)):
                yield {}
            else:
                found = await self._crosschecker.true_contents(
                    set(slots.values()), start, end, Priority.BACKGROUND
                )
                yield {member: found[slot] for member, slot in slots.items()}
        finally:
            self._locks.release(*holds)

    def _give_up(self, member: Member, start: int, end: int) -> None:
        self._repairs.on_lost_row(start)
        if member.queue and not self._stale.mark([member], start, end):
            self._roster.drop(member, "cannot be rebuilt, because too many rows are unreadable or disagree")


def _extents(member: Member, found: Contents, ranges: list[tuple[int, int]]) -> list[Extent]:
    assert member.slot is not None
    return [_extent(member.slot, start, found.cut(start, end)) for start, end in ranges]


def _extent(slot: int, start: int, data: memoryview) -> Extent:
    if equal(data, ZEROS[: len(data)]):  # Keeps sparse members sparse.
        return Extent(slot, start, len(data), Kind.UNMAP, None)
    return Extent(slot, start, len(data), Kind.WRITE, data)
