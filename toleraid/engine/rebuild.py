"""Giving members what they lack: all of a new one, the written regions of one that was away, stale ranges.

They take every new write meanwhile, and are believed region by region.
"""

from __future__ import annotations

from collections.abc import AsyncIterator, Iterator, Sequence
from contextlib import asynccontextmanager
from functools import partial, reduce
from operator import and_
from typing import TYPE_CHECKING

from toleraid.coding import equal
from toleraid.drives import ZEROS, Kind, Priority

from .crosscheck import Contents, true_contents
from .flags import as_flags, as_number, runs, union
from .locks import BUCKET_BYTES, buckets_of
from .member import Member
from .ranges import RangeSet
from .sweep import Job
from .transfers import Extent

if TYPE_CHECKING:
    from .array import Array

_FIRST_PAUSE_SECONDS, _LONGEST_PAUSE_SECONDS = 0.001, 0.1


def rebuild_job(array: Array) -> Job | None:
    behind = {member: member.missing for member in array.roster.serving if member.missing is not None}
    possible = ~as_number(array.resync.regions)
    if not (wanted := union(behind.values()) & possible):
        return None
    # How many slots lack each region altogether. A replacement whose old member still serves lacks nothing.
    exposure = sum(
        reduce(and_, (as_number(behind.get(member, b"")) for member in members), possible)
        for members in array.roster.writers
        if members
    )
    urgency = as_flags(wanted + exposure, array.geometry.regions)
    return Job(
        "rebuild",
        _most_exposed_first(array, urgency),
        (len(urgency) - urgency.count(0)) * array.geometry.region_bytes,
        partial(_rebuild_step, array, list(behind)),
        to_clear=list(behind.values()),
        needless_until=array.zones.blank_until,
        step_bytes=min(BUCKET_BYTES, array.geometry.region_bytes),
    )


def stale_job(array: Array) -> Job | None:
    """Stale ranges may have become writable, or their rows readable."""
    stale = [member for member in array.roster.serving if member.stale]
    ranges = RangeSet()
    for rows in (rows for member in stale for rows in member.stale if not array.resync.doubts(*rows)):
        ranges.add(*array.geometry.whole_groups(*rows))
    if not ranges:
        return None

    async def step(start: int, end: int) -> bool:
        for member in stale:
            await _heal(array, member, start, end)
        return True

    return Job("rebuild", ranges, ranges.total, step)


async def heal_stale(array: Array, member: Member) -> None:
    for start, end in list(member.stale):
        for rows in buckets_of(start, end):
            await _heal(array, member, *array.geometry.whole_groups(*rows))


def _most_exposed_first(array: Array, urgency: bytearray) -> Iterator[tuple[int, int]]:
    for level in range(array.geometry.parity + 1, 0, -1):
        yield from runs(urgency, level, array.geometry.region_bytes, array.geometry.data_bytes)


async def _rebuild_step(array: Array, behind: Sequence[Member], start: int, end: int) -> bool:
    members = [member for member in behind if not member.has_caught_up(start, end)]
    await _copy(array, members, start, end)
    for member in members:
        pause = _FIRST_PAUSE_SECONDS
        while skipped := member.queue and member.skipped.within(start, end):
            # A client that keeps writing these rows gets a chance to write them there itself.
            if not await array.rest(pause):
                return False
            pause = min(2 * pause, _LONGEST_PAUSE_SECONDS)
            first, last = array.geometry.whole_groups(skipped[0][0], skipped[-1][1])
            if member.skipped.overlaps(first, last):
                await _copy(array, [member], first, last)
    return True


async def _copy(array: Array, members: Sequence[Member], start: int, end: int) -> None:
    """Lets go of the rows before the members have taken them, however slow they are."""
    async with _locked_contents(array, members, start, end) as contents:
        if any(found.unknown for found in contents.values()):
            await array.transfers.rule_out_outage()
        placed = []
        for member, found in contents.items():
            for first, last in found.unknown:
                _give_up(array, member, first, last)
            for extent in _extents(member, found, found.unknown.gaps(start, end)):
                array.stale.unmark(member, extent.start, extent.end)  # Nobody believes it here yet.
                placed.append((member, extent))
        for member in members:
            member.skipped.discard(start, end)
        writing = array.transfers.write_rows(placed, Priority.BACKGROUND)
        for member in members:
            member.copying.append((start, end))
    await writing
    for member in members:
        member.copying.remove((start, end))
    array.roster.check()  # After a halt, a member that fails a write is not detached.


async def _heal(array: Array, member: Member, start: int, end: int) -> None:
    if not member.stale.overlaps(start, end) or not member.has_caught_up(start, end):
        return
    async with _locked_contents(array, [member], start, end) as contents:
        if (found := contents.get(member)) is None:
            array.stale.unmark(member, start, end)
            return
        known = [part for rows in member.stale.within(start, end) for part in found.unknown.gaps(*rows)]
        placed = [(member, extent) for extent in _extents(member, found, known)]
        if not await array.transfers.write_rows(placed, Priority.BACKGROUND):
            await array.stale.heal(placed)


@asynccontextmanager
async def _locked_contents(
    array: Array, members: Sequence[Member], start: int, end: int
) -> AsyncIterator[dict[Member, Contents]]:
    """What the members should hold, which in a blank zone is nothing."""
    # Shared is enough: it keeps writers out, and no reader believes these members here yet.
    holds = await array.locks.take(start, end, exclusive=False)
    try:
        array.roster.check()
        slots = {member: member.slot for member in members if member.slot is not None and member.queue}
        if not slots or array.zones.are_blank(start, end):
            yield {}
        else:
            found = await true_contents(array, set(slots.values()), start, end, Priority.BACKGROUND)
            yield {member: found[slot] for member, slot in slots.items()}
    finally:
        array.locks.release(*holds)


def _extents(member: Member, found: Contents, ranges: list[tuple[int, int]]) -> list[Extent]:
    assert member.slot is not None
    return [_extent(member.slot, start, found.cut(start, end)) for start, end in ranges]


def _extent(slot: int, start: int, data: memoryview) -> Extent:
    if equal(data, ZEROS[: len(data)]):  # Keeps sparse members sparse.
        return Extent(slot, start, len(data), Kind.UNMAP, None)
    return Extent(slot, start, len(data), Kind.WRITE, data)


def _give_up(array: Array, member: Member, start: int, end: int) -> None:
    array.repairs.on_lost_row(start)
    if member.queue and not array.stale.mark([member], start, end):
        array.roster.drop(member, "cannot be rebuilt, because too many rows are unreadable or disagree")
