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
from .spans import Span, spans_of


class Reads:
    def __init__(self, geometry: Geometry, zones: Zones, reader: RowReader, pending: Pending) -> None:
        self._geometry = geometry
        self._chunk_bytes = geometry.chunk_bytes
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
        chunk_bytes = self._chunk_bytes
        if offset % chunk_bytes + length <= chunk_bytes and not (offset | length) % SECTOR_BYTES:
            piece = piece_at(self._geometry, offset, length)
            wants = [(self._geometry.slots_at(piece.start)[piece.shard], piece.start, piece.end)]
            if self._reader.may_assist and not self._zones.are_blank(piece.start, piece.end):
                self._reader.read_adjacent([(wants, done)])
            else:
                self._read_band(wants, done)
        elif length > self._geometry.stripe_bytes and self._reader.expects_no_detour:
            spans = spans_of(self._geometry, offset, length)
            whole = _SplitRead(done, len(spans))
            for index, span in enumerate(spans):
                self._read_span(span, partial(whole.on_part, index))
        else:
            self._read_in_bands(offset, length, done)

    def _read_span(self, span: Span, done: ReadDone) -> None:
        if self._zones.blank and self._zones.blank_within(span.start, span.end):
            self._read_in_bands(span.offset, span.length, done)
        else:
            self._reader.read_across(span.wants, partial(self._on_span, span, done))

    def _on_span(self, span: Span, done: ReadDone, error: int, buffers: Sequence[memoryview]) -> None:
        if error:  # None must fail for the sake of a neighbour's rows, or of parity that was in the way.
            self._read_in_bands(span.offset, span.length, done)
        else:
            done(0, span.views(buffers))

    def _read_in_bands(self, offset: int, length: int, done: ReadDone) -> None:
        bands = list(bands_of(self._geometry, offset, length))
        parts = _SplitRead(done, len(bands)).parts(self._geometry, bands)
        if self._reader.may_assist:
            self._read_assisted(parts)
        else:
            for part in parts:
                self._read_band(*part)

    def _read_band(self, wants: Sequence[Want], done: ReadDone) -> None:
        if self._zones.are_blank(wants[0][1], wants[0][2]):
            done(0, [ZEROS[: end - start] for _, start, end in wants])
        else:
            self._reader.read(wants, done)

    def _read_assisted(self, parts: Sequence[Part]) -> None:
        """Parts whose rows follow one another can be assisted together."""
        run: list[Part] = []
        run_end = 0
        for part in parts:
            start, end = rows_of(self._geometry, part[0])
            blank = self._zones.are_blank(start, end)
            if run and (blank or start != run_end or not start % BUCKET_BYTES):
                self._reader.read_adjacent(run)
                run = []
            if blank:
                self._read_band(*part)
            else:
                run.append(part)
                run_end = end
        if run:
            self._reader.read_adjacent(run)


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
