"""What the user asked for. The command line imports this without the extra."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum

from ..spellings import DateOrder, DecimalMark


class GroupBy(StrEnum):
    HOST = "host"
    FILE = "file"
    NONE = "none"


@dataclass(frozen=True)
class Headings:
    """Of a table's columns. None finds one by its usual names."""

    time: str | None = None
    drive: str | None = None
    latency: str | None = None
    host: str | None = None
    rate: str | None = None
    size: str | None = None
    throughput: str | None = None


@dataclass(frozen=True)
class Options:
    window_seconds: float = 3600.0
    threshold: float = 2.0
    drives: Sequence[str] = ()
    exclude: Sequence[str] = ()
    group_by: GroupBy = GroupBy.HOST
    interval_seconds: float | None = None
    keep_first_report: bool = False
    wide: bool = False
    headings: Headings = Headings()
    date_order: DateOrder | None = None
    decimal: DecimalMark | None = None
