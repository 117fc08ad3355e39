"""The reports in iostat's output, as text or JSON, with their cells still unread."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

from ..tables import Skipped

_DEVICE = "Device", "Device:"
_RATES = {"r/s", "tps"}
_MOST_PREFIX_WORDS = 6
_TIME_HEADING = re.compile(r"\b(?:time|ts|date)", re.IGNORECASE)
_COLUMN = re.compile(r"/s|tps")
_COLOUR = re.compile(r"\x1b\[[\d;]*m")
_BANNER = re.compile(r"Linux \S+ \((.*?)\)\s+(.*?)\s*(?:_\w+_\s.*)?$")
_STAMP = re.compile(r"\d[:.]\d\d[:.]\d\d(?!\d)|\d\d?[時时시] ?\d\d|^\d{9,10}$")
_JSON_TOKEN = re.compile(r'"([^"]+)"\s*:\s*(?:"([^"]*)"|([-+.\w]+))?|\}')


@dataclass
class Report:
    host: str
    day: str
    """The date on which this run of iostat began, if the log has it."""
    stamp: str
    is_first: bool
    """Of its run, and so an average since boot unless iostat had -y."""
    line: int
    devices: dict[str, dict[str, str]] = field(default_factory=dict)


def is_json(head: Iterable[str]) -> bool:
    return any('"sysstat"' in line for line in head)


def prefix_words(head: Iterable[str]) -> int | None:
    """How many words of a time `ts` or awk has put before each line. None if it is not iostat's text."""
    for line in head:
        words = _COLOUR.sub("", line).split()
        if not _RATES.intersection(words) or _TIME_HEADING.search(line):
            continue
        for count in range(_MOST_PREFIX_WORDS, -1, -1):
            is_prefix = not count or _STAMP.search(" ".join(words[:count]))
            if is_prefix and _is_header(words[count:]) and not _COLUMN.search(" ".join(words[:count])):
                return count
    return None


class _Run:
    """What has been seen since the last report began."""

    def __init__(self) -> None:
        self.host = self.day = self.stamp = ""
        self.is_new = True

    def report(self, line: int) -> Report:
        report = Report(self.host, self.day, self.stamp, self.is_new, line)
        self.stamp, self.is_new = "", False
        return report


def text_reports(lines: Iterable[str], prefix: int, skipped: Skipped) -> Iterator[Report]:
    run, report = _Run(), None
    columns: list[str] = []
    reported: set[str] = set()
    name_is_last = False
    long_name: list[str] = []
    for number, line in enumerate(lines, 1):
        line = (_COLOUR.sub("", line) if "\x1b" in line else line).replace("\0", "")
        words = line.split()
        printed_at, words = words[:prefix], words[prefix:]
        if not words:
            continue
        if long_name and len(words) == len(columns):
            words = long_name + words
        elif long_name:
            skipped.add(number - 1, "is cut short")
        long_name = []
        if _is_header(words):
            name_is_last = words[-1] in _DEVICE
            columns = words[:-1] if name_is_last else words[1:]
            # With --pretty, one report is several tables with different columns.
            if report is None or run.stamp or run.is_new or reported.intersection(columns):
                if report:
                    yield report
                run.stamp = run.stamp or " ".join(printed_at)
                report, reported = run.report(number), set()
            reported.update(columns)
        elif words[0] == "Linux" and (banner := _BANNER.match(" ".join(words))):
            run.host, run.day, run.is_new, columns = banner[1], banner[2], True, []
        elif words[0] in ("avg-cpu:", "Filesystem:"):
            columns = []
        elif report and columns and len(words) == len(columns) + 1 and words[1][0].isdigit():
            if name_is_last and not line.endswith("\n"):
                skipped.add(number, "may be cut short")
                continue
            name = words.pop(-1 if name_is_last else 0)
            report.devices.setdefault(name, {}).update(zip(columns, words, strict=True))
        elif _STAMP.search(text := " ".join(words)):
            run.stamp = text
        elif columns and len(words) == 1:
            long_name = words  # Before sysstat 11.6 a long name has a line to itself.
        elif columns:
            skipped.add(number, "does not fit the header")
    if report:
        yield report


def json_reports(lines: Iterable[str]) -> Iterator[Report]:
    """Not by a JSON parser, since iostat's one document is unbounded, and unfinished if it was killed."""
    run, report = _Run(), None
    cells: dict[str, str] = {}
    for number, line in enumerate(lines, 1):
        for key, text, figure in _JSON_TOKEN.findall(line):
            if not key:
                if report and (name := cells.pop("disk_device", "")):
                    report.devices[name] = cells
                cells = {}
            elif key == "nodename":
                run.host, run.is_new = text, True
            elif key == "timestamp":
                run.stamp = text or figure
            elif key == "disk":
                if report:
                    yield report
                report = run.report(number)
            else:
                cells["%util" if key == "util" else key] = text or figure
    if report:
        yield report


def _is_header(words: list[str]) -> bool:
    if not words or not (words[0] in _DEVICE or words[-1] in _DEVICE):
        return False
    return any(word.endswith("/s") for word in words)
