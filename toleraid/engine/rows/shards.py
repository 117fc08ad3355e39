"""Reading every shard of some rows as the members really hold them, with errors narrowed to the sector."""

from collections.abc import Sequence
from typing import NamedTuple

from toleraid.drives import ZEROS, Kind, Loop, Pool, Priority
from toleraid.ondisk import SECTOR_BYTES, Geometry

from ..basics.ranges import RangeSet
from ..basics.tasks import Pacer, together
from ..members.member import Member
from ..members.roster import Roster
from ..members.transfers import Transfers, perform
from ..records.zones import Zones
from .codec import Codec
from .codewords import Codewords

_PARTS = 16
"""Of a read that fails. A drive searches a bad sector for seconds each time; the rest takes a moment."""


class _Column(NamedTuple):
    member: Member
    data: memoryview
    stale: set[int]
    unreadable: set[int]


class ShardReader:
    def __init__(
        self,
        loop: Loop,
        pool: Pool,
        geometry: Geometry,
        roster: Roster,
        transfers: Transfers,
        zones: Zones,
        codec: Codec,
    ) -> None:
        self._loop = loop
        self._pool = pool
        self._geometry = geometry
        self._roster = roster
        self._transfers = transfers
        self._zones = zones
        self._codec = codec

    async def read_all(self, start: int, end: int, priority: Priority) -> list[Codewords]:
        """Whole groups, at most 1 MiB of them, which the caller has locked. Blank rows come as zeros."""
        geometry, pacer = self._geometry, Pacer(self._loop)
        self._roster.check()
        blank = RangeSet(self._zones.blank_within(start, end))
        columns = await together(
            self._loop, [self._read(slot, start, end, blank, priority) for slot in range(geometry.slots)]
        )
        self._roster.check()
        holes = {row for column in columns if column for row in column.stale | column.unreadable}

        found = []
        for stripe_start in range(start - start % geometry.chunk_bytes, end, geometry.chunk_bytes):
            first, last = max(start, stripe_start), min(end, stripe_start + geometry.chunk_bytes)
            alike = geometry.expansion == 1 and holes.isdisjoint(range(first, last, SECTOR_BYTES))
            for span in [(first, last)] if alike else geometry.groups(first, last):
                code = self._codec.code_for(1 if alike else (span[1] - span[0]) // SECTOR_BYTES)
                rows = Codewords(*span, geometry.slots_at(first), code, self._pool)
                _fill(rows, columns, start)
                found.append(rows)
                await pacer.after(rows.symbol_count)
        return found

    async def _read(
        self, slot: int, start: int, end: int, blank: RangeSet, priority: Priority
    ) -> _Column | None:
        caught_up = [member for member in self._roster.writers[slot] if member.has_caught_up(start, end)]
        if not caught_up:
            return None
        member = next((m for m in caught_up if m.holds(start, end)), caught_up[0])
        stale = {row for a, b in member.stale.within(start, end) for row in range(a, b, SECTOR_BYTES)}
        column, queue = _Column(member, self._pool.take(end - start), stale, set()), member.queue
        used = blank.gaps(start, end)
        # With the blank rows between, since a disk takes longer over several reads than over one.
        whole = [(used[0][0], used[-1][1])] if used else []
        spans = whole.copy()
        # One that is set aside and taken back meanwhile has the same queue, but may have lost writes.
        while spans and member.queue is queue and member.has_caught_up(start, end):
            first, last = spans.pop()
            offset, buffer = (
                self._geometry.data_offset_bytes + first,
                column.data[first - start : last - start],
            )
            if not await perform(self._loop, queue, Kind.READ, offset, [buffer], priority):
                continue
            if (first, last) in whole:
                await self._transfers.probe(member)
            if blank.overlaps(first, last):
                spans += reversed(used)
            elif last - first == SECTOR_BYTES:
                column.unreadable.add(first)
            else:
                part = -(-(last - first) // SECTOR_BYTES // _PARTS) * SECTOR_BYTES
                spans += [(at, min(last, at + part)) for at in reversed(range(first, last, part))]
        for first, last in blank:
            column.data[first - start : last - start] = ZEROS[: last - first]
        return column if member.queue is queue and member.has_caught_up(start, end) else None


def _fill(rows: Codewords, columns: Sequence[_Column | None], columns_start: int) -> None:
    for slot in rows.slots:
        if column := columns[slot]:
            for symbol, data in rows.cut(slot, column.data, columns_start).items():
                if (row := rows.start_of(symbol)) not in column.stale:
                    rows.members[symbol] = column.member
                    if row not in column.unreadable:
                        rows.symbols[symbol] = data
