"""Reads a log of failures. A *unit* is whatever fails in it: a drive, or a node."""

import re
import sys
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import cache

from ..dates import CLOCK_ALONE, DAY_SECONDS, Dates
from ..errors import AdvisorError, MisuseError, listed, quoted
from ..numbers import Numbers, is_missing
from ..spellings import DateOrder
from ..tables import Column, Row, Table, name_key
from .events import Entry, Failure, Unit, find_failures, find_state_column

MOST_ROWS = 2_000_000  # A million failures, and their recoveries.

_START, _END, _UNIT, _DOMAIN, _SYSTEM, _HOST, _FLEET_SIZE, _CLOCK, _START_DAY, _END_DAY, _STATE = range(11)
_STARTS = (
    "start,start time,started,started at,prob started,begin,down at,down since,failed at,failure time,"
    "start date,down,from,timestamp,datetime,date,time,starts at,event time"
)
_ENDS = (
    "end,end time,ended,ended at,prob fixed,fixed,fixed at,up at,repaired,repaired at,restored,recovered,"
    "recovered at,end date,stop,up,until,to,ends at"
)
_HOSTS = "nodenumz,nodenum,node,node id,node name,host,hostname,machine,server"
_UNITS = "unit,serial number,serial,drive,drive id,disk,disk id,device," + _HOSTS + ",instance"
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
    state_column: str | None = None
    failed_values: Sequence[str] = ()
    ok_values: Sequence[str] = ()


class _BadRowError(Exception):
    def __init__(self, reason: str, cure: str) -> None:
        super().__init__(reason)
        self.cure = cure
        """In case most rows are like it."""


@dataclass(frozen=True)
class FailureLog:
    name: str
    failures: list[Failure]
    """Of one system, in order of their start."""
    units: set[Unit]
    period: tuple[float, float]
    """Both take in the rows that are no failures."""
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
    if options.state_column != "none" and (found := table.heading(_STATE) or find_state_column(table)):
        table.claim(_STATE, found)
    if not (heading := table.heading(_STATE)) and (options.failed_values or options.ok_values):
        raise MisuseError(f"{table.name} has no column of states. Name one with --state-column.")
    reader = _RowReader(table, options.date_order)
    entries: list[Entry] = []
    fleet_sizes: dict[str, set[str]] = defaultdict(set)
    cures = Counter[str]()
    for count, row in enumerate(table.rows()):
        if count == MOST_ROWS:
            raise AdvisorError(
                f"{table.name} has over {MOST_ROWS:,} rows, the most that are held in memory. "
                "Give a shorter period, one system, or only the rows at which a state changes."
            )
        try:
            entries.append((entry := reader.read(row), sys.intern(row.cells[_STATE])))
        except _BadRowError as error:
            table.skipped.add(row.line, str(error))
            cures[error.cure] += 1
        else:
            fleet_sizes[entry.unit.system].add(row.cells[_FLEET_SIZE])

    warnings = table.skipped.warnings()
    if table.skipped.count > len(entries):
        cure = cures.most_common(1)[0][0] if cures else "Each row needs a cell for each heading."
        raise AdvisorError(f"{warnings[0]} That is most of it. {cure}")
    if not entries:
        raise AdvisorError(f"{table.name} lists no failures.")
    failures = [entry for entry, _ in entries]
    if heading:
        failures, notes = find_failures(
            table.name, heading, entries, options.failed_values, options.ok_values
        )
        warnings += notes
    systems = Counter(failure.unit.system for failure in failures)
    ranked = dict(systems.most_common()) if _SYSTEM in reader.headings else {}
    system = _choose_system(table.name, ranked, options.system)
    rows = [entry for entry, _ in entries if entry.unit.system == (system or "")]
    return FailureLog(
        name=table.name,
        failures=sorted((f for f in failures if f.unit.system == (system or "")), key=lambda f: f.start),
        units={entry.unit for entry in rows},
        period=(min(entry.start for entry in rows), max(entry.end or entry.start for entry in rows)),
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
        _optional("end", _ENDS, options.end_column),
        Column("drive or node", _UNITS.split(","), "--unit-column", options.unit_column),
        _optional("domain", _DOMAINS, options.domain_column),
        _optional("system", _SYSTEMS, options.system_column),
        Column("host", _HOSTS.split(",") if options.unit_column is None else [], "", required=False),
        Column("fleet size", ["nodes", "units", "fleet size"], "", required=False),
        Column("time of day", ["time"], "", required=False),
        Column("start date", ["start date", "date"], "", required=False),
        Column("end date", ["end date"], "", required=False),
        _optional("state", "", options.state_column),
    ]


def _optional(word: str, names: str, chosen: str | None) -> Column:
    if chosen == "none":
        names, chosen = "", None
    return Column(word, names.split(","), f"--{word}-column", chosen, required=False)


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
        """As if it were a failure. Raises _BadRowError."""
        cells = row.cells
        time, day = (_CLOCK, _START) if self._start_is_day else (_START, _START_DAY)
        start = self._time(_dated(cells[time], cells[day], surely_clock=self._start_is_day), row, "start")
        end = self._time(_dated(cells[_END], cells[_END_DAY] or cells[_START_DAY]), row, "end")
        if start is None:
            raise _BadRowError("has no start time", "Name another column with --start-column.")
        if end is not None and end < start and not cells[_END_DAY] and CLOCK_ALONE.fullmatch(cells[_END]):
            end += DAY_SECONDS  # It ran past midnight.
        if end is not None and end < start:
            raise _BadRowError("ends before it starts", "Check --start-column and --end-column.")
        return Failure(
            start, end, Unit(*(self.label(at, cells[at]) for at in (_UNIT, _HOST, _DOMAIN, _SYSTEM)))
        )

    def _label(self, column: int, cell: str) -> str:
        """As it was first spelled."""
        if column != _HOST and column not in self.headings:
            return ""
        if is_missing(cell) or _SPREADSHEET_ERROR.fullmatch(cell):
            if heading := self.headings.get(column):
                cure = {_DOMAIN: "--domain-column, or none", _SYSTEM: "--system-column, or none"}
                raise _BadRowError(
                    f"has no {quoted(heading)}", f"Name another with {cure.get(column, '--unit-column')}."
                )
            return ""
        return self._spellings.setdefault((column, _label_key(cell)), _tidied(cell))

    def _time(self, cell: str, row: Row, which: str) -> float | None:
        try:
            time = self._dates.read(cell)
        except ValueError:
            cure = f"Times must be dates or Unix times; --{which}-column names another column."
            raise _BadRowError(f"has {quoted(cell)} for a time", cure) from None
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
    known = listed(systems, _SYSTEMS_SHOWN)
    raise MisuseError(f"--system: {name} has no failure of system {quoted(wanted)}. It has {known}.")


def _agreed_number(cells: set[str]) -> int | None:
    try:
        numbers = {Numbers(cells).whole(cell) for cell in cells} - {None}
    except (ValueError, AdvisorError):
        return None
    return numbers.pop() if len(numbers) == 1 else None
