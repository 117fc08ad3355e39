from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator


class RangeSet:
    """Disjoint half-open ranges, in order."""

    def __init__(self, ranges: Iterable[tuple[int, int]] = ()) -> None:
        self._edges: list[int] = []
        """Each start, then its end. So a point with an odd number of edges up to it is inside."""
        for start, end in ranges:
            self.add(start, end)

    def __len__(self) -> int:
        return len(self._edges) // 2

    def __iter__(self) -> Iterator[tuple[int, int]]:
        return zip(self._edges[::2], self._edges[1::2], strict=True)

    def copy(self) -> "RangeSet":
        same = RangeSet()
        same._edges = self._edges.copy()
        return same

    def first(self) -> tuple[int, int]:
        return self._edges[0], self._edges[1]

    @property
    def total(self) -> int:
        return sum(self._edges[1::2]) - sum(self._edges[::2])

    def overlaps(self, start: int, end: int) -> bool:
        if not (edges := self._edges):
            return False
        after = bisect_right(edges, start)
        return after % 2 == 1 or (after < len(edges) and edges[after] < end)

    def covers(self, start: int, end: int) -> bool:
        after = bisect_right(self._edges, start)
        return after % 2 == 1 and end <= self._edges[after]

    def within(self, start: int, end: int) -> list[tuple[int, int]]:
        return self._parts(start, end, 1)

    def gaps(self, start: int, end: int) -> list[tuple[int, int]]:
        """The parts of this range that are not in the set."""
        return self._parts(start, end, 0)

    def _parts(self, start: int, end: int, parity: int) -> list[tuple[int, int]]:
        if start >= end:
            return []
        first = bisect_right(self._edges, start)
        cuts = [start, *self._edges[first : bisect_left(self._edges, end)], end]
        return [(cuts[at], cuts[at + 1]) for at in range((first + parity) % 2, len(cuts) - 1, 2)]

    def narrowest_gaps(self) -> list[tuple[int, int]]:
        """Those between its ranges, narrowest first."""
        return sorted(zip(self._edges[1:-1:2], self._edges[2::2], strict=True), key=_width)

    def coarsened(self, most: int) -> "RangeSet":
        """A copy with that many ranges at most, in which the nearest are joined."""
        joined, edges = RangeSet(), self._edges
        kept = sorted(self.narrowest_gaps()[max(0, len(self) - most) :])
        joined._edges = [*edges[:1], *[edge for gap in kept for edge in gap], *edges[-1:]]
        return joined

    def add(self, start: int, end: int) -> None:
        self._paint(start, end, 0)

    def discard(self, start: int, end: int) -> None:
        self._paint(start, end, 1)

    def _paint(self, start: int, end: int, parity: int) -> None:
        """An end of the range becomes an edge only where what lies beyond it is of the other colour."""
        if start < end:
            first, last = bisect_left(self._edges, start), bisect_right(self._edges, end)
            self._edges[first:last] = [start] * (first % 2 == parity) + [end] * (last % 2 == parity)


def _width(gap: tuple[int, int]) -> int:
    return gap[1] - gap[0]
