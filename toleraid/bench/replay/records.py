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
    ALIBABA = "alibaba"
    TENCENT = "tencent"
    TABLE = "table"


class TimeUnit(StrEnum):
    S = "s"
    MS = "ms"
    US = "us"
    FILETIME = "100ns"
    NS = "ns"


class SizeUnit(StrEnum):
    BYTES = "bytes"
    SECTORS = "sectors"


class Units(NamedTuple):
    """Of a table's columns. None where nothing has said."""

    time: TimeUnit | None = None
    offset: SizeUnit | None = None
    length: SizeUnit | None = None

    def before(self, other: "Units") -> "Units":
        return Units(self.time or other.time, self.offset or other.offset, self.length or other.length)


class Event(StrEnum):
    """The blkparse actions that can stand for a request, best first."""

    QUEUED = "Q"
    ISSUED = "D"
    COMPLETED = "C"


UNSTATED = Units()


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
