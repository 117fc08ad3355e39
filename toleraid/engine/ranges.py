from collections.abc import Iterator


class RangeSet:
    """A few disjoint half-open ranges, in order."""

    def __init__(self) -> None:
        self._ranges: list[tuple[int, int]] = []

    def __len__(self) -> int:
        return len(self._ranges)

    def __iter__(self) -> Iterator[tuple[int, int]]:
        return iter(self._ranges)

    @property
    def total(self) -> int:
        return sum(end - start for start, end in self._ranges)

    def overlaps(self, start: int, end: int) -> bool:
        return any(a < end and start < b for a, b in self._ranges)

    def add(self, start: int, end: int) -> None:
        apart = [(a, b) for a, b in self._ranges if b < start or end < a]
        joined = [(start, end), *((a, b) for a, b in self._ranges if start <= b and a <= end)]
        self._ranges = sorted([*apart, (min(a for a, _ in joined), max(b for _, b in joined))])

    def discard(self, start: int, end: int) -> None:
        pieces = (piece for a, b in self._ranges for piece in ((a, min(b, start)), (max(a, end), b)))
        self._ranges = [(a, b) for a, b in pieces if a < b]
