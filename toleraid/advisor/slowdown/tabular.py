"""Samples from a table: the daemon's history, or anyone's times, drives and latencies."""

import re
from abc import abstractmethod
from collections.abc import Iterable, Iterator, Sequence

from ..dates import CLOCK_ALONE, Dates
from ..errors import quoted
from ..numbers import Numbers, is_missing
from ..tables import Column, Table, name_key
from .options import Headings, Options
from .samples import ForeignFileError, Form, Sample, Source, Work, measured
from .tally import MOST_DRIVES

_TIME, _DRIVE, _LATENCY, _HOST, _RATE, _SIZE, _THROUGHPUT, _DATE, _UUID, _STATE, _STALLED = range(11)
_HISTORY_HEADINGS = (
    *("uuid", "state", "stalled_seconds", "reads", "read_ms", "read_bytes"),
    *("writes", "write_ms", "write_bytes", "flushes", "flush_ms"),
)
_LATENCY_NAMES = "latency", "await", "avg latency", "mean latency", "average latency", "lat", "response time"
_MILLISECONDS = {
    **dict.fromkeys(("ms", "msec", "millis", "milliseconds"), 1.0),
    **dict.fromkeys(("us", "μs", "usec", "micros", "microseconds"), 1e-3),
    **dict.fromkeys(("ns", "nsec", "nanoseconds"), 1e-6),
    **dict.fromkeys(("s", "sec", "seconds"), 1e3),
}
_UNIT = re.compile(r"(?:.*[\W_]|latency|await|lat)([^\W_]+)\W*")
_WITH_UNIT = re.compile(rf"(.*\d)\s*({'|'.join(_MILLISECONDS)})")
_SMALL_NUMBER = re.compile(r"(\d{1,7})(?:[.,]\d+)?")
_LATEST_TIME = 5e9


def open_table(path: str, lines: Iterable[str], options: Options) -> Source:
    table = Table(path, _columns(options.headings), lines)
    is_history = None not in table.positions[_STATE:] and not options.headings.latency
    return (_History if is_history else _Latencies)(path, table, options)


def _count_from_start(times: Sequence[str]) -> bool:
    """Most are too small for Unix time, and some even for a spreadsheet's days."""
    digits = [len(found[1]) for time in times if (found := _SMALL_NUMBER.fullmatch(time))]
    return 2 * len(digits) > len(times) and min(digits) < 5


def _columns(chosen: Headings) -> list[Column]:
    times = "time", "timestamp", "ts", "datetime", "time utc", "unix time", "epoch", "date", "elapsed"
    drives = "drive", "disk", "device", "dev", "serial", "serial number", "member"
    latencies = [name + unit for name in _LATENCY_NAMES for unit in ("", *_MILLISECONDS)]
    optional = {
        "host": (
            chosen.host,
            ("host", "hostname", "host id", "node", "server", "instance", "array", "group"),
        ),
        "rate": (chosen.rate, ("iops", "tps", "ops", "ios", "operations", "requests", "io rate")),
        "size": (chosen.size, ("io size", "request size", "areq-sz", "avgrq-sz", "size")),
        "throughput": (chosen.throughput, ("throughput", "bandwidth", "bytes", "bytes/s", "kB/s", "MB/s")),
    }
    return [
        Column("time", times, "--time-column", chosen.time),
        Column(
            "drive", [d + end for d in drives for end in ("", "id", "name")], "--drive-column", chosen.drive
        ),
        Column("latency", latencies, "--latency-column", chosen.latency),
        *(Column(what, names, f"--{what}-column", given, False) for what, (given, names) in optional.items()),
        *(Column(heading, [heading], "", required=False) for heading in ("date", *_HISTORY_HEADINGS)),
    ]


class _Tabular(Source):
    def __init__(self, path: str, table: Table, options: Options, figures: Iterable[int]) -> None:
        super().__init__(path)
        self._table = table
        self._numbers = Numbers(table.sample(*figures), options.decimal, table.separator)

    def date_cells(self) -> Iterator[str]:
        return self._table.preview(_TIME)

    def samples(self, dates: Dates) -> Iterator[Sample]:
        skipped, used = self._table.skipped, False
        unread: dict[tuple[str, str], float] = {}
        for line, cells, ends_the_file in self._table.rows():
            time = None
            try:
                if ends_the_file and self.form is Form.HISTORY:
                    raise _UnusableRowError("is cut short")
                if is_missing(cells[_DRIVE]):
                    raise _UnusableRowError("names no drive")
                yield self._sample(time := self._time(cells, dates), cells)
                used = True
            except _UnusableRowError as error:
                skipped.add(line, str(error))
                if time is not None and self.form is Form.TABLE and len(unread) < MOST_DRIVES:
                    unread[cells[_HOST], cells[_DRIVE]] = time
        if not used:
            raise ForeignFileError(" ".join([f"{self.name} has no usable rows.", *skipped.warnings()]))
        # A drive that never gives a figure may be the sickest, so it must not vanish from the report.
        for (host, drive), seen_at in unread.items():
            yield Sample(seen_at, host, drive, (), state="without a usable row")

    def warnings(self) -> list[str]:
        return self._table.skipped.warnings()

    @abstractmethod
    def _sample(self, time: float, cells: Sequence[str]) -> Sample: ...

    def _time(self, cells: Sequence[str], dates: Dates) -> float:
        try:
            time = self._read_time(cells, dates)
        except ValueError:
            time = None
        if time is None or not 0 <= time < _LATEST_TIME:
            raise _UnusableRowError(f"has {quoted(cells[_TIME])} for a time")
        return time

    def _read_time(self, cells: Sequence[str], dates: Dates) -> float | None:
        return dates.read(cells[_TIME])

    def _figure(self, cell: str) -> float | None:
        try:
            figure = self._numbers.read(cell)
            return None if figure is None else measured(figure)
        except ValueError:
            raise _UnusableRowError(f"has {quoted(cell)} for a measurement") from None


class _UnusableRowError(Exception):
    """The message completes "line 7 ..."."""


class _History(_Tabular):
    """docs/metrics.md gives the format."""

    form = Form.HISTORY

    def __init__(self, path: str, table: Table, options: Options) -> None:
        super().__init__(path, table, options, (_LATENCY, _STALLED))

    def _sample(self, time: float, cells: Sequence[str]) -> Sample:
        stalled, *figures = [(cell and self._figure(cell)) or 0.0 for cell in cells[_STALLED:]]
        kinds = figures[0:3], figures[3:6], [*figures[6:8], 0.0]
        work = [Work(count, ms, total_bytes / (count or 1)) for count, ms, total_bytes in kinds]
        state = cells[_STATE].lower()
        return Sample(time, cells[_HOST], cells[_DRIVE], work, stalled, uuid=cells[_UUID], state=state)


class _Latencies(_Tabular):
    form = Form.TABLE

    def __init__(self, path: str, table: Table, options: Options) -> None:
        super().__init__(path, table, options, (_LATENCY, _RATE, _SIZE, _THROUGHPUT))
        unit = _UNIT.fullmatch((table.heading(_LATENCY) or "").casefold())
        scale = _MILLISECONDS.get(name_key(unit[1])) if unit else None
        self.in_milliseconds, self._scale = scale is not None, scale or 1.0
        times = table.sample(_TIME)
        self._has_date_apart = bool(table.heading(_DATE)) and any(map(CLOCK_ALONE.fullmatch, times))
        self.dated = not _count_from_start(times)

    def date_cells(self) -> Iterator[str]:
        return self._table.preview(_DATE if self._has_date_apart else _TIME)

    def warnings(self) -> list[str]:
        guess = f"{self.name} has no dates, so its times are taken as seconds from its start."
        return super().warnings() + [guess] * (not self.dated)

    def _read_time(self, cells: Sequence[str], dates: Dates) -> float | None:
        if not self.dated:
            return self._figure(cells[_TIME])
        return dates.read(f"{cells[_DATE]} {cells[_TIME]}" if self._has_date_apart else cells[_TIME])

    def _latency(self, cell: str) -> float | None:
        scale = self._scale
        if cell.endswith(("s", "c")) and (found := _WITH_UNIT.fullmatch(cell.casefold())):
            cell, scale = found[1], _MILLISECONDS[found[2]]
        return None if (figure := self._figure(cell)) is None else figure * scale

    def _sample(self, time: float, cells: Sequence[str]) -> Sample:
        rate, size, throughput = (self._figure(cell) if cell else None for cell in cells[_RATE:_DATE])
        latency = self._latency(cells[_LATENCY])
        if size is None and rate and throughput:
            size = throughput / rate
        is_idle = 0 in (latency, rate, throughput)
        if latency is None and not is_idle:
            raise _UnusableRowError("has no latency")
        work = [Work(1, latency)] if latency and not is_idle else []
        return Sample(time, cells[_HOST], cells[_DRIVE], work, load=(rate, size or None, throughput))
