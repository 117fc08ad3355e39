"""Samples from a table: the daemon's history, or anyone's times, drives and latencies."""

import re
from abc import abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import chain

from ..dates import CLOCK_ALONE, Dates
from ..errors import AdvisorError, quoted
from ..numbers import Numbers, is_missing
from ..tables import Column, MissingColumnError, Table
from .headings import (
    KINDS,
    MILLISECONDS,
    READ,
    WRITE,
    DriveColumn,
    drive_columns,
    kind_of,
    latency_names,
    names_drives,
    scale_of,
)
from .options import Headings, Options
from .samples import ForeignFileError, Form, Sample, Source, Work, measured
from .tally import MOST_DRIVES

_TIME, _DATE, _HOST, _DRIVE, _LATENCY, _RATE, _SIZE, _THROUGHPUT = range(8)
_READ_LATENCY, _WRITE_LATENCY, _READ_RATE, _WRITE_RATE, _KIND, _UUID, _STATE, _STALLED = range(8, 16)
_HISTORY_HEADINGS = (
    *("uuid", "state", "stalled_seconds", "reads", "read_ms", "read_bytes"),
    *("writes", "write_ms", "write_bytes", "flushes", "flush_ms"),
)
_IDLE = Work(0, 0.0)
_WITH_UNIT = re.compile(rf"(.*\d)\s*({'|'.join(MILLISECONDS)})")
_SMALL_NUMBER = re.compile(r"(\d{1,7})(?:[.,]\d+)?")
_LATEST_TIME = 5e9


def open_table(path: str, head: list[str], rest: Iterator[str], options: Options) -> Source:
    """`head` is as much as a Table reads to find its header, so that it can be tried with other columns."""

    def table_with(columns: Sequence[Column]) -> Table:
        return Table(path, columns, chain(head, rest))

    columns, refusals = _columns(options.headings), []
    for latency in () if options.wide else (_LATENCY, _READ_LATENCY, _WRITE_LATENCY):
        try:
            table = table_with(
                [replace(c, required=True) if at == latency else c for at, c in enumerate(columns)]
            )
        except MissingColumnError as error:
            refusals.append(error)
            continue
        is_history = None not in table.positions[_STATE:] and not options.headings.latency
        return (_History if is_history else _Latencies)(path, table, options)
    try:
        table = table_with(columns[:_DRIVE])
    except MissingColumnError as error:
        raise [*refusals, error][0] from None
    others = [heading for at, heading in enumerate(table.headings) if heading and at not in table.positions]
    if options.wide or (names_drives(others) and not options.headings.drive):
        drives = drive_columns(others)
        latencies = [Column("latency", (), "", drive.heading) for drive in drives]
        return _Wide(path, table_with([*columns[:_DRIVE], *latencies]), options, drives)
    may_be_wide = len(others) > 2 and all(column.find(others) is None for column in columns)
    raise MissingColumnError(
        f"{refusals[0]}{' If each is the latency of a drive, give --wide.' * may_be_wide}"
    )


def _count_from_start(times: Sequence[str]) -> bool:
    """Most are too small for Unix time, and some even for a spreadsheet's days."""
    digits = [len(found[1]) for time in times if (found := _SMALL_NUMBER.fullmatch(time))]
    return 2 * len(digits) > len(times) and min(digits) < 5


def _columns(chosen: Headings) -> list[Column]:
    times = "time", "timestamp", "ts", "datetime", "time utc", "unix time", "epoch", "date", "elapsed"
    drives = "drive", "disk", "device", "dev", "serial", "serial number", "member"
    hosts = "host", "hostname", "host id", "node", "server", "instance", "array", "group"
    loads = {
        "rate": (chosen.rate, ("iops", "tps", "ops", "ios", "operations", "requests", "io rate")),
        "size": (chosen.size, ("io size", "request size", "areq-sz", "avgrq-sz", "size")),
        "throughput": (chosen.throughput, ("throughput", "bandwidth", "bytes", "bytes/s", "kB/s", "MB/s")),
    }
    unnamed = [
        *(latency_names(kind) * (chosen.latency is None) for kind in (READ, WRITE)),
        *(
            [f"{w[0]}/s", f"{w}s", f"{w}s/s", f"{w} iops", f"{w} ops", f"{w[0]} iops"]
            for w in ("read", "write")
        ),
        ["op", "operation", "direction", "rw", "type", "kind"],
        *([heading] for heading in _HISTORY_HEADINGS),
    ]
    return [
        Column("time", times, "--time-column", chosen.time),
        Column("date", ["date"], "", required=False),
        Column("host", hosts, "--host-column", chosen.host, False),
        Column(
            "drive", [d + end for d in drives for end in ("", "id", "name")], "--drive-column", chosen.drive
        ),
        Column("latency", latency_names(), "--latency-column", chosen.latency, False),
        *(Column(what, names, f"--{what}-column", given, False) for what, (given, names) in loads.items()),
        *(Column("latency", names, "--latency-column", required=False) for names in unnamed),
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
        for line, row, ends_the_file in self._table.rows():
            for cells in self._by_drive(row):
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

    def _by_drive(self, row: list[str]) -> Iterable[list[str]]:
        return (row,)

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
    """docs/reference/metrics.md gives the format."""

    form = Form.HISTORY
    tells_writes = True

    def __init__(self, path: str, table: Table, options: Options) -> None:
        super().__init__(path, table, options, (_LATENCY, _STALLED))

    def _sample(self, time: float, cells: Sequence[str]) -> Sample:
        stalled, *figures = [(cell and self._figure(cell)) or 0.0 for cell in cells[_STALLED:]]
        kinds = figures[0:3], figures[3:6], [*figures[6:8], 0.0]
        work = [Work(count, ms, total_bytes / (count or 1)) for count, ms, total_bytes in kinds]
        state = cells[_STATE].lower()
        return Sample(time, cells[_HOST], cells[_DRIVE], work, stalled, uuid=cells[_UUID], state=state)


class _Timed(_Tabular):
    """Anyone's table, with times in any form."""

    form = Form.TABLE

    def __init__(self, path: str, table: Table, options: Options, figures: Iterable[int]) -> None:
        super().__init__(path, table, options, figures)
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

    def _latency(self, cell: str, scale: float | None) -> float | None:
        if cell.endswith(("s", "c")) and (found := _WITH_UNIT.fullmatch(cell.casefold())):
            cell, scale = found[1], MILLISECONDS[found[2]]
        return None if (figure := self._figure(cell)) is None else figure * (scale or 1.0)


class _Latencies(_Timed):
    def __init__(self, path: str, table: Table, options: Options) -> None:
        super().__init__(path, table, options, range(_LATENCY, _KIND))
        by_kind = [at for at in (_READ_LATENCY, _WRITE_LATENCY) if table.heading(at)]
        is_split = len(by_kind) == 2 or not table.heading(_LATENCY)
        self._scales = {at: scale_of(table.heading(at) or "") for at in by_kind * is_split or [_LATENCY]}
        self.in_milliseconds = None not in self._scales.values()
        kinds = {cell.casefold() for cell in table.sample(_KIND)}
        self._has_kind_column = bool(kinds & KINDS.keys()) and not is_split
        self._kind = kind_of(table.heading(_LATENCY) or "")
        self.tells_writes = is_split or self._has_kind_column or self._kind is not None

    def _sample(self, time: float, cells: Sequence[str]) -> Sample:
        rate, size, throughput = (self._figure(cell) if cell else None for cell in cells[_RATE:_READ_LATENCY])
        latencies = {at: self._latency(cells[at], scale) for at, scale in self._scales.items()}
        rates = [self._figure(cell) if cell else None for cell in cells[_READ_RATE:_KIND]]
        if rate is None and None not in rates:
            rate = sum(filter(None, rates))
        if size is None and rate and throughput:
            size = throughput / rate
        is_idle = 0 in (rate, throughput)
        if not is_idle and all(latency is None for latency in latencies.values()):
            raise _UnusableRowError("has no latency")
        work = [] if is_idle else self._work(cells, latencies, rates)
        return Sample(time, cells[_HOST], cells[_DRIVE], work, load=(rate, size or None, throughput))

    def _work(
        self, cells: Sequence[str], latencies: dict[int, float | None], rates: list[float | None]
    ) -> list[Work]:
        if _LATENCY in latencies:
            # Any other kind, such as a flush, is compared apart from both.
            kind = KINDS.get(cells[_KIND].casefold(), WRITE + 1) if self._has_kind_column else self._kind
            return _work_of(kind, latencies[_LATENCY])
        total = 0.0 if None in rates else sum(filter(None, rates))
        shares = [(rate or 0.0) / total if total else 1.0 for rate in rates]
        by_kind = map(latencies.get, (_READ_LATENCY, _WRITE_LATENCY))
        return [
            Work(share, latency) if latency else _IDLE for share, latency in zip(shares, by_kind, strict=True)
        ]


class _Wide(_Timed):
    """A column for each drive, as a dashboard exports it."""

    def __init__(self, path: str, table: Table, options: Options, drives: Sequence[DriveColumn]) -> None:
        super().__init__(path, table, options, figures := range(_DRIVE, _DRIVE + len(drives)))
        if len(drives) < 2:
            raise ForeignFileError(f"{self.name} has no two columns of drives' latencies.")
        if len({drive[1:] for drive in drives}) < len(drives):
            raise AdvisorError(
                f"{self.name} has several columns for one drive. Keep one, or add each one's host."
            )
        self._drives = drives
        self._scales = {drive.heading: scale_of(drive.heading) for drive in drives}
        self._kinds = {drive.heading: drive.kind for drive in drives}
        has_units = any(_WITH_UNIT.fullmatch(cell.casefold()) for cell in table.sample(*figures))
        self.in_milliseconds = has_units or None not in self._scales.values()
        self.tells_writes = None not in self._kinds.values()

    def warnings(self) -> list[str]:
        guess = f"{self.name} has no unit of time, and its columns are taken to be latencies."
        return super().warnings() + [guess] * (not self.in_milliseconds)

    def _by_drive(self, row: list[str]) -> Iterable[list[str]]:
        """A series has gaps wherever its drive was idle."""
        return [
            [row[_TIME], row[_DATE], row[_HOST] or drive.host, drive.drive, cell or "0", drive.heading]
            for drive, cell in zip(self._drives, row[_DRIVE:], strict=True)
        ]

    def _sample(self, time: float, cells: Sequence[str]) -> Sample:
        latency = self._latency(cells[_LATENCY], self._scales[heading := cells[-1]])
        return Sample(time, cells[_HOST], cells[_DRIVE], _work_of(self._kinds[heading], latency))


def _work_of(kind: int | None, latency: float | None) -> list[Work]:
    return [*[_IDLE] * (kind or 0), Work(1, latency)] if latency else []
