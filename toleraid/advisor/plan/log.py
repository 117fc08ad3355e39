"""Reads a log of failures. A *unit* is whatever fails in it: a drive, or a node."""

import re
import unicodedata
from collections import Counter, defaultdict
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import cache
from typing import NamedTuple

from ..dates import CLOCK_ALONE, DAY_SECONDS, Dates
from ..errors import AdvisorError, MisuseError, quoted
from ..numbers import NO, YES, Numbers, is_missing
from ..spellings import DateOrder
from ..tables import Column, Row, Table, name_key

MOST_FAILURES = 1_000_000

_START, _END, _UNIT, _DOMAIN, _SYSTEM, _HOST, _FLEET_SIZE, _CLOCK, _START_DAY, _END_DAY, _FAILED = range(11)
_STARTS = (
    "start,start time,started,started at,prob started,begin,down at,down since,failed at,failure time,"
    "start date,down,from,timestamp,datetime,date,time"
)
_ENDS = (
    "end,end time,ended,ended at,prob fixed,fixed,fixed at,up at,repaired,repaired at,restored,recovered,"
    "recovered at,end date,stop,up,until,to"
)
_HOSTS = "nodenumz,nodenum,node,node id,node name,host,hostname,machine,server"
_UNITS = "unit,serial number,serial,drive,drive id,disk,disk id,device," + _HOSTS
_DOMAINS = "domain,failure domain,rack,rack id,shelf,enclosure,controller"
_SYSTEMS = "system,cluster,cell"
_WHOLE_NUMBER = re.compile(r"(\d+)[.,]0+")
_SPREADSHEET_ERROR = re.compile(r"#[A-Z/0]+[!?]")
_SYSTEMS_SHOWN = 30
_EARLIEST, _LATEST = (datetime(year, 1, 1, tzinfo=UTC).timestamp() for year in (1971, 2099))


@dataclass(frozen=True)
class LogOptions:
    start_column: str | None = None
    end_column: str | None = None
    unit_column: str | None = None
    domain_column: str | None = None
    system_column: str | None = None
    system: str | None = None
    date_order: DateOrder | None = None


class Unit(NamedTuple):
    """Every host has an sda and every shelf a slot 1, so a name alone may not tell units apart."""

    name: str
    host: str = ""
    domain: str = ""


class Failure(NamedTuple):
    start: float
    end: float | None
    unit: Unit


@dataclass(frozen=True)
class FailureLog:
    name: str
    failures: list[Failure]
    """Of one system, in order of their start."""
    system: str | None
    systems: dict[str, int]
    """The failures of each, most first."""
    domain_heading: str | None
    stated_units: int | None
    """The size of the system, if a column gives it."""
    skipped_rows: int
    warnings: list[str]


def read_log(path: str, options: LogOptions) -> FailureLog:
    table = Table(path, _columns(options))
    flags = {_label_key(cell) for cell in table.sample(_FAILED) if not is_missing(cell)}
    # Only plain flags, unlike `afr`: here other words may say what failed, or how the unit is now.
    if flags & NO and flags <= NO | YES:
        raise AdvisorError(
            f"{table.name} lists healthy units too, by its column {quoted(table.heading(_FAILED) or '')}, "
            "and every row would count as a failure. Keep only the rows of failures."
        )
    reader = _RowReader(table, options.date_order)
    by_system: dict[str, list[Failure]] = defaultdict(list)
    fleet_sizes: dict[str, set[str]] = defaultdict(set)
    for count, row in enumerate(table.rows()):
        if count == MOST_FAILURES:
            raise AdvisorError(f"{table.name} has over {MOST_FAILURES:,} failures. Give a shorter period.")
        try:
            failure, label = reader.read(row), reader.label(_SYSTEM, row.cells[_SYSTEM])
        except ValueError as error:
            table.skipped.add(row.line, str(error))
        else:
            by_system[label].append(failure)
            fleet_sizes[label].add(row.cells[_FLEET_SIZE])

    systems = Counter({system: len(failures) for system, failures in by_system.items()})
    warnings = table.skipped.warnings()
    if table.skipped.count > systems.total():
        raise AdvisorError(
            f"{warnings[0]} That is most of it. Times must be dates or Unix times; "
            "--start-column, --end-column and --unit-column name other columns."
        )
    if not systems:
        raise AdvisorError(f"{table.name} lists no failures.")
    ranked = dict(systems.most_common()) if _SYSTEM in reader.headings else {}
    system = _choose_system(table.name, ranked, options.system)
    return FailureLog(
        name=table.name,
        failures=sorted(by_system[system or ""], key=lambda failure: failure.start),
        system=system,
        systems=ranked,
        domain_heading=reader.headings.get(_DOMAIN),
        stated_units=_agreed_number(fleet_sizes[system or ""]),
        skipped_rows=table.skipped.count,
        warnings=warnings,
    )


def _columns(options: LogOptions) -> list[Column]:
    return [
        Column("start time", _STARTS.split(","), "--start-column", options.start_column),
        Column("end time", _ENDS.split(","), "--end-column", options.end_column, required=False),
        Column("drive or node", _UNITS.split(","), "--unit-column", options.unit_column),
        Column("domain", _DOMAINS.split(","), "--domain-column", options.domain_column, required=False),
        Column("system", _SYSTEMS.split(","), "--system-column", options.system_column, required=False),
        Column("host", _HOSTS.split(",") if options.unit_column is None else [], "", required=False),
        Column("fleet size", ["nodes", "units", "fleet size"], "", required=False),
        Column("time of day", ["time"], "", required=False),
        Column("start date", ["start date", "date"], "", required=False),
        Column("end date", ["end date"], "", required=False),
        Column("failed", ["failure", "failed"], "", required=False),
    ]


class _RowReader:
    def __init__(self, table: Table, order: DateOrder | None) -> None:
        self._table = table
        self._dates = Dates(order)
        self._dates.learn(table.preview(_START, _END, _START_DAY, _END_DAY))
        self._start_is_day = name_key(table.heading(_START) or "") == "date" and bool(table.heading(_CLOCK))
        self._spellings: dict[tuple[int, str], str] = {}
        self.label = cache(self._label)
        self.headings = {
            column: table.heading(column)
            for column in (_UNIT, _DOMAIN, _SYSTEM)
            if column == _UNIT or not all(map(is_missing, table.sample(column)))
        }
        """Of the columns that every row must fill. One that nobody fills is as good as absent."""

    def read(self, row: Row) -> Failure:
        """Raises ValueError with what is wrong."""
        cells = row.cells
        time, day = (_CLOCK, _START) if self._start_is_day else (_START, _START_DAY)
        start = self._time(_dated(cells[time], cells[day], surely_clock=self._start_is_day), row)
        end = self._time(_dated(cells[_END], cells[_END_DAY] or cells[_START_DAY]), row)
        if start is None:
            raise ValueError("has no start time")
        if end is not None and end < start and not cells[_END_DAY] and CLOCK_ALONE.fullmatch(cells[_END]):
            end += DAY_SECONDS  # It ran past midnight.
        if end is not None and end < start:
            raise ValueError("ends before it starts")
        return Failure(start, end, Unit(*(self.label(at, cells[at]) for at in (_UNIT, _HOST, _DOMAIN))))

    def _label(self, column: int, cell: str) -> str:
        """As it was first spelled."""
        if column != _HOST and column not in self.headings:
            return ""
        if is_missing(cell) or _SPREADSHEET_ERROR.fullmatch(cell):
            if heading := self.headings.get(column):
                raise ValueError(f"has no {quoted(heading)}")
            return ""
        return self._spellings.setdefault((column, _label_key(cell)), _tidied(cell))

    def _time(self, cell: str, row: Row) -> float | None:
        try:
            time = self._dates.read(cell)
        except ValueError:
            raise ValueError(f"has {quoted(cell)} for a time") from None
        except AdvisorError as error:
            raise AdvisorError(f"{self._table.name}, line {row.line}: {error}") from None
        # Databases write 1970 or 9999 for "unknown", which would stretch the log's period.
        return time if time is not None and _EARLIEST <= time < _LATEST else None


def _dated(time: str, day: str, *, surely_clock: bool = False) -> str:
    """Puts the day before a time that has none. Unless the headings say so, only a plain clock is such."""
    return f"{day} {time}" if surely_clock or (day and CLOCK_ALONE.fullmatch(time)) else time


def _tidied(label: str) -> str:
    """A data frame turns a column of numbers into 7.0 and the like once one of them is missing."""
    label = unicodedata.normalize("NFKC", label)
    return whole[1] if (whole := _WHOLE_NUMBER.fullmatch(label)) else label


def _label_key(label: str) -> str:
    """Logs are often typed by hand. Punctuation within a name counts, since 1-11 is not 11-1."""
    return _tidied(label).casefold().rstrip(".")


def _choose_system(name: str, systems: dict[str, int], wanted: str | None) -> str | None:
    if wanted is None:
        return next(iter(systems), None)
    for system in systems:
        if _label_key(system) == _label_key(wanted):
            return system
    if not systems:
        raise MisuseError(f"--system: {name} has no system column. Name one with --system-column.")
    known = ", ".join(map(quoted, list(systems)[:_SYSTEMS_SHOWN])) + ", ..." * (len(systems) > _SYSTEMS_SHOWN)
    raise MisuseError(f"--system: {name} has no usable row of system {quoted(wanted)}. It has {known}.")


def _agreed_number(cells: set[str]) -> int | None:
    try:
        numbers = {Numbers(cells).whole(cell) for cell in cells} - {None}
    except (ValueError, AdvisorError):
        return None
    return numbers.pop() if len(numbers) == 1 else None
