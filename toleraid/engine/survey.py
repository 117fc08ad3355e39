"""Reading every shard of some rows as the members really hold them, with errors narrowed to the sector."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, NamedTuple

from toleraid.coding import Code, equal
from toleraid.drives import Kind, Pool, Priority
from toleraid.ondisk import SECTOR_BYTES

from .member import Member
from .tasks import Pacer, together
from .transfers import Extent, perform

if TYPE_CHECKING:
    from .array import Array

_PARTS = 16
"""Of a read that fails. A drive searches a bad sector for seconds each time; the rest takes a moment."""


@dataclass
class Rows:
    """Rows of one stripe that decode alike, as symbols of `code`.

    With expansion that is one group, and a symbol is a sector. Without, a symbol is a whole shard.
    """

    start: int
    end: int
    slots: tuple[int, ...]
    code: Code
    pool: Pool
    members: dict[int, Member] = field(default_factory=dict)
    """Who holds each symbol, if anyone does."""
    symbols: dict[int, memoryview] = field(default_factory=dict)
    """Those that could be read."""

    @property
    def symbol_count(self) -> int:
        return self.code.data + self.code.parity

    @property
    def per_shard(self) -> int:
        return self.symbol_count // len(self.slots)

    @property
    def symbol_bytes(self) -> int:
        return (self.end - self.start) // self.per_shard

    @property
    def spare(self) -> int:
        """How many more symbols were read than it takes to decode. Negative if too few were."""
        return len(self.symbols) - self.code.data

    def symbols_of(self, slot: int) -> range:
        first = self.slots.index(slot) * self.per_shard
        return range(first, first + self.per_shard)

    def slot_of(self, symbol: int) -> int:
        return self.slots[symbol // self.per_shard]

    def start_of(self, symbol: int) -> int:
        return self.start + symbol % self.per_shard * self.symbol_bytes

    def without(self, excluded: Collection[int]) -> dict[int, memoryview]:
        return {symbol: data for symbol, data in self.symbols.items() if symbol not in excluded}

    def agree(self, excluded: Collection[int] = ()) -> bool:
        """Whether all the symbols that were read, but for these, belong to one codeword."""
        symbols = self.without(excluded)
        derived = self.derive(symbols, sorted(symbols)[self.code.data :])
        return all(equal(symbols[symbol], data) for symbol, data in derived.items())

    def data(self) -> dict[int, memoryview]:
        return {symbol: found for symbol, found in self.symbols.items() if symbol < self.code.data}

    def derive(self, have: Mapping[int, memoryview], symbols: Iterable[int]) -> dict[int, memoryview]:
        """What those symbols must be, going by the lowest-numbered of `have`."""
        derived = {symbol: self.pool.take(self.symbol_bytes) for symbol in symbols}
        if derived:
            self.code.decode(have, derived)
        return derived

    def extent(self, symbol: int, data: memoryview) -> Extent:
        return Extent(self.slot_of(symbol), self.start_of(symbol), len(data), Kind.WRITE, data)

    def groups(self) -> Iterator[Rows]:
        for at in range(0, self.symbol_bytes, SECTOR_BYTES):
            symbols = {symbol: data[at : at + SECTOR_BYTES] for symbol, data in self.symbols.items()}
            start = self.start + at
            yield replace(self, start=start, end=start + self.per_shard * SECTOR_BYTES, symbols=symbols)


class _Column(NamedTuple):
    member: Member
    data: memoryview
    stale: set[int]
    unreadable: set[int]


async def survey(array: Array, start: int, end: int, priority: Priority) -> list[Rows]:
    """Whole groups, at most 1 MiB of them, which the caller has locked."""
    geometry, pacer = array.geometry, Pacer(array.loop)
    array.roster.check()
    columns = await together(
        array.loop, [_read(array, slot, start, end, priority) for slot in range(geometry.slots)]
    )
    array.roster.check()
    holes = {row for column in columns if column for row in column.stale | column.unreadable}

    found = []
    for stripe_start in range(start - start % geometry.chunk_bytes, end, geometry.chunk_bytes):
        first, last = max(start, stripe_start), min(end, stripe_start + geometry.chunk_bytes)
        alike = geometry.expansion == 1 and holes.isdisjoint(range(first, last, SECTOR_BYTES))
        for span in [(first, last)] if alike else geometry.groups(first, last):
            code = array.codec.code_for(1 if alike else (span[1] - span[0]) // SECTOR_BYTES)
            rows = Rows(*span, geometry.slots_at(first), code, array.pool)
            _fill(rows, columns, start)
            found.append(rows)
            await pacer.after(rows.symbol_count)
    return found


def _fill(rows: Rows, columns: Sequence[_Column | None], columns_start: int) -> None:
    per_shard, size = rows.per_shard, rows.symbol_bytes
    for shard, slot in enumerate(rows.slots):
        if column := columns[slot]:
            for symbol, row in enumerate(range(rows.start, rows.end, size), shard * per_shard):
                if row not in column.stale:
                    rows.members[symbol] = column.member
                    if row not in column.unreadable:
                        rows.symbols[symbol] = column.data[row - columns_start :][:size]


async def _read(array: Array, slot: int, start: int, end: int, priority: Priority) -> _Column | None:
    caught_up = [member for member in array.roster.writers[slot] if member.has_caught_up(start, end)]
    if not caught_up:
        return None
    member = next((m for m in caught_up if m.holds(start, end)), caught_up[0])
    stale = {row for a, b in member.stale.within(start, end) for row in range(a, b, SECTOR_BYTES)}
    column, queue = _Column(member, array.pool.take(end - start), stale, set()), member.queue
    spans = [(start, end)]
    while spans and member.queue is queue:
        first, last = spans.pop()
        offset, buffer = array.geometry.data_offset_bytes + first, column.data[first - start : last - start]
        if not await perform(array.loop, queue, Kind.READ, offset, [buffer], priority):
            continue
        if last - first == end - start:
            await array.transfers.probe(member)
        if last - first == SECTOR_BYTES:
            column.unreadable.add(first)
        else:
            part = -(-(last - first) // SECTOR_BYTES // _PARTS) * SECTOR_BYTES
            spans += [(at, min(last, at + part)) for at in reversed(range(first, last, part))]
    return column if member.queue is queue else None
