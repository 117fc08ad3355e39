"""Cutting a large read into spans: runs of stripes that take one operation a member. Arithmetic only.

A read costs mostly by the operation. So where a member has parity between two chunks that are wanted, that
is read too, and thrown away.
"""

from collections.abc import Sequence
from typing import Final

from toleraid.ondisk import SECTOR_BYTES, Geometry

from ..rows.bands import Want

_SPAN_BYTES: Final = 512 << 10
"""Of rows. A span never crosses a multiple of this, and so lies in one lock bucket."""
_LONGEST_GAP_BYTES: Final = 128 << 10


class Span:
    __slots__ = ("offset", "length", "start", "end", "wants", "_cuts")

    def __init__(self, offset: int, start: int) -> None:
        self.offset = offset
        self.length = 0
        self.start = self.end = start
        """The rows of its stripes."""
        self.wants: list[Want] = []
        self._cuts: list[tuple[int, int, int]] = []
        """For each chunk in the request's order: which want has it, and from where to where."""

    def add(self, index: int, slot: int, start: int, end: int) -> None:
        """`index` is that of the slot's want, or the next if it has none."""
        if index == len(self.wants):
            first = start - start % SECTOR_BYTES
            self.wants.append((slot, first, end + -end % SECTOR_BYTES))
        else:
            first = self.wants[index][1]
            self.wants[index] = slot, first, end + -end % SECTOR_BYTES
        self._cuts.append((index, start - first, end - first))
        self.length += end - start

    def views(self, buffers: Sequence[memoryview]) -> list[memoryview]:
        """The request's bytes, out of a buffer for each want."""
        return [buffers[index][start:end] for index, start, end in self._cuts]


def spans_of(geometry: Geometry, offset: int, length: int) -> list[Span]:
    chunk_bytes, data = geometry.chunk_bytes, geometry.data
    # A third of what the drives move is the most that is wasted.
    longest_gap = _LONGEST_GAP_BYTES if 2 * geometry.parity <= data else 0
    spans: list[Span] = []
    indexes: dict[int, int] = {}
    end = offset + length
    while offset < end:
        row, shard = offset // chunk_bytes // data * chunk_bytes, offset // chunk_bytes % data
        slots = geometry.slots_at(row)[shard : min(data, shard + _chunks(offset, end, chunk_bytes))]
        if not (spans and row % _SPAN_BYTES and _is_near(spans[-1], indexes, slots, row - longest_gap)):
            spans.append(Span(offset, row))
            indexes = {}
        span = spans[-1]
        span.end = row + chunk_bytes
        for slot in slots:
            start, size = row + offset % chunk_bytes, min(chunk_bytes - offset % chunk_bytes, end - offset)
            span.add(indexes.setdefault(slot, len(indexes)), slot, start, start + size)
            offset += size
    return spans


def _chunks(start: int, end: int, chunk_bytes: int) -> int:
    return (end - 1) // chunk_bytes - start // chunk_bytes + 1


def _is_near(span: Span, indexes: dict[int, int], slots: tuple[int, ...], row: int) -> bool:
    """Whether the span's reads of these slots, where it has any, reach that row."""
    return all(span.wants[indexes[slot]][2] >= row for slot in slots if slot in indexes)
