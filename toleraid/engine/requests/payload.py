"""The bytes of a write, left in the buffers that they arrived in."""

from __future__ import annotations

from bisect import bisect_right

from toleraid.drives import ZEROS, Kind, Pool


class Payload:
    """Zeros, until something is added. Each whole sector of the array starts on a page."""

    __slots__ = ("zeroing", "_pool", "_views", "_starts")

    def __init__(self, pool: Pool, zeroing: Kind = Kind.ZERO) -> None:
        self.zeroing = zeroing
        """ZERO if those zeros must take up space, and UNMAP if they need not."""
        self._pool = pool
        self._views: list[memoryview] = []
        self._starts = [0]

    @property
    def is_zeros(self) -> bool:
        return not self._views

    def add(self, view: memoryview) -> None:
        self._views.append(view)
        self._starts.append(self._starts[-1] + len(view))

    def views(self, at: int, length: int) -> list[memoryview]:
        """Of what was added."""
        views, index = [], bisect_right(self._starts, at) - 1
        skip = at - self._starts[index]
        while length:
            views.append(view := self._views[index][skip : skip + length])
            length, index, skip = length - len(view), index + 1, 0
        return views

    def part(self, at: int, length: int) -> Payload:
        part = Payload(self._pool, self.zeroing)
        if self._views:
            for view in self.views(at, length):
                part.add(view)
        return part

    def cut(self, at: int, length: int) -> memoryview:
        """At most a chunk. It is copied only if it arrived in several buffers."""
        views, starts = self._views, self._starts
        if not views:
            return ZEROS[:length]
        index = bisect_right(starts, at) - 1 if len(views) > 1 else 0
        skip = at - starts[index]
        if at + length <= starts[index + 1]:
            return views[index][skip : skip + length]
        joined, filled = self._pool.take(length), 0
        while filled < length:
            part = views[index][skip : skip + length - filled]
            joined[filled : filled + len(part)] = part
            filled, index, skip = filled + len(part), index + 1, 0
        return joined
