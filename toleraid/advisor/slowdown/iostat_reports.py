"""The reports in the output of iostat or sar, as text or JSON, with their cells still unread."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from ..tables import Skipped
from .tally import MOST_DRIVES

_DEVICE = "Device", "Device:"
_SAR_DEVICE = "DEV"
_RATES = {"r/s", "tps"}
_MOST_PREFIX_WORDS = 6
_TIME_HEADING = re.compile(r"\b(?:time|ts|date)", re.IGNORECASE)
_COLUMN = re.compile(r"/s|tps")
_COLOUR = re.compile(r"\x1b\[[\d;]*m")
_BANNER = re.compile(r"Linux \S+ \((.*?)\)\s+(.*?)\s*(?:_\w+_\s.*)?$")
_STAMP = re.compile(r"\d[:.]\d\d[:.]\d\d(?!\d)|\d\d?[時时시] ?\d\d|^\d{9,10}$")
_JSON_TOKEN = re.compile(r'"([^"]+)"\s*:\s*(?:"([^"]*)"|([-+.\w]+))?|\}')
_JSON_COLUMNS = {"util": "%util", "util-percent": "%util", "disk-device": "disk_device"}
_HOST = re.compile(r"\[([^\]]+)\]:?|(?!Device:|Average:)([^:]+):")


class Prefix(NamedTuple):
    """What has been put before each line."""

    has_host: bool
    """As by pdsh, clush or `parallel --tag`. Their hosts' lines are mingled."""
    time_words: int
    """As by `ts` or awk."""


@dataclass
class Report:
    host: str
    day: str
    """The date on which this run of iostat began, if the log has it."""
    stamp: str
    is_first: bool
    """Of its run, and so an average since boot unless iostat had -y."""
    line: int
    seconds: float | None = None
    """How long it covers, if it says."""
    devices: dict[str, dict[str, str]] = field(default_factory=dict)


def is_json(head: Iterable[str]) -> bool:
    return any('"sysstat"' in line for line in head)


def find_prefix(head: Iterable[str]) -> Prefix | None:
    """None if it is not the text of iostat or of `sar -d`."""
    for line in head:
        words = _COLOUR.sub("", line).split()
        if not _RATES.intersection(words) or _TIME_HEADING.search(line):
            continue
        for has_host in (True, False) if _HOST.fullmatch(words[0]) else (False, True):
            if (count := _time_words(words[has_host:])) is not None and not _COLUMN.search(
                words[0] * has_host
            ):
                return Prefix(has_host, count)
    return None


def _time_words(header: list[str]) -> int | None:
    if _clock_words(header):
        return 0
    for count in range(_MOST_PREFIX_WORDS, -1, -1):
        is_prefix = not count or _STAMP.search(" ".join(header[:count]))
        if is_prefix and _is_header(header[count:]) and not _COLUMN.search(" ".join(header[:count])):
            return count
    return None


def _clock_words(words: list[str]) -> int:
    """Of sar's header for disks. 0 for any other line."""
    if _SAR_DEVICE not in words or "tps" not in words or not words[0][0].isdigit():
        return 0
    count = min(words.index(_SAR_DEVICE), words.index("tps"))
    return count if count <= 2 and _STAMP.search(" ".join(words[:count])) else 0


class _Run:
    """What has been seen since the last report began."""

    def __init__(self) -> None:
        self.host = self.day = self.stamp = ""
        self.is_new = True

    def report(self, line: int) -> Report:
        report = Report(self.host, self.day, self.stamp, self.is_new, line)
        self.stamp, self.is_new = "", False
        return report


def text_reports(lines: Iterable[str], prefix: Prefix, skipped: Skipped) -> Iterator[Report]:
    hosts: dict[str, _Text] = {}
    for number, line in enumerate(lines, 1):
        line = (_COLOUR.sub("", line) if "\x1b" in line else line).replace("\0", "")
        words = line.split()
        host = words.pop(0).strip("[]:") if prefix.has_host and words else ""
        printed_at, words = words[: prefix.time_words], words[prefix.time_words :]
        if not words:
            continue
        if (text := hosts.get(host)) is None:
            if len(hosts) == MOST_DRIVES:
                skipped.add(number, "names one host too many")
                continue
            text = hosts[host] = _Text(host, skipped)
        before = text.report
        text.take(number, " ".join(printed_at), words, is_whole=line.endswith("\n"))
        if before and before is not text.report:
            yield before
    yield from (text.report for text in hosts.values() if text.report)


class _Text:
    """The lines of one host."""

    def __init__(self, host: str, skipped: Skipped) -> None:
        self.report: Report | None = None
        self._run = _Run()
        self._run.host = self._named_host = host
        self._skipped = skipped
        self._columns: list[str] = []
        self._reported: set[str] = set()
        self._name_is_last = False
        self._clock_words = 0
        self._long_name: list[str] = []

    def take(self, number: int, printed_at: str, words: list[str], is_whole: bool) -> None:
        run = self._run
        if self._long_name and len(words) == len(self._columns):
            words = self._long_name + words
        elif self._long_name:
            self._skipped.add(number - 1, "is cut short")
        self._long_name = []
        if _is_header(words):
            self._begin_table(number, printed_at, words)
        elif clock_words := _clock_words(words):
            self._set_columns(words[clock_words:], clock_words)
            if run.is_new:  # The header has the time at which the first report begins.
                run.stamp = " ".join(words[:clock_words])
                self.report = run.report(number)
        elif words[0] == "Linux" and (banner := _BANNER.match(" ".join(words))):
            run.host, run.day, run.is_new, self._columns = self._named_host or banner[1], banner[2], True, []
        elif self._clock_words:
            self._take_from_sar(number, words, is_whole)
        elif words[0] in ("avg-cpu:", "Filesystem:"):
            self._columns = []
        elif self._is_row(words):
            self._add_row(number, words, is_whole)
        elif _STAMP.search(text := " ".join(words)):
            run.stamp = text
        elif self._columns and len(words) == 1:
            self._long_name = words  # Before sysstat 11.6 a long name has a line to itself.
        elif self._columns:
            self._skipped.add(number, "does not fit the header")

    def _set_columns(self, header: list[str], clock_words: int = 0) -> None:
        self._name_is_last, self._clock_words = header[-1] in (*_DEVICE, _SAR_DEVICE), clock_words
        self._columns = header[:-1] if self._name_is_last else header[1:]

    def _begin_table(self, number: int, printed_at: str, header: list[str]) -> None:
        run = self._run
        self._set_columns(header)
        # With --pretty, one report is several tables with different columns.
        if self.report is None or run.stamp or run.is_new or self._reported.intersection(self._columns):
            run.stamp = run.stamp or printed_at
            self.report, self._reported = run.report(number), set()
        self._reported.update(self._columns)

    def _take_from_sar(self, number: int, words: list[str], is_whole: bool) -> None:
        stamp, cells = " ".join(words[: self._clock_words]), words[self._clock_words :]
        if not (self._columns and _STAMP.search(stamp)):  # An average, in any language, or another activity.
            return
        if self._is_row(cells):
            if self.report is None or self.report.stamp != stamp or self.report.is_first:
                self._run.stamp = stamp
                self.report = self._run.report(number)
            self._add_row(number, cells, is_whole)
        elif len(cells) > 1 and not any(cell[0].isdigit() for cell in cells):
            self._columns = self._columns if "RESTART" in cells else []
        else:
            self._skipped.add(number, "does not fit the header")

    def _is_row(self, words: list[str]) -> bool:
        return bool(self._columns) and len(words) == len(self._columns) + 1 and words[1][0].isdigit()

    def _add_row(self, number: int, words: list[str], is_whole: bool) -> None:
        if self._name_is_last and not is_whole:
            self._skipped.add(number, "may be cut short")
        elif self.report:
            name = words.pop(-1 if self._name_is_last else 0)
            self.report.devices.setdefault(name, {}).update(zip(self._columns, words, strict=True))


def json_reports(lines: Iterable[str]) -> Iterator[Report]:
    """Not by a JSON parser, since the one document is unbounded, and unfinished if iostat was killed."""
    run, report, seconds = _Run(), None, None
    cells: dict[str, str] = {}
    for number, line in enumerate(lines, 1):
        for key, text, figure in _JSON_TOKEN.findall(line):
            if not key:
                if report and (name := cells.pop("disk_device", "")):
                    report.devices[name] = cells
                cells = {}
            elif key == "nodename":
                run.host, run.is_new = text, True
            elif key == "file-date":  # sadf's first report is like any other.
                run.is_new = False
            elif key in ("timestamp", "time"):
                run.stamp = f"{cells.get('date', '')} {text}" if key == "time" else text or figure
            elif key == "interval":
                seconds = float(figure) if figure.isdecimal() else None
            elif key == "disk":
                if report:
                    yield report
                report = run.report(number)
                report.seconds = seconds
            else:
                cells[_JSON_COLUMNS.get(key, key)] = text or figure
    if report:
        yield report


def _is_header(words: list[str]) -> bool:
    if not words or not (words[0] in _DEVICE or words[-1] in _DEVICE):
        return False
    return any(word.endswith("/s") for word in words)
