"""What the server needs from the storage it serves."""

from collections.abc import Callable, Sequence
from typing import Protocol


class Export(Protocol):
    """Each `done` runs exactly once, possibly before the call returns, with 0 or an errno.

    The server has checked that the range is inside the export and not empty, and that a
    read-only export is not being changed. Offsets and lengths need not be aligned.
    """

    @property
    def size_bytes(self) -> int:
        """It may grow."""

    @property
    def read_only(self) -> bool: ...

    def read(self, offset: int, length: int, done: Callable[[int, Sequence[memoryview]], None]) -> None:
        """On success the views, in order, tile the range. They are sent as they are, perhaps much later."""

    def allocation(self, offset: int, length: int, most: int) -> Sequence[tuple[int, bool]]:
        """From 1 to `most` extents that begin the range: each one's length, and whether it is blank."""

    def write(self, offset: int, payload: memoryview, fua: bool, done: Callable[[int], None]) -> None:
        """`payload` is a whole pool buffer, which the server never touches again."""

    def zero(self, offset: int, length: int, fua: bool, may_unmap: bool, done: Callable[[int], None]) -> None:
        """Afterwards the range reads as zeroes. It may be up to 4 GiB long."""

    def trim(self, offset: int, length: int, fua: bool, done: Callable[[int], None]) -> None:
        """A hint that the range is no longer needed. It may be up to 4 GiB long."""

    def flush(self, done: Callable[[int], None]) -> None:
        """Makes durable every change answered so far, whichever connection made it."""
