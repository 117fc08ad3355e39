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

from .flags import as_flags, as_number, runs, union
from .gather import fetch
from .locks import BUCKET_BYTES
from .member import Member
from .ranges import RangeSet
from .sweep import Job
from .transfers import Extent, Placed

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
        for first in range(start - start % BUCKET_BYTES, end, BUCKET_BYTES):
            rows = array.geometry.whole_groups(max(start, first), min(end, first + BUCKET_BYTES))
            await _heal(array, member, *rows)


def _most_exposed_first(array: Array, urgency: bytearray) -> Iterator[tuple[int, int]]:
    for level in range(array.geometry.parity + 1, 0, -1):
        yield from runs(urgency, level, array.geometry.region_bytes, array.geometry.data_bytes)


async def _rebuild_step(array: Array, behind: Sequence[Member], start: int, end: int) -> bool:
    members = [member for member in behind if not member.has_caught_up(start, end)]
    await _copy(array, members, start, end)
    for member in members:
        pause = _FIRST_PAUSE_SECONDS
        while skipped := [(a, b) for a, b in member.skipped if member.queue and a < end and start < b]:
            # A client that keeps writing these rows gets a chance to write them there itself.
            if not await array.rest(pause):
                return False
            pause = min(2 * pause, _LONGEST_PAUSE_SECONDS)
            first, last = array.geometry.whole_groups(max(start, skipped[0][0]), min(end, skipped[-1][1]))
            if member.skipped.overlaps(first, last):
                await _copy(array, [member], first, last)
    return True


async def _copy(array: Array, members: Sequence[Member], start: int, end: int) -> None:
    """Lets go of the rows before the members have taken them, however slow they are."""
    writing = None
    async with _locked_contents(array, members, start, end) as placed:
        halves = array.geometry.halves(start, end) if placed is None else []
        if placed is None and not halves:
            await _give_up(array, members, start, end)
        for member in () if halves else members:
            member.skipped.discard(start, end)
        if placed:
            for member, _ in placed:
                array.stale.unmark(member, start, end)  # Nobody believes it here until its region is done.
            writing = array.transfers.write_rows(placed, Priority.BACKGROUND)
            for member in members:
                member.copying.append((start, end))
    if writing:
        await writing
        for member in members:
            member.copying.remove((start, end))
        array.roster.check()  # After a halt, a member that fails a write is not detached.
    for half in halves:
        await _copy(array, members, *half)


async def _heal(array: Array, member: Member, start: int, end: int) -> None:
    if not member.stale.overlaps(start, end) or not member.has_caught_up(start, end):
        return
    async with _locked_contents(array, [member], start, end) as placed:
        if placed and not await array.transfers.write_rows(placed, Priority.BACKGROUND):
            await array.stale.heal(placed)
        elif placed == []:
            array.stale.unmark(member, start, end)
    for half in array.geometry.halves(start, end) if placed is None else ():
        await _heal(array, member, *half)


@asynccontextmanager
async def _locked_contents(
    array: Array, members: Sequence[Member], start: int, end: int
) -> AsyncIterator[list[Placed] | None]:
    """What the members should hold: nothing in a blank zone, and None if it cannot be worked out."""
    # Shared is enough: it keeps writers out, and no reader believes these members here yet.
    holds = await array.locks.take(start, end, exclusive=False)
    try:
        blank = array.zones.are_blank(start, end)
        slots = {m: m.slot for m in members if m.slot is not None and m.queue and not blank}
        wanted = sorted(set(slots.values()))
        found = await fetch(array, [(slot, start, end) for slot in wanted], Priority.BACKGROUND)
        array.roster.check()
        if found is None:
            yield None
        else:
            yield [
                (member, _extent(slot, start, found[wanted.index(slot)])) for member, slot in slots.items()
            ]
    finally:
        array.locks.release(*holds)


def _extent(slot: int, start: int, data: memoryview) -> Extent:
    if equal(data, ZEROS[: len(data)]):  # Keeps sparse members sparse.
        return Extent(slot, start, len(data), Kind.UNMAP, None)
    return Extent(slot, start, len(data), Kind.WRITE, data)


async def _give_up(array: Array, members: Sequence[Member], start: int, end: int) -> None:
    await array.transfers.rule_out_outage()
    array.repairs.on_lost_row(start)
    if not array.stale.mark([member for member in members if member.queue], start, end):
        for member in members:
            array.roster.drop(member, "cannot be rebuilt, because too many rows are unreadable on the others")
