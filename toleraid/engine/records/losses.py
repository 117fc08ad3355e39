"""Lost blocks: those that could be neither read nor worked out, when that was last tried.

The list is for the operator, and no request depends on it. A block leaves it when it is written or trimmed,
or when a later look at its row can tell it after all, as it may once a member is back.
"""

from collections.abc import Iterable, Sequence
from typing import Final

from toleraid.ondisk import MAX_LOST_BYTES, Geometry, Superblock, ranges

from ..basics.events import Event
from ..basics.ranges import RangeSet
from ..members.extents import Extent

_MOST_RANGES: Final = 1 << 16


class Losses:
    def __init__(self, geometry: Geometry, found: Superblock) -> None:
        self.blocks = RangeSet(found.lost)
        """Bytes of the array. Where there are very many, the nearest are joined."""
        self.on_changed: Event[[]] = Event()
        self._geometry = geometry
        self._recorded: tuple[tuple[int, int], ...] | None = found.lost

    def for_superblock(self) -> tuple[tuple[int, int], ...]:
        if self._recorded is None:
            blocks = self.blocks.coarsened(MAX_LOST_BYTES // 2)
            while len(ranges.pack({0: list(blocks)})) > MAX_LOST_BYTES:
                blocks = blocks.coarsened(len(blocks) * 3 // 4)
            self._recorded = tuple(blocks)
        return self._recorded

    def rows(self) -> RangeSet:
        """The whole groups that they lie in."""
        geometry, rows = self._geometry, RangeSet()
        chunk_bytes, stripe_bytes = geometry.chunk_bytes, geometry.stripe_bytes
        for start, end in self.blocks:
            first, last = start // stripe_bytes * chunk_bytes, -(-end // stripe_bytes) * chunk_bytes
            if start % chunk_bytes + end - start <= chunk_bytes:
                first, last = first + start % chunk_bytes, first + start % chunk_bytes + end - start
            rows.add(*geometry.whole_groups(first, last))
        return rows

    def note(self, start: int, end: int, lost: Sequence[tuple[int, int]]) -> None:
        """Of these rows of one stripe, just those bytes of the array cannot be told."""
        if not (lost or self.blocks):
            return
        untold = RangeSet(lost)
        for shard in range(self._geometry.data):
            first = self._geometry.array_offset(shard, start)
            self._set(first, first + end - start, untold.within(first, first + end - start))

    def note_written(self, extents: Iterable[Extent]) -> None:
        geometry, chunk_bytes = self._geometry, self._geometry.chunk_bytes
        if not self.blocks:
            return
        for extent in extents:
            for stripe in range(extent.start - extent.start % chunk_bytes, extent.end, chunk_bytes):
                start, end = max(stripe, extent.start), min(stripe + chunk_bytes, extent.end)
                if (shard := geometry.slots_at(start).index(extent.slot)) < geometry.data:
                    first = geometry.array_offset(shard, start)
                    self._set(first, first + end - start, [])

    def note_blank(self, start: int, end: int) -> None:
        """Of whole stripes."""
        self._set(self._geometry.stripe_start(start), self._geometry.stripe_start(end), [])

    def _set(self, start: int, end: int, lost: list[tuple[int, int]]) -> None:
        if self.blocks.within(start, end) == lost:
            return
        self.blocks.discard(start, end)
        for first, last in lost:
            self.blocks.add(first, last)
        if len(self.blocks) > _MOST_RANGES:
            self.blocks = self.blocks.coarsened(_MOST_RANGES // 2)
        self._recorded = None
        self.on_changed.emit()
