"""The bytes of a write, left in the buffers that they arrived in."""

from bisect import bisect_right

from toleraid.drives import ZEROS, Pool


class Payload:
    """Zeros, until something is added."""

    __slots__ = ("_pool", "_views", "_starts")

    def __init__(self, pool: Pool) -> None:
        self._pool = pool
        self._views: list[memoryview] = []
        self._starts = [0]

    @property
    def is_zeros(self) -> bool:
        return not self._views

    def add(self, view: memoryview) -> None:
        self._views.append(view)
        self._starts.append(self._starts[-1] + len(view))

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
