"""The two ways to work out a band's new sectors and parity. The caller holds its rows."""

from collections.abc import Sequence

from toleraid.drives import Kind, Pool
from toleraid.ondisk import Geometry
from toleraid.policy import Hedging

from ..members.extents import Extent, aligned_copy
from ..members.roster import Roster
from ..records.disputes import Disputes
from ..records.unchecked import Unchecked
from .bands import Band, Piece, Want, span_of
from .codec import Codec
from .reader import RowReader


class BandWrite:
    """`payloads` has each piece's bytes, aligned for direct I/O wherever the piece is."""

    __slots__ = ("start", "end", "undo", "band", "payloads", "slots")

    def __init__(self, geometry: Geometry, band: Band, payloads: Sequence[memoryview]) -> None:
        self.start, self.end = span_of(geometry, band)
        self.undo: list[Extent] | None = None
        """The old contents, where some data lives only in parity and so a write must not land in part."""
        self.band = band
        self.payloads = payloads
        self.slots = geometry.slots_at(self.start)

    def sectors_of(self, piece: Piece) -> Want:
        start, end = piece.sectors
        return self.slots[piece.shard], start, end

    def parity_extents(self, parity: dict[int, memoryview]) -> list[Extent]:
        return [Extent(slot, self.start, len(data), Kind.WRITE, data) for slot, data in parity.items()]


class ParityPlanner:
    def __init__(
        self,
        pool: Pool,
        geometry: Geometry,
        roster: Roster,
        disputes: Disputes,
        unchecked: Unchecked,
        codec: Codec,
        hedging: Hedging,
        reader: RowReader,
    ) -> None:
        self._pool = pool
        self._geometry = geometry
        self._roster = roster
        self._disputes = disputes
        self._unchecked = unchecked
        self._codec = codec
        self._hedging = hedging
        self._reader = reader

    async def with_parity(self, write: BandWrite) -> list[Extent] | None:
        """By the cheaper way, or failing that the other. None if neither can read what it needs."""
        k, start, end = self._geometry.data, write.start, write.end
        replaced = {piece.shard for piece in write.band if piece.start == start and piece.end == end}
        kept = [(write.slots[shard], start, end) for shard in range(k) if shard not in replaced]
        parities = [slot for slot in write.slots[k:] if self._roster.writers[slot]]
        if not parities:
            return await self.without_parity(write) if self._lands_directly(write) else None
        if not kept:
            return self._reconstruct_write(write, kept, (), parities)
        if self._disputes.rows and self._disputes.touch(start, end):
            # Updating the old parity would carry the damage in the old bytes over to the new ones.
            found = await self._reader.fetch(kept)
            return None if found is None else self._reconstruct_write(write, kept, found, parities)
        old = [write.sectors_of(piece) for piece in write.band]
        old += [(slot, start, end) for slot in parities]
        # An update of wrong parity would leave the new bytes without protection.
        modify_first = self._is_exposed(write) or (
            self._cost(old) < self._cost(kept) and not self._unchecked.touch(start, end)
        )
        for modify in modify_first, not modify_first:
            if (found := await self._reader.fetch(old if modify else kept)) is not None:
                if modify:
                    return self._read_modify_write(write, old, found, parities)
                return self._reconstruct_write(write, kept, found, parities)
        return None

    async def without_parity(self, write: BandWrite) -> list[Extent] | None:
        """Just the data. None if a member to take it, or the rest of a sector, cannot be had."""
        ragged = [piece for piece in write.band if piece.sectors != (piece.start, piece.end)]
        wants = [write.sectors_of(piece) for piece in ragged]
        found = await self._reader.fetch(wants)
        if found is None or not self._lands_directly(write):
            return None
        old = dict(zip(ragged, found, strict=True))
        return [
            self._data(write, piece, new, old.get(piece))
            for piece, new in zip(write.band, write.payloads, strict=True)
        ]

    def _is_exposed(self, write: BandWrite) -> bool:
        roster, data_slots = self._roster, write.slots[: self._geometry.data]
        return not all(roster.whole) and not all(
            roster.source(slot, write.start, write.end) for slot in data_slots
        )

    def _lands_directly(self, write: BandWrite) -> bool:
        writers = self._roster.writers
        return all(any(m.is_current for m in writers[write.slots[piece.shard]]) for piece in write.band)

    def _cost(self, wants: Sequence[Want]) -> int:
        """In reads. A shard that is missing, or on a member we avoid, takes k of them."""
        for slot, start, end in wants:
            member = self._roster.source(slot, start, end)
            if member is None or self._hedging.shuns(member.pace):
                return self._geometry.data + 1
        return len(wants)

    def _read_modify_write(
        self, write: BandWrite, wants: Sequence[Want], found: Sequence[memoryview], parities: list[int]
    ) -> list[Extent]:
        extents = []
        if self._is_exposed(write):
            write.undo = [
                Extent(slot, start, end - start, Kind.WRITE, aligned_copy(self._pool, old))
                for (slot, start, end), old in zip(wants, found, strict=True)
            ]
        parity = dict(zip(parities, found[len(write.band) :], strict=True))
        outputs = [parity.get(slot) for slot in write.slots[self._geometry.data :]]
        for piece, new, old in zip(write.band, write.payloads, found, strict=False):
            extents.append(extent := self._data(write, piece, new, old))
            assert extent.data is not None
            self._codec.update(piece.shard, extent.start, old, extent.data, write.start, outputs)
        return extents + write.parity_extents(parity)

    def _reconstruct_write(
        self, write: BandWrite, wants: Sequence[Want], found: Sequence[memoryview], parities: list[int]
    ) -> list[Extent]:
        k, extents = self._geometry.data, []
        data = {want[0]: old for want, old in zip(wants, found, strict=True)}
        for piece, new in zip(write.band, write.payloads, strict=True):
            slot = write.slots[piece.shard]
            if slot in data:  # The buffer is ours alone, so it can be patched where it lies.
                data[slot][piece.start - write.start : piece.end - write.start] = new
                start, end = piece.sectors
                new = data[slot][start - write.start : end - write.start]
            else:
                start, data[slot] = write.start, new
            extents.append(Extent(slot, start, len(new), Kind.WRITE, new))
        parity = {slot: self._pool.take(write.end - write.start) for slot in parities}
        self._codec.encode(
            write.start,
            [data[slot] for slot in write.slots[:k]],
            [parity.get(slot) for slot in write.slots[k:]],
        )
        return extents + write.parity_extents(parity)

    def _data(self, write: BandWrite, piece: Piece, new: memoryview, old: memoryview | None) -> Extent:
        start, end = piece.sectors
        if len(new) < end - start:
            assert old is not None
            merged = self._pool.take(end - start)
            merged[:] = old
            merged[piece.start - start : piece.end - start] = new
            new = merged
        return Extent(write.slots[piece.shard], start, end - start, Kind.WRITE, new)
