"""The array's code, applied to rows of one stripe.

Without expansion every row is coded alone, so any range is one call. With it, each group is one
codeword whose symbol `shard * sectors + i` is sector i of that shard.
"""

from collections.abc import Iterator, Mapping, Sequence
from functools import cache, partial

from toleraid.coding import Code
from toleraid.ondisk import SECTOR_BYTES, Geometry


class Codec:
    """Shards begin at row offset `start`, and are whole groups."""

    def __init__(self, geometry: Geometry) -> None:
        self.code_for = cache(partial(Code, geometry.data, geometry.parity))
        """The code of a group of this many sectors."""
        self._geometry = geometry
        self._plain = self.code_for(1) if geometry.expansion == 1 else None

    def encode(self, start: int, data: Sequence[memoryview], parity: Sequence[memoryview | None]) -> None:
        if self._plain:
            self._plain.encode(data, parity)
            return
        for code, sectors in self._groups(start, len(data[0]), start):
            code.encode([shard[s] for shard in data for s in sectors], _outputs(parity, sectors))

    def update(
        self,
        shard: int,
        at: int,
        old: memoryview,
        new: memoryview,
        start: int,
        parity: Sequence[memoryview | None],
    ) -> None:
        """Corrects `parity` for changed sectors at row offset `at`, which need not be whole groups."""
        skip = at - start
        if self._plain:
            self._plain.update(shard, old, new, [p and p[skip : skip + len(old)] for p in parity])
            return
        for code, sectors in self._groups(at, len(old), start):
            outputs = _outputs(parity, sectors)
            for index, sector in enumerate(sectors):
                if 0 <= (first := sector.start - skip) < len(old):
                    changed = slice(first, first + SECTOR_BYTES)
                    code.update(shard * len(sectors) + index, old[changed], new[changed], outputs)

    def decode(self, start: int, have: Mapping[int, memoryview], want: Mapping[int, memoryview]) -> None:
        if self._plain:
            self._plain.decode(have, want)
            return
        for code, sectors in self._groups(start, len(next(iter(have.values()))), start):
            code.decode(_symbols(have, sectors), _symbols(want, sectors))

    def _groups(self, at: int, length: int, start: int) -> Iterator[tuple[Code, list[slice]]]:
        for first, last in self._geometry.groups(at, at + length):
            offsets = range(first - start, last - start, SECTOR_BYTES)
            yield self.code_for(len(offsets)), [slice(offset, offset + SECTOR_BYTES) for offset in offsets]


def _outputs(parity: Sequence[memoryview | None], sectors: list[slice]) -> list[memoryview | None]:
    return [shard and shard[sector] for shard in parity for sector in sectors]


def _symbols(shards: Mapping[int, memoryview], sectors: list[slice]) -> dict[int, memoryview]:
    size = len(sectors)
    return {
        shard * size + i: data[sector] for shard, data in shards.items() for i, sector in enumerate(sectors)
    }
