"""What every format's parser produces."""

from collections.abc import Sequence
from enum import StrEnum
from typing import NamedTuple, Protocol

SECTOR_BYTES = 512
SECOND_NS = 1_000_000_000

READ, WRITE, FLUSH, TRIM = KINDS = "read", "write", "flush", "trim"


class Format(StrEnum):
    MSR = "msr"
    SYSTOR = "systor"
    BLKPARSE = "blkparse"
    FIO = "fio"


class Event(StrEnum):
    """The blkparse actions that can stand for a request, best first."""

    QUEUED = "Q"
    ISSUED = "D"
    COMPLETED = "C"


class Record(NamedTuple):
    time_ns: int
    """On the trace's own clock."""
    device: str
    kind: str
    offset: int
    length: int
    fua: bool = False
    offset_rounded: bool = False
    time_rounded: bool = False


class Parser(Protocol):
    format: Format

    def parse(self, line: str) -> Sequence[Record]:
        """Nothing for a line that belongs in the format but is no request. Raises ValueError for junk."""


class AmbiguousError(Exception):
    """Going on would take a guess. The message is a sentence that says how to settle it."""
