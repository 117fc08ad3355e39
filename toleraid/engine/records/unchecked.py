"""The rows of an adopted array whose parity is still as md left it, until the check has passed them.

A healthy md array never reads its parity, so that may be wrong without anybody having noticed.
"""

from toleraid.ondisk import Superblock


class Unchecked:
    def __init__(self, found: Superblock) -> None:
        self.start, self.end = found.unchecked
        self.for_superblock = found.unchecked
        """Trails the check, by what may not be durable yet."""

    @property
    def pending(self) -> bool:
        return self.for_superblock[0] < self.for_superblock[1]

    def touch(self, start: int, end: int) -> bool:
        return start < self.end and self.start < end and self.start < self.end
