"""Replaying the journal after a crash.

A write is rolled forward if every current member in its set logged it. Otherwise nothing of it was
written in place, and it is dropped. Absent members are recorded as behind first, so a recovery that
is interrupted and run again, with other members present, never undoes what this one began.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from toleraid.drives import Priority
from toleraid.ondisk import SECTOR_BYTES
from toleraid.ondisk import journal as form
from toleraid.ondisk.journal import Record

from .journal import CONTENTS
from .member import Member
from .ranges import RangeSet
from .reports import ArrayError
from .tasks import together
from .transfers import Extent

if TYPE_CHECKING:
    from .array import Array

_READ_AHEAD_BYTES = 1 << 20
_KINDS = {int(content): kind for kind, content in CONTENTS.items()}
_MOST_AT_ONCE = 64


class _Unreadable(Exception):
    pass


async def replay_journal(array: Array) -> int:
    """Returns how many writes were rolled forward. The array must be activated."""
    members = [member for member in array.roster.serving if member.is_current]
    scans = await together(array.loop, [_scan(array, member) for member in members])
    await array.superblocks.agreed()

    current = sum(1 << member.number for member in members if member.is_current)
    lacking: dict[int, int] = {}
    for member, records in zip(members, scans, strict=True):
        for record in records if member.is_current else ():
            lacking[record.sequence] = lacking.get(record.sequence, record.members & current) & ~(
                1 << member.number
            )
    complete = {sequence for sequence, members_without in lacking.items() if not members_without}

    await together(
        array.loop,
        [_apply(array, m, len(records), complete) for m, records in zip(members, scans, strict=True)],
    )
    await array.transfers.flush(array.roster.serving)
    return len(complete)


async def _scan(array: Array, member: Member) -> list[Record]:
    reader, records = _LogReader(array, member), []
    try:
        while batch := await reader.next_batch():
            records += [record for record, _ in batch if record.sequence >= array.journal.checkpoint]
    except _Unreadable:
        if not array.roster.is_indispensable(member) or not await array.transfers.probe(member):
            array.roster.drop(member, "could not read its journal")
        elif array.settings.force:
            array.forced = True
            array.resync.distrust(array.intent.flags)
        else:
            raise ArrayError(
                f"Part of the journal on {member} is unreadable, and the array cannot spare that member. "
                "Bring the missing members back, or start with --force, which may lose the last writes."
            ) from None
    return records


async def _apply(array: Array, member: Member, record_count: int, complete: set[int]) -> None:
    """Writes go out together until one overlaps an earlier one, which must land first."""
    if member.slot is None or not member.is_current:
        return
    reader, pending, touched = _LogReader(array, member), list[Extent](), RangeSet()
    try:
        while record_count > 0:
            if not (batch := await reader.next_batch()):
                raise _Unreadable
            for record, data in batch:
                record_count -= record.sequence >= array.journal.checkpoint
                if record.sequence not in complete:
                    continue
                extent = Extent(
                    member.slot, record.row_offset, record.length, _KINDS[record.content], data or None
                )
                full = len(pending) == _MOST_AT_ONCE or touched.total >= _READ_AHEAD_BYTES
                if full or touched.overlaps(extent.start, extent.end):
                    await _write(array, member, pending)
                    pending, touched = [], RangeSet()
                pending.append(extent)
                touched.add(extent.start, extent.end)
        await _write(array, member, pending)
    except _Unreadable:
        array.roster.drop(member, "could not read its journal")


async def _write(array: Array, member: Member, extents: Sequence[Extent]) -> None:
    array.roster.check()
    for refusal in await array.transfers.write_rows([(member, e) for e in extents], Priority.FOREGROUND):
        await array.transfers.flush([member])  # Halts, if the drive is dead rather than full.
        rows = refusal.extent.start, refusal.extent.end
        if not (
            array.roster.shards_besides(member, *rows) >= array.geometry.data
            and array.stale.mark([member], *rows)
        ):
            raise ArrayError(
                f"{member} refuses the writes that recovery must make. If its file system is full, free some "
                "space and start again, or serve it with --read-only. Nothing is lost."
            )


class _LogReader:
    def __init__(self, array: Array, member: Member) -> None:
        self._array = array
        self._member = member
        self._position = array.journal.tail_of(member)
        self._window = memoryview(b"")
        self._window_offset = 0

    async def next_batch(self) -> list[tuple[Record, memoryview]]:
        """Empty at the end of the log."""
        geometry, position = self._array.geometry, self._position
        offset = form.offset_of(geometry, position)
        header = await self._read(offset, SECTOR_BYTES)
        if not (
            length := form.batch_bytes(
                header, geometry, self._array.journal.id, self._member.number, position
            )
        ):
            return []
        self._position = form.next_position(geometry, position, length - SECTOR_BYTES)
        return form.decode_batch(await self._read(offset, length), geometry)

    async def _read(self, offset: int, length: int) -> memoryview:
        if not self._window_offset <= offset <= self._window_offset + len(self._window) - length:
            geometry, read = self._array.geometry, self._array.transfers.read
            ahead = min(_READ_AHEAD_BYTES, geometry.journal_offset + geometry.journal_bytes - offset)
            # A bad sector beyond the end of the log is no reason to lose the member.
            window = await read(self._member, offset, max(length, ahead), Priority.FOREGROUND)
            if not (window := window or await read(self._member, offset, length, Priority.FOREGROUND)):
                raise _Unreadable
            self._window, self._window_offset = window, offset
        return self._window[offset - self._window_offset :][:length]
