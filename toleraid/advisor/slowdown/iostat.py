"""Samples from a log of `iostat -x` or `sar -d`, whichever columns its sysstat had."""

import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from itertools import chain
from os.path import isfile

from toleraid.textfiles import read_lines

from ..dates import DAY_SECONDS, Dates
from ..errors import AdvisorError, quoted
from ..tables import Skipped
from .iostat_reports import Prefix, Report, find_prefix, is_json, json_reports, text_reports
from .options import Options
from .samples import ForeignFileError, Form, Sample, Source, Work, measured

ADVICE = "Record with: iostat -xt 10 >FILE"
SAR_ADVICE = "Give it the output of: sar -dp -f /var/log/sysstat/saDD"

_USUAL_INTERVAL_SECONDS = 1.0
_MOST_INTERVAL_GROWTH = 10
_STALLED_UTILISATION = 95
_SECTOR_BYTES = 512
_SUFFIXES = {"%": 1.0, **{letter: 1024.0 ** (power - 1) for power, letter in enumerate("BkMGTP")}}
_EAST_ASIAN_UNITS = str.maketrans("年月년월時时시分분", "----:::::", "日일秒초")
_AROUND_STAMP = re.compile(r"^(?:Time:|zzz \*+)\s*|(?<=[-:]) | (?!UTC|GMT)[A-Z]{3,5}$")
_CLOCK_ALONE = re.compile(r"\d\d?:\d\d:\d\d(?: [AP]M)?")


@dataclass
class _Clock:
    """Of one host."""

    interval: float
    time: float
    stamped: float | None = None
    gap: float | None = None

    def note(self, stamped: float | None, report: Report) -> None:
        before, self.stamped = self.stamped, stamped
        if report.seconds:
            self.interval = report.seconds
        elif stamped is not None and before is not None and stamped > before and not report.is_first:
            # A clock that was set, or a gap in the log, must not weigh one report as hours of work.
            if self.gap is None or stamped - before <= _MOST_INTERVAL_GROWTH * self.gap:
                self.interval = stamped - before
            self.gap = stamped - before


class Iostat(Source):
    form = Form.IOSTAT

    def __init__(self, path: str, head: list[str], rest: Iterator[str], options: Options) -> None:
        super().__init__(path)
        self._options = options
        self._is_json = is_json(head)
        self._prefix = find_prefix(head) or Prefix(False, 0)
        self._pipe = None if isfile(path) else (head, rest)
        self._skipped = Skipped(self.name)
        first = list(self._reports(head, Skipped("")))
        self._is_stamped = any(report.stamp for report in first)
        self.dated = any(
            report.stamp and (report.day or not _CLOCK_ALONE.fullmatch(_plain(report.stamp)))
            for report in first
        )
        columns = {column for report in first for cells in report.devices.values() for column in cells}
        self.tells_writes = "r_await" in columns
        if not columns and any('"file-date"' in line for line in head):
            raise ForeignFileError(f"{self.name} is from sadf, but has no disks. {SAR_ADVICE}")
        if not columns & {"await", "r_await"}:
            raise ForeignFileError(
                f"{self.name} is from iostat, but has no latencies, which take -x. {ADVICE}"
            )

    def date_cells(self) -> Iterator[str]:
        if not self.dated:
            return
        for report in self._reports(self._pipe[0] if self._pipe else read_lines(self.path), Skipped("")):
            yield _plain(report.day if _CLOCK_ALONE.fullmatch(_plain(report.stamp)) else report.stamp)

    def samples(self, dates: Dates) -> Iterator[Sample]:
        lines = chain(*self._pipe) if self._pipe else read_lines(self.path)
        interval = self._options.interval_seconds or _USUAL_INTERVAL_SECONDS
        clocks, used = dict[str, _Clock](), False
        for report in self._reports(lines, self._skipped):
            clock = clocks.setdefault(report.host * self._prefix.has_host, _Clock(interval, -interval))
            clock.note(stamped := self._time(report, clock.time, dates), report)
            if stamped is None and self.dated and clock.time < 0:
                continue  # An excerpt that begins below its first report's time.
            if report.is_first and not self._options.keep_first_report:
                clock.time = clock.time if stamped is None else stamped
                continue
            clock.time, used = clock.time + clock.interval if stamped is None else stamped, True
            for name, cells in report.devices.items():
                try:
                    yield _sample(clock.time, report.host, name, cells, clock.interval)
                except (ValueError, KeyError):
                    self._skipped.add(report.line, f"heads a report with bad figures for {quoted(name)}")
        if not used:
            raise ForeignFileError(
                f"{self.name} has only iostat's first report, which is an average since boot. {ADVICE}"
                " (If it was made with -y, give --keep-first-report.)"
            )

    def warnings(self) -> list[str]:
        if self._is_stamped or self._options.interval_seconds:
            return self._skipped.warnings()
        guess = (
            f"{self.name} has no times, so its reports are taken to be 1 s apart. If not, give --interval."
        )
        return [*self._skipped.warnings(), guess]

    def _reports(self, lines: Iterable[str], skipped: Skipped) -> Iterator[Report]:
        return json_reports(lines) if self._is_json else text_reports(lines, self._prefix, skipped)

    def _time(self, report: Report, last: float, dates: Dates) -> float | None:
        if not (stamp := _plain(report.stamp)):
            return None
        try:
            if not _CLOCK_ALONE.fullmatch(stamp):
                return dates.read(stamp)
            # Before sysstat 8 only the first line has a date, so the clock's turning shows midnight.
            time = dates.read(f"{_plain(report.day) or '1970-01-01'} {stamp}") or 0.0
        except ValueError:
            if self.dated and last < 0:
                raise AdvisorError(
                    f"{self.name}: cannot read the time {quoted(report.stamp)}."
                    " Record with S_TIME_FORMAT=ISO in iostat's environment."
                ) from None
            self._skipped.add(report.line, "follows a time that cannot be read")
            return None
        if report.is_first and report.day:
            return time
        return time + max(0, round((last - time) / DAY_SECONDS)) * DAY_SECONDS


def _plain(stamp: str) -> str:
    return _AROUND_STAMP.sub("", stamp.translate(_EAST_ASIAN_UNITS))


def _sample(time: float, host: str, name: str, cells: Mapping[str, str], seconds: float) -> Sample:
    rates = [_figure(cells[column]) for column in (("r/s", "w/s") if "r/s" in cells else ("tps",))]
    if not any(rates):
        otherwise_busy = any(_figure(cells.get(column, "0")) for column in ("d/s", "f/s"))
        is_stalled = not otherwise_busy and _figure(cells.get("%util", "0")) >= _STALLED_UTILISATION
        return Sample(time, host, name, (), seconds if is_stalled else 0.0)
    if "r_await" in cells:
        kinds = list(zip(rates, "rw", strict=True))
        work = [Work(rate * seconds, _figure(cells[f"{k}_await"]), _size(cells, k)) for rate, k in kinds]
    else:
        work = [Work(sum(rates) * seconds, _figure(cells["await"]), _size(cells, ""))]
    return Sample(time, host, name, work)


def _size(cells: Mapping[str, str], kind: str) -> float:
    if kibibytes := cells.get(f"{kind}areq-sz"):
        return _figure(kibibytes) * 1024
    return _figure(cells.get("avgrq-sz", "0")) * _SECTOR_BYTES


def _figure(cell: str) -> float:
    """iostat never groups digits, so a comma is a decimal one. With --human, sizes come back in KiB."""
    if scale := _SUFFIXES.get(cell[-1:]):
        return _figure(cell[:-1]) * scale
    return measured(float(cell.replace(",", ".")))
