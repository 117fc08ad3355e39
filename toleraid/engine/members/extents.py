"""New contents for rows, and the members that are to take them."""

from __future__ import annotations

from toleraid.drives import Kind, Pool

from .member import Member


class Extent:
    """New contents for some rows of one slot."""

    __slots__ = ("slot", "start", "length", "kind", "data")

    def __init__(self, slot: int, start: int, length: int, kind: Kind, data: memoryview | None) -> None:
        self.slot = slot
        self.start = start
        self.length = length
        self.kind = kind
        """WRITE or DURABLE_WRITE with data, else UNMAP or ZERO."""
        self.data = data

    @property
    def end(self) -> int:
        return self.start + self.length

    def cut(self, start: int, end: int) -> Extent:
        data = self.data and self.data[start - self.start : end - self.start]
        return Extent(self.slot, start, end - start, self.kind, data)


Placed = tuple[Member, Extent]


def aligned_copy(pool: Pool, data: bytes | memoryview) -> memoryview:
    buffer = pool.take(len(data))
    buffer[:] = data
    return buffer
