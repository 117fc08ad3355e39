"""Cutting a request into bands: its share of the same rows of one stripe. Arithmetic only."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from toleraid.ondisk import SECTOR_BYTES, Geometry


class Piece(NamedTuple):
    """A request's bytes within one chunk."""

    shard: int
    start: int
    end: int
    """Row offsets, to the byte."""
    at: int
    """Where it begins in the request."""

    @property
    def sectors(self) -> tuple[int, int]:
        return self.start - self.start % SECTOR_BYTES, self.end + -self.end % SECTOR_BYTES


Band = list[Piece]


def span_of(geometry: Geometry, band: Band) -> tuple[int, int]:
    """The whole groups that it touches."""
    return geometry.whole_groups(min([piece.start for piece in band]), max([piece.end for piece in band]))


def bands_of(geometry: Geometry, offset: int, length: int) -> Iterator[Band]:
    """Pieces come in the request's order."""
    chunk_bytes, at = geometry.chunk_bytes, 0
    while at < length:
        stripe, within = divmod(offset + at, geometry.stripe_bytes)
        first_shard, skip = divmod(within, chunk_bytes)
        band = []
        for shard in range(first_shard, geometry.data):
            start, size = stripe * chunk_bytes + skip, min(chunk_bytes - skip, length - at)
            band.append(Piece(shard, start, start + size, at))
            at, skip = at + size, 0
            if at == length:
                break
        # The tail of one chunk and the head of the next may have no row in common.
        if len(band) == 2 and band[1].sectors[1] < band[0].sectors[0]:
            yield from ([piece] for piece in band)
        else:
            yield band


def narrowed(geometry: Geometry, band: Band, width: int) -> Iterable[Band]:
    """The same bytes, in bands that span at most `width`, a power of two."""
    start, end = span_of(geometry, band)
    if end - start <= width:
        return [band]
    return cut(band, ((first, first + width) for first in range(start - start % width, end, width)))


def cut(band: Band, spans: Iterable[tuple[int, int]]) -> Iterator[Band]:
    for start, end in spans:
        cuts = [(piece, max(start, piece.start), min(end, piece.end)) for piece in band]
        if part := [Piece(piece.shard, a, b, piece.at + a - piece.start) for piece, a, b in cuts if a < b]:
            yield part
