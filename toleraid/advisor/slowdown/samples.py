"""What every kind of log is reduced to."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from enum import StrEnum
from typing import NamedTuple

from toleraid.textfiles import display_name

from ..dates import Dates
from ..errors import AdvisorError

LARGEST_FIGURE = 1e18
"""Anything above is a counter that wrapped, or junk, and would overflow the sums."""


class Form(StrEnum):
    HISTORY = "history"
    IOSTAT = "iostat"
    TABLE = "table"


class Work(NamedTuple):
    """Operations of one kind. A table does not count them, so each of its rows stands for one."""

    operations: float
    latency: float
    """Their mean, in milliseconds unless a table does not tell."""
    size_bytes: float = 0.0


class Sample(NamedTuple):
    time: float
    host: str
    drive: str
    work: Sequence[Work]
    """Reads, writes and flushes, as far as the log tells them apart. Empty for an idle drive."""
    stalled_seconds: float = 0.0
    load: Sequence[float | None] = ()
    """A table's rate, size and throughput, in its own units."""
    uuid: str = ""
    state: str = "active"


class ForeignFileError(AdvisorError):
    """It is no log of latencies, which in a folder is no reason to stop."""


class Source(ABC):
    """One file. Its methods raise AdvisorError or TextFileError."""

    form: Form
    dated = True
    """False if its times only count from its start."""
    in_milliseconds = True
    tells_writes = False
    """From reads. Otherwise the first work of a sample is both."""

    def __init__(self, path: str) -> None:
        self.path = path
        self.name = display_name(path)

    @abstractmethod
    def date_cells(self) -> Iterator[str]:
        """For `Dates.learn`. It uses up no pipe."""

    @abstractmethod
    def samples(self, dates: Dates) -> Iterator[Sample]: ...

    @abstractmethod
    def warnings(self) -> list[str]:
        """Once the samples are read."""


def measured(figure: float) -> float:
    """Raises ValueError for what no drive can have measured, NaN included."""
    if not 0 <= figure < LARGEST_FIGURE:
        raise ValueError(figure)
    return figure
