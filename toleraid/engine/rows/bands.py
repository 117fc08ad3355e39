"""Cutting a request into bands: its share of the same rows of one stripe. Arithmetic only."""

from collections.abc import Callable, Iterable, Iterator, Sequence

from toleraid.ondisk import SECTOR_BYTES, Geometry


class Piece:
    """A request's bytes within one chunk."""

    __slots__ = ("shard", "start", "end", "at", "sectors")

    def __init__(self, shard: int, start: int, end: int, at: int) -> None:
        self.shard = shard
        self.start = start
        self.end = end
        """Row offsets, to the byte."""
        self.at = at
        """Where it begins in the request."""
        self.sectors = start - start % SECTOR_BYTES, end + -end % SECTOR_BYTES


Band = list[Piece]


def span_of(geometry: Geometry, band: Band) -> tuple[int, int]:
    """The whole groups that it touches."""
    start, end = band[0].start, band[0].end
    for piece in band:
        start, end = min(start, piece.start), max(end, piece.end)
    return geometry.whole_groups(start, end)


def piece_at(geometry: Geometry, offset: int, length: int) -> Piece:
    """Of a request that lies within one chunk."""
    chunk_bytes, data = geometry.chunk_bytes, geometry.data
    chunk = offset // chunk_bytes
    start = chunk // data * chunk_bytes + offset % chunk_bytes
    return Piece(chunk % data, start, start + length, 0)


def bands_of(geometry: Geometry, offset: int, length: int) -> Iterator[Band]:
    """Pieces come in the request's order."""
    chunk_bytes, data, at = geometry.chunk_bytes, geometry.data, 0
    while at < length:
        chunk, skip = (offset + at) // chunk_bytes, (offset + at) % chunk_bytes
        stripe = chunk // data
        band = []
        for shard in range(chunk % data, data):
            start, size = stripe * chunk_bytes + skip, min(chunk_bytes - skip, length - at)
            band.append(Piece(shard, start, start + size, at))
            at, skip = at + size, 0
            if at == length:
                break
        # The tail of one chunk and the head of the next may have no row in common.
        if len(band) == 2 and band[1].sectors[1] < band[0].sectors[0]:
            yield band[:1]
            yield band[1:]
        else:
            yield band


def narrow_bands_of(geometry: Geometry, offset: int, length: int, width: int) -> Iterator[Band]:
    """Each spans at most `width`, a power of two."""
    for band in bands_of(geometry, offset, length):
        start, end = (0, 0) if width == geometry.chunk_bytes else span_of(geometry, band)
        if end - start <= width:
            yield band
        else:
            yield from cut(band, [(at, at + width) for at in range(start - start % width, end, width)])


def cut(band: Band, spans: Iterable[tuple[int, int]]) -> Iterator[Band]:
    for start, end in spans:
        cuts = [(piece, max(start, piece.start), min(end, piece.end)) for piece in band]
        if part := [Piece(piece.shard, a, b, piece.at + a - piece.start) for piece, a, b in cuts if a < b]:
            yield part


Want = tuple[int, int, int]
"""A slot, and the sector-aligned start and end of its rows."""
ReadDone = Callable[[int, Sequence[memoryview]], None]
"""Takes 0 and a buffer for each want, or an errno."""


def rows_of(geometry: Geometry, wants: Sequence[Want]) -> tuple[int, int]:
    return geometry.whole_groups(min([want[1] for want in wants]), max([want[2] for want in wants]))
