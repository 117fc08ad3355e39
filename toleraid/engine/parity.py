"""The two ways to work out a band's new sectors and parity. The caller holds its rows."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from toleraid.drives import Kind

from .bands import Band, Piece, span_of
from .gather import Want, fetch
from .transfers import Extent

if TYPE_CHECKING:
    from .array import Array


class BandWrite:
    """`payloads` has each piece's bytes, aligned for direct I/O wherever the piece is."""

    __slots__ = ("start", "end", "undo", "_array", "_band", "_payloads", "_slots")

    def __init__(self, array: Array, band: Band, payloads: Sequence[memoryview]) -> None:
        self.start, self.end = span_of(array.geometry, band)
        self.undo: list[Extent] | None = None
        """The old contents, where some data lives only in parity and so a write must not land in part."""
        self._array = array
        self._band = band
        self._payloads = payloads
        self._slots = array.geometry.slots_at(self.start)

    async def with_parity(self) -> list[Extent] | None:
        """By the cheaper way, or failing that the other. None if neither can read what it needs."""
        array, k, start, end = self._array, self._array.geometry.data, self.start, self.end
        replaced = {piece.shard for piece in self._band if piece.start == start and piece.end == end}
        kept = [(self._slots[shard], start, end) for shard in range(k) if shard not in replaced]
        parities = [slot for slot in self._slots[k:] if array.roster.writers[slot]]
        if not parities:
            return await self.without_parity() if self._lands_directly() else None
        if not kept:
            return self._reconstruct_write(kept, (), parities)
        if array.disputes.rows and array.disputes.touch(start, end):
            # Updating the old parity would carry the damage in the old bytes over to the new ones.
            found = await fetch(array, kept)
            return None if found is None else self._reconstruct_write(kept, found, parities)
        old = [self._sectors_of(piece) for piece in self._band]
        old += [(slot, start, end) for slot in parities]
        modify_first = self._is_exposed() or self._cost(old) < self._cost(kept)
        for modify in modify_first, not modify_first:
            if (found := await fetch(array, old if modify else kept)) is not None:
                if modify:
                    return self._read_modify_write(old, found, parities)
                return self._reconstruct_write(kept, found, parities)
        return None

    async def without_parity(self) -> list[Extent] | None:
        """Just the data. None if a member to take it, or the rest of a sector, cannot be had."""
        ragged = [piece for piece in self._band if piece.sectors != (piece.start, piece.end)]
        wants = [self._sectors_of(piece) for piece in ragged]
        found = await fetch(self._array, wants)
        if found is None or not self._lands_directly():
            return None
        old = dict(zip(ragged, found, strict=True))
        return [
            self._data(piece, new, old.get(piece))
            for piece, new in zip(self._band, self._payloads, strict=True)
        ]

    def _sectors_of(self, piece: Piece) -> Want:
        start, end = piece.sectors
        return self._slots[piece.shard], start, end

    def _is_exposed(self) -> bool:
        roster, data_slots = self._array.roster, self._slots[: self._array.geometry.data]
        return not all(roster.whole) and not all(
            roster.source(slot, self.start, self.end) for slot in data_slots
        )

    def _lands_directly(self) -> bool:
        writers = self._array.roster.writers
        return all(any(m.is_current for m in writers[self._slots[piece.shard]]) for piece in self._band)

    def _cost(self, wants: Sequence[Want]) -> int:
        """In reads. A shard that is missing, or on a member we avoid, takes k of them."""
        array = self._array
        for slot, start, end in wants:
            member = array.roster.source(slot, start, end)
            if member is None or (member.pace.suspect and array.hedging.around_suspects):
                return array.geometry.data + 1
        return len(wants)

    def _read_modify_write(
        self, wants: Sequence[Want], found: Sequence[memoryview], parities: list[int]
    ) -> list[Extent]:
        array, extents = self._array, []
        if self._is_exposed():
            self.undo = [
                Extent(slot, start, end - start, Kind.WRITE, array.transfers.aligned(old))
                for (slot, start, end), old in zip(wants, found, strict=True)
            ]
        parity = dict(zip(parities, found[len(self._band) :], strict=True))
        outputs = [parity.get(slot) for slot in self._slots[array.geometry.data :]]
        for piece, new, old in zip(self._band, self._payloads, found, strict=False):
            extents.append(extent := self._data(piece, new, old))
            assert extent.data is not None
            array.codec.update(piece.shard, extent.start, old, extent.data, self.start, outputs)
        return extents + self._parity_extents(parity)

    def _reconstruct_write(
        self, wants: Sequence[Want], found: Sequence[memoryview], parities: list[int]
    ) -> list[Extent]:
        array, k, extents = self._array, self._array.geometry.data, []
        data = {want[0]: old for want, old in zip(wants, found, strict=True)}
        for piece, new in zip(self._band, self._payloads, strict=True):
            slot = self._slots[piece.shard]
            if slot in data:  # The buffer is ours alone, so it can be patched where it lies.
                data[slot][piece.start - self.start : piece.end - self.start] = new
                start, end = piece.sectors
                new = data[slot][start - self.start : end - self.start]
            else:
                start, data[slot] = self.start, new
            extents.append(Extent(slot, start, len(new), Kind.WRITE, new))
        parity = {slot: array.pool.take(self.end - self.start) for slot in parities}
        array.codec.encode(
            self.start,
            [data[slot] for slot in self._slots[:k]],
            [parity.get(slot) for slot in self._slots[k:]],
        )
        return extents + self._parity_extents(parity)

    def _data(self, piece: Piece, new: memoryview, old: memoryview | None) -> Extent:
        start, end = piece.sectors
        if len(new) < end - start:
            assert old is not None
            merged = self._array.pool.take(end - start)
            merged[:] = old
            merged[piece.start - start : piece.end - start] = new
            new = merged
        return Extent(self._slots[piece.shard], start, end - start, Kind.WRITE, new)

    def _parity_extents(self, parity: dict[int, memoryview]) -> list[Extent]:
        return [Extent(slot, self.start, len(data), Kind.WRITE, data) for slot, data in parity.items()]
