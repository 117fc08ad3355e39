"""Replaying the journal after a crash.

A write is rolled forward if every current member in its set logged it. Otherwise nothing of it was
written in place, and it is dropped. Absent members are recorded as behind first, so a recovery that
is interrupted and run again, with other members present, never undoes what this one began.

So is a member that has forgotten a write, since dropping that would roll all the others back.
`evidence.py` tells which have.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

from toleraid.drives import Priority

from .evidence import lacks_zeroing, look_in_place, proven_begun, seemingly_begun
from .journal import CONTENTS
from .log_reader import READ_AHEAD_BYTES, LogIndex, LogReader, UnreadableLogError
from .member import Member
from .ranges import RangeSet
from .reports import ArrayError
from .tasks import together
from .transfers import Extent

if TYPE_CHECKING:
    from .array import Array

_KINDS = {int(content): kind for kind, content in CONTENTS.items()}
_MOST_AT_ONCE = 64

_Logs = Mapping[Member, LogIndex]


async def replay_journal(array: Array) -> int:
    """Returns how many writes were rolled forward. The array must be activated."""
    members = [member for member in array.roster.serving if member.is_current]
    logs = dict(zip(members, await together(array.loop, [_scan(array, m) for m in members]), strict=True))
    await array.superblocks.agreed()

    begun = proven_begun(logs, _lacking(logs))
    if (forgetful := _lacking_any(logs, begun)) and not _put_behind(array, forgetful):
        _need_force(array, _too_forgetful(forgetful))
    sightings = await look_in_place(array, logs, _lacking(logs).keys() - begun)
    replayed = await _replay(array, logs, begun)
    undone, torn = await seemingly_begun(array, sightings)
    if forgetful := _lacking_any(logs, undone | torn):
        if not _put_behind(array, forgetful) and torn:
            _need_force(array, _too_forgetful(forgetful))
        replayed = await _replay(array, logs, begun)
    await array.transfers.flush(array.roster.serving)
    return replayed


async def check_zeroing(array: Array) -> None:
    """Zeroing a zone is not journalled, so a member that has forgotten it needs a check of its own."""
    lacking = array.zones.lacking
    forgetful = [m for m, zones in lacking.items() if m.is_current and await lacks_zeroing(array, m, zones)]
    if not _put_behind(array, forgetful):
        _need_force(array, _too_forgetful(forgetful))


def _lacking(logs: _Logs) -> dict[int, int]:
    """For each write that current members logged, a bit for each of its current members that did not."""
    current = [member for member in logs if member.is_current]
    everyone, lacking = sum(1 << member.number for member in current), dict[int, int]()
    for member in current:
        for record in logs[member].records:
            others = lacking.get(record.sequence, record.members & everyone)
            lacking[record.sequence] = others & ~(1 << member.number)
    return {sequence: members for sequence, members in lacking.items() if members}


def _lacking_any(logs: _Logs, writes: set[int]) -> list[Member]:
    masks = {members for sequence, members in _lacking(logs).items() if sequence in writes}
    return [member for member in logs if any(mask >> member.number & 1 for mask in masks)]


def _too_forgetful(members: Sequence[Member]) -> str:
    return (
        f"{' and '.join(map(str, members))} lacked writes that the others had completed, and the array "
        "cannot spare that many members. If one is a copy, put back the original; bring back any that is "
        "missing. Or start with --force, which may lose the last writes."
    )


def _put_behind(array: Array, forgetful: Sequence[Member]) -> bool:
    if forgetful and len(forgetful) > array.roster.redundancy:
        return False
    for member in forgetful:
        array.report(
            "warning",
            f"{member} lacks writes that the others completed: it is a copy, or does not honour flushes. "
            "Data is safe, and it is catching up.",
        )
        array.roster.put_behind(member)
    return True


def _need_force(array: Array, refusal: str) -> None:
    if not array.settings.force:
        raise ArrayError(refusal)
    array.forced = True
    array.resync.distrust(array.intent.flags)


async def _scan(array: Array, member: Member) -> LogIndex:
    reader, log = LogReader(array, member, position := array.journal.tail_of(member)), LogIndex()
    try:
        while batch := await reader.next_batch():
            records = [record for record, _ in batch if record.sequence >= array.journal.checkpoint]
            log.records += records
            log.positions += [position] * len(records)
            log.vouched, position = reader.vouched, reader.position
    except UnreadableLogError:
        if not array.roster.is_indispensable(member) or not await array.transfers.probe(member):
            array.roster.drop(member, "could not read its journal")
        else:
            _need_force(
                array,
                f"Part of the journal on {member} is unreadable, and the array cannot spare that member. "
                "Bring the missing members back, or start with --force, which may lose the last writes.",
            )
    return log


async def _replay(array: Array, logs: _Logs, begun: set[int]) -> int:
    """Those that have `begun` go on, whoever lacks them."""
    await array.superblocks.agreed()
    logged = {record.sequence for member, log in logs.items() if member.is_current for record in log.records}
    complete = logged - (_lacking(logs).keys() - begun)
    await together(array.loop, [_apply(array, member, log, complete) for member, log in logs.items()])
    return len(complete)


async def _apply(array: Array, member: Member, log: LogIndex, complete: set[int]) -> None:
    """Writes go out together until one overlaps an earlier one, which must land first."""
    if member.slot is None or not member.is_current or not log.records:
        return
    reader, pending, touched = LogReader(array, member, log.positions[0]), list[Extent](), RangeSet()
    try:
        while reader.position <= log.positions[-1]:
            for record, data in await reader.known_batch():
                if record.sequence not in complete:
                    continue
                extent = Extent(
                    member.slot, record.row_offset, record.length, _KINDS[record.content], data or None
                )
                full = len(pending) == _MOST_AT_ONCE or touched.total >= READ_AHEAD_BYTES
                if full or touched.overlaps(extent.start, extent.end):
                    await _write(array, member, pending)
                    pending, touched = [], RangeSet()
                pending.append(extent)
                touched.add(extent.start, extent.end)
        await _write(array, member, pending)
    except UnreadableLogError:
        array.roster.drop(member, "could not read its journal")


async def _write(array: Array, member: Member, extents: Sequence[Extent]) -> None:
    array.roster.check()
    for refusal in await array.transfers.write_rows([(member, e) for e in extents], Priority.FOREGROUND):
        await array.transfers.flush([member])  # Halts, if the drive is dead rather than full.
        if not array.stale.spare(member, refusal.extent.start, refusal.extent.end):
            raise ArrayError(
                f"{member} refuses the writes that recovery must make. If its file system is full, free some "
                "space and start again, or serve it with --read-only. Nothing is lost."
            )
