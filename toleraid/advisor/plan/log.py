"""Reads a log of failures. A *unit* is whatever fails in it: a drive, or a node."""

import re
from collections import Counter, defaultdict
from dataclasses import dataclass
from typing import NamedTuple

from ..dates import Dates
from ..errors import AdvisorError, MisuseError, quoted
from ..numbers import Numbers, is_missing
from ..spellings import DateOrder
from ..tables import Column, Row, Table, name_key

MOST_FAILURES = 1_000_000

_START, _END, _UNIT, _DOMAIN, _SYSTEM, _HOST, _FLEET_SIZE, _CLOCK = range(8)
_STARTS = (
    "start,start time,started,started at,prob started,begin,down at,down since,failed at,failure time,"
    "down,from,timestamp,datetime,date,time"
)
_ENDS = (
    "end,end time,ended,ended at,prob fixed,fixed,fixed at,up at,repaired,repaired at,restored,recovered,"
    "recovered at,stop,up,until,to"
)
_HOSTS = "nodenumz,nodenum,node,node id,node name,host,hostname,machine,server"
_UNITS = "unit,serial number,serial,drive,drive id,disk,disk id,device," + _HOSTS
_DOMAINS = "domain,failure domain,rack,rack id,shelf,enclosure,controller"
_SYSTEMS = "system,cluster,cell"
_WHOLE_NUMBER = re.compile(r"(\d+)[.,]0+")
_SYSTEMS_SHOWN = 30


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
    reader = _RowReader(table, options.date_order)
    by_system: dict[str, list[Failure]] = defaultdict(list)
    fleet_sizes: dict[str, set[str]] = defaultdict(set)
    for count, row in enumerate(table.rows()):
        if count == MOST_FAILURES:
            raise AdvisorError(f"{table.name} has over {MOST_FAILURES:,} failures. Give a shorter period.")
        try:
            failure = reader.read(row)
        except ValueError as error:
            table.skipped.add(row.line, str(error))
        else:
            by_system[label := _label(row.cells[_SYSTEM])].append(failure)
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
    ranked = dict(systems.most_common()) if table.heading(_SYSTEM) else {}
    system = _choose_system(table.name, ranked, options.system)
    return FailureLog(
        name=table.name,
        failures=sorted(by_system[system or ""], key=lambda failure: failure.start),
        system=system,
        systems=ranked,
        domain_heading=table.heading(_DOMAIN),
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
    ]


class _RowReader:
    def __init__(self, table: Table, order: DateOrder | None) -> None:
        self._table = table
        self._dates = Dates(order)
        self._dates.learn(table.preview(_START, _END))
        self._clock_apart = name_key(table.heading(_START) or "") == "date" and table.heading(_CLOCK)
        self._units: dict[tuple[str, str, str], Unit] = {}

    def read(self, row: Row) -> Failure:
        """Raises ValueError with what is wrong."""
        cells = row.cells
        start = self._time(f"{cells[_START]} {cells[_CLOCK]}" if self._clock_apart else cells[_START], row)
        end = self._time(cells[_END], row)
        if start is None:
            raise ValueError("has no start time")
        if end is not None and end < start:
            raise ValueError("ends before it starts")
        key = cells[_UNIT], cells[_HOST], cells[_DOMAIN]
        if key not in self._units:
            for column in _UNIT, _DOMAIN:
                if (heading := self._table.heading(column)) and is_missing(cells[column]):
                    raise ValueError(f"has no {quoted(heading)}")
            self._units[key] = Unit(*map(_label, key))
        return Failure(start, end, self._units[key])

    def _time(self, cell: str, row: Row) -> float | None:
        try:
            return self._dates.read(cell)
        except ValueError:
            raise ValueError(f"has {quoted(cell)} for a time") from None
        except AdvisorError as error:
            raise AdvisorError(f"{self._table.name}, line {row.line}: {error}") from None


def _label(cell: str) -> str:
    """A data frame turns a column of numbers into 7.0 and the like once one of them is missing."""
    return whole[1] if (whole := _WHOLE_NUMBER.fullmatch(cell)) else cell


def _choose_system(name: str, systems: dict[str, int], wanted: str | None) -> str | None:
    if wanted is None or wanted in systems:
        return wanted if wanted is not None else next(iter(systems), None)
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
