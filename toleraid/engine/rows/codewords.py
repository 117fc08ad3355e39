"""Some rows as the symbols of a code, whichever of those are at hand."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace

from toleraid.coding import Code, equal
from toleraid.drives import Kind, Pool
from toleraid.ondisk import SECTOR_BYTES

from ..members.extents import Extent
from ..members.member import Member


@dataclass
class Codewords:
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

    def cut(self, slot: int, shard: memoryview, shard_start: int) -> dict[int, memoryview]:
        """One slot's symbols, out of a buffer that begins at that row."""
        size = self.symbol_bytes
        return {s: shard[self.start_of(s) - shard_start :][:size] for s in self.symbols_of(slot)}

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

    def groups(self) -> Iterator[Codewords]:
        for at in range(0, self.symbol_bytes, SECTOR_BYTES):
            symbols = {symbol: data[at : at + SECTOR_BYTES] for symbol, data in self.symbols.items()}
            start = self.start + at
            yield replace(self, start=start, end=start + self.per_shard * SECTOR_BYTES, symbols=symbols)
