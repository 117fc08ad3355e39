"""A user's table: any separator, a title above the header, columns found by name, junk counted."""

import csv
import re
import unicodedata
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from itertools import chain, islice
from os.path import isfile
from typing import NamedTuple

from toleraid.textfiles import display_name, markup_of, read_lines

from .errors import AdvisorError, listed, quoted

SPACES = " "
"""As a separator: any run of white space."""

_SEPARATORS = ",", ";", "\t", "|", SPACES
_LINES_BEFORE_HEADER = 100
_SAMPLE_LINES = 2000
_LINES_IN_A_ROW = 20
_NOT_IN_NAMES = re.compile(r"[\W_]")
_DIGIT = re.compile(r"\d")
_FIGURES = re.compile(r"\d[\d\s:./,TZ+-]*")


@dataclass(frozen=True)
class Column:
    meaning: str
    """As a message names it, such as "drive"."""
    names: Sequence[str]
    """What it may be headed, best first. Case, spaces and punctuation do not count."""
    option: str
    """The flag that names it, such as "--drive-column"."""
    chosen: str | None = None
    """What that flag said."""
    required: bool = True

    def find(self, headings: Sequence[str]) -> int | None:
        if self.chosen in headings:
            return headings.index(self.chosen)
        keys = [name_key(heading) for heading in headings]
        wanted = map(name_key, self.names if self.chosen is None else [self.chosen])
        return next((keys.index(key) for key in wanted if key and key in keys), None)


class Row(NamedTuple):
    line: int
    cells: list[str]
    """Trimmed, one for each column asked for. An absent column's is empty."""
    ends_the_file: bool
    """It has no newline, so its last cell may have been cut."""


class MissingColumnError(AdvisorError):
    """The file may still be a table of another kind."""


class Skipped:
    """Rows that were left out, to be counted aloud."""

    def __init__(self, name: str) -> None:
        self.count = 0
        self._name = name
        self._first = ""

    def add(self, line: int, reason: str) -> None:
        """`reason` completes "line 7 ...", as in "has no date"."""
        self.count += 1
        self._first = self._first or f"line {line} {reason}"

    def warnings(self) -> list[str]:
        rows = "1 row was" if self.count == 1 else f"{self.count} rows were"
        return [f"{self._name}: {rows} skipped; {self._first}."] if self.count else []


class Table:
    """Finds the header at once. Raises AdvisorError or TextFileError, as do its methods.

    `lines` stands in for the file, when the caller has already begun to read a pipe.
    """

    def __init__(self, path: str, columns: Sequence[Column], lines: Iterable[str] | None = None) -> None:
        self.name = display_name(path)
        self.skipped = Skipped(self.name)
        self._path = path
        rest = iter(read_lines(path) if lines is None else lines)
        self._head = list(islice(rest, _SAMPLE_LINES))
        if markup := markup_of(self._head[:_LINES_BEFORE_HEADER]):
            raise AdvisorError(f"{self.name} is {markup}, and {markup} is not read here. Save it as CSV.")
        # A file is opened anew for each pass, so that thousands of tables hold no descriptors.
        self._pipe = None if isfile(path) else rest
        self.header_line, self.separator, self.headings = self._find_header(columns)
        self._columns = columns
        self.positions = [column.find(self.headings) for column in columns]
        """Of each column asked for, among the headings."""
        self._width = max(index for index, heading in enumerate(self.headings) if heading) + 1

    def heading(self, column: int) -> str | None:
        """Of a column asked for, as the file has it. It may tell the unit."""
        return None if (position := self.positions[column]) is None else self.headings[position]

    def sample(self, *columns: int) -> list[str]:
        """These columns' cells in the first rows."""
        return [row.cells[column] for row in self._rows(self._head, Skipped("")) for column in columns]

    def samples(self) -> dict[str, set[str]]:
        """The different cells under every heading in the first rows, to know a column by what it holds."""
        rows = [row.cells for row in self._rows(self._head, Skipped(""), whole=True)]
        return {name: {row[at] for row in rows if at < len(row)} for at, name in enumerate(self.headings)}

    def claim(self, column: int, heading: str) -> None:
        """Gives a heading to one column. Another that had it takes its next best, if there is one."""
        rest = ["" if other == heading else other for other in self.headings]
        for index, each in enumerate(self._columns):
            if index == column:
                self.positions[index] = self.headings.index(heading)
            elif self.heading(index) == heading and (each.find(rest) is not None or not each.required):
                self.positions[index] = each.find(rest)

    def preview(self, *columns: int) -> Iterator[str]:
        """Like `sample`, but on through the whole of a file. It counts nothing, and uses up no pipe."""
        if self._pipe is not None:
            yield from self.sample(*columns)
            return
        with closing(read_lines(self._path)) as lines:
            for row in self._rows(lines, Skipped("")):
                yield from (row.cells[column] for column in columns)

    def rows(self) -> Iterator[Row]:
        """Those of the wrong shape go to `skipped`. Add the ones whose cells make no sense."""
        lines = read_lines(self._path) if self._pipe is None else chain(self._head, self._pipe)
        return self._rows(lines, self.skipped)

    def _find_header(self, columns: Sequence[Column]) -> tuple[int, str, list[str]]:
        required = [column for column in columns if column.required or column.chosen is not None]
        best, best_score = (0, "", list[str]()), (-1, 0, 0)
        for number, line in enumerate(self._head[:_LINES_BEFORE_HEADER], 1):
            for separator in _SEPARATORS:
                headings = split(line, separator)
                if not any(headings) or (separator == SPACES and self._is_title(number, headings)):
                    continue
                found = [column for column in columns if column.find(headings) is not None]
                score = sum(column in required for column in found), len(found), min(len(headings), 2)
                if score > best_score:
                    best, best_score = (number, separator, headings), score
            if best_score[0] == len(required):
                return best
        if not best[2]:
            raise AdvisorError(f"{self.name} is empty.")
        headings = [heading for heading in best[2] if heading]
        missing = next((column for column in required if column.find(headings) is None), required[0])
        lack = f"no column {quoted(missing.chosen)}" if missing.chosen else f"no {missing.meaning} column"
        if len(headings) == 1:
            cure = "That is no table. Save it as CSV, with a header."
        elif not best_score[1] and any(map(_FIGURES.fullmatch, headings)):
            cure = "That is no header. Add a first line that names the columns."
        elif best_score[1] >= len(headings) and not missing.chosen:
            cure = f"Add one, and name it with {missing.option}."
        else:
            cure = f"Name a heading with {missing.option}."
        raise MissingColumnError(f"{self.name} has {lack}. Line {best[0]} has {listed(headings)}. {cure}")

    def _is_title(self, number: int, words: list[str]) -> bool:
        """Its words may name the columns too, but no figures in that shape follow it."""
        following = (split(row, SPACES) for row in self._head[number : number + 3])
        return not any(len(row) == len(words) and _DIGIT.search("".join(row)) for row in following)

    def _rows(self, lines: Iterable[str], skipped: Skipped, whole: bool = False) -> Iterator[Row]:
        # Some savers drop blanks at the end.
        fewest = min(self._width, max(position or 0 for position in self.positions) + 2)
        numbered = islice(enumerate(lines, 1), self.header_line, None)
        ahead: deque[tuple[int, str]] = deque()
        while entry := ahead.popleft() if ahead else next(numbered, None):
            number, line = entry
            if line.count('"') % 2:
                ahead.extend(islice(numbered, _LINES_IN_A_ROW - len(ahead)))
                line = self._completed(line, ahead)
            cells = split(line, self.separator)
            if not any(cells) or cells == self.headings:
                continue
            if any(cells[len(self.headings) :]):
                skipped.add(number, "has more cells than the header")
            elif len(cells) < fewest:
                skipped.add(number, "is cut short")
            else:
                chosen = ["" if position is None else cells[position] for position in self.positions]
                yield Row(number, cells if whole else chosen, not line.endswith("\n"))

    def _completed(self, line: str, ahead: deque[tuple[int, str]]) -> str:
        """A quoted cell may span lines. A stray quote must not swallow the rows after it."""
        joined = line
        for count, (_, more) in enumerate(ahead, 1):
            joined += more
            if more.count('"') % 2:
                if len(split(joined, self.separator)) != len(self.headings):
                    break
                for _ in range(count):
                    ahead.popleft()
                return joined
        return line


def name_key(heading: str) -> str:
    return _NOT_IN_NAMES.sub("", unicodedata.normalize("NFKC", heading)).casefold()


def split(line: str, separator: str) -> list[str]:
    line = line.replace("\0", "")
    if separator == SPACES:
        line = " ".join(line.split())
    if '"' in line:
        try:
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        except csv.Error:
            cells = [line]
    else:
        cells = line.split(separator)
    return [cell.strip() for cell in cells]
