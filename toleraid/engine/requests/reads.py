"""Client reads."""

from collections.abc import Sequence
from functools import partial

from toleraid.drives import ZEROS
from toleraid.ondisk import SECTOR_BYTES, Geometry

from ..records.zones import Zones
from ..rows.bands import Band, Piece, ReadDone, Want, bands_of, piece_at, rows_of
from ..rows.locks import BUCKET_BYTES
from ..rows.reader import Part, RowReader
from .pending import Pending, Segment


class Reads:
    def __init__(self, geometry: Geometry, zones: Zones, reader: RowReader, pending: Pending) -> None:
        self._geometry = geometry
        self._zones = zones
        self._reader = reader
        self._pending = pending

    def read(self, offset: int, length: int, done: ReadDone) -> None:
        """On success `done` takes views that tile the range."""
        if self._pending.staged and (staged := self._pending.staged_bytes(offset, offset + length)):
            self._read_around(staged, offset, offset + length, done)
        else:
            self._read_in_place(offset, length, done)

    def _read_around(self, staged: list[Segment], start: int, end: int, done: ReadDone) -> None:
        gaps = zip(
            [start, *[last for _, last, _ in staged]], [*[first for first, _, _ in staged], end], strict=True
        )
        whole = _SplitRead(done, 2 * len(staged) + 1)
        for index, (first, last, entry) in enumerate(staged):
            whole.on_part(2 * index + 1, 0, entry.views(first, last))
        for index, (first, last) in enumerate(gaps):
            if first < last:
                self._read_in_place(first, last - first, partial(whole.on_part, 2 * index))
            else:
                whole.on_part(2 * index, 0, ())

    def _read_in_place(self, offset: int, length: int, done: ReadDone) -> None:
        geometry, chunk_bytes = self._geometry, self._geometry.chunk_bytes
        if offset % chunk_bytes + length <= chunk_bytes and not (offset | length) % SECTOR_BYTES:
            piece = piece_at(geometry, offset, length)
            wants = [(geometry.slots_at(piece.start)[piece.shard], piece.start, piece.end)]
            if self._reader.may_assist and not self._zones.are_blank(piece.start, piece.end):
                self._reader.read_adjacent([(wants, done)])
            else:
                self._read_band(wants, done)
            return
        bands = list(bands_of(geometry, offset, length))
        parts = _SplitRead(done, len(bands)).parts(geometry, bands)
        if self._reader.may_assist:
            self._read_in_spans(parts)
        else:
            for part in parts:
                self._read_band(*part)

    def _read_band(self, wants: Sequence[Want], done: ReadDone) -> None:
        if self._zones.blank and self._zones.are_blank(wants[0][1], wants[0][2]):
            done(0, [ZEROS[: end - start] for _, start, end in wants])
        else:
            self._reader.read(wants, done)

    def _read_in_spans(self, parts: Sequence[Part]) -> None:
        """Parts whose rows follow one another can be assisted together."""
        span: list[Part] = []
        span_end = 0
        for part in parts:
            start, end = rows_of(self._geometry, part[0])
            blank = self._zones.are_blank(start, end)
            if span and (blank or start != span_end or not start % BUCKET_BYTES):
                self._reader.read_adjacent(span)
                span = []
            if blank:
                self._read_band(*part)
            else:
                span.append(part)
                span_end = end
        if span:
            self._reader.read_adjacent(span)


def _trimmed(sectors: memoryview, piece: Piece) -> memoryview:
    length = piece.end - piece.start
    return sectors if len(sectors) == length else sectors[piece.start % SECTOR_BYTES :][:length]


class _SplitRead:
    __slots__ = ("_done", "_parts", "_pending", "_error")

    def __init__(self, done: ReadDone, count: int) -> None:
        self._done = done
        self._parts: list[Sequence[memoryview]] = [()] * count
        self._pending = count
        self._error = 0

    def parts(self, geometry: Geometry, bands: list[Band]) -> list[Part]:
        parts: list[Part] = []
        for index, band in enumerate(bands):
            slots = geometry.slots_at(band[0].start)
            wants = [(slots[piece.shard], piece.sectors[0], piece.sectors[1]) for piece in band]
            parts.append((wants, partial(self._on_band, index, band)))
        return parts

    def on_part(self, index: int, error: int, views: Sequence[memoryview]) -> None:
        self._parts[index], self._error = views, error or self._error
        self._pending -= 1
        if not self._pending:
            parts, self._parts = self._parts, []
            self._done(self._error, () if self._error else [view for part in parts for view in part])

    def _on_band(self, index: int, band: Band, error: int, buffers: Sequence[memoryview]) -> None:
        if not error:
            buffers = [_trimmed(buffer, piece) for piece, buffer in zip(band, buffers, strict=True)]
        self.on_part(index, error, buffers)
