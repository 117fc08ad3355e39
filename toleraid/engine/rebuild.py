"""Giving members what they lack: all of a new one, the written regions of one that was away, stale ranges.

They take every new write meanwhile, and are believed region by region.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial, reduce
from operator import and_
from typing import TYPE_CHECKING

from toleraid.coding import equal
from toleraid.drives import ZEROS, Kind, Priority
from toleraid.ondisk import SECTOR_BYTES

from .flags import as_flags, as_number, runs, union
from .gather import fetch
from .member import Member
from .survey import halfway
from .sweep import Job
from .transfers import Extent, Placed

if TYPE_CHECKING:
    from .array import Array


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
    )


def stale_job(array: Array) -> Job | None:
    """Stale ranges may have become writable, or their rows readable."""
    stale = {member: list(member.stale) for member in array.roster.serving if member.stale}
    ranges = sorted({rows for listed in stale.values() for rows in listed if not array.resync.doubts(*rows)})
    if not ranges:
        return None

    async def step(start: int, end: int) -> bool:
        for member in stale:
            if member.stale.overlaps(start, end):
                await _restore(array, [member], start, end, mark_losses=False)
        return True

    return Job("rebuild", ranges, sum(end - start for start, end in ranges), step)


def _most_exposed_first(array: Array, urgency: bytearray) -> Iterator[tuple[int, int]]:
    for level in range(array.geometry.parity + 1, 0, -1):
        yield from runs(urgency, level, array.geometry.region_bytes, array.geometry.data_bytes)


async def _rebuild_step(array: Array, behind: Sequence[Member], start: int, end: int) -> bool:
    members = [member for member in behind if not member.has_caught_up(start, end)]
    return await _restore(array, members, start, end, mark_losses=True)


async def _restore(array: Array, members: Sequence[Member], start: int, end: int, mark_losses: bool) -> bool:
    """False if a member refuses the writes."""
    # Shared is enough: it keeps writers out, and no reader believes these members here yet.
    holds = await array.locks.take(start, end, exclusive=False)
    try:
        array.roster.check()
        if array.zones.are_blank(start, end):
            return True
        slots = {member: member.slot for member in members if member.slot is not None and member.queue}
        wants = [(slot, start, end) for slot in sorted(set(slots.values()))]
        if (found := await fetch(array, wants, Priority.BACKGROUND)) is not None:
            shards = {want[0]: data for want, data in zip(wants, found, strict=True)}
            return await _write(
                array, [(member, _extent(slot, start, shards[slot])) for member, slot in slots.items()]
            )
        if end - start == SECTOR_BYTES:
            if mark_losses:
                await _give_up_row(array, list(slots), start)
            return True
    finally:
        array.locks.release(*holds)
    middle = halfway(start, end)
    return await _restore(array, members, start, middle, mark_losses) and await _restore(
        array, members, middle, end, mark_losses
    )


def _extent(slot: int, start: int, data: memoryview) -> Extent:
    if equal(data, ZEROS[: len(data)]):  # Keeps sparse members sparse.
        return Extent(slot, start, len(data), Kind.UNMAP, None)
    return Extent(slot, start, len(data), Kind.WRITE, data)


async def _write(array: Array, placed: Sequence[Placed]) -> bool:
    array.roster.check()
    if await array.transfers.write_rows(placed, Priority.BACKGROUND):
        return False
    await array.stale.heal(placed)
    return True


async def _give_up_row(array: Array, members: Sequence[Member], row: int) -> None:
    await array.transfers.rule_out_outage()
    array.repairs.on_lost_row(row)
    if not array.stale.mark(members, row, row + SECTOR_BYTES):
        for member in members:
            array.roster.drop(member, "cannot be rebuilt, because too many rows are unreadable on the others")
