"""MSR Cambridge and SYSTOR'17 traces, which are tables of one request a row.

MSR:     Timestamp (100 ns), Hostname, DiskNumber, Type, Offset, Size, ResponseTime
SYSTOR:  Timestamp (s), Response, IOType, LUN, Offset, Size
"""

import csv
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

from .numbers import Numbers
from .records import READ, SECOND_NS, WRITE, AmbiguousError, Format, Record

_SEPARATORS = ",", "\t", ";", "|", None
_KINDS = {"read": READ, "r": READ, "write": WRITE, "w": WRITE}
_HEADINGS = {
    "time": ("timestamp", "time"),
    "kind": ("type", "iotype"),
    "offset": ("offset",),
    "size": ("size", "length"),
}
_DEVICE_HEADINGS = {"hostname": Format.MSR, "disknumber": Format.MSR, "lun": Format.SYSTOR}
_NOT_HEADING = re.compile(r"[^a-z]")
_CLOCKS = {Format.MSR: (1.1e17, 1.6e17), Format.SYSTOR: (1e9, 4e9)}
"""Each format's timestamps, for dates near ours."""
_COARSEST_TIME_NS = SECOND_NS // 1000
_BLOCK_BYTES = 4096


@dataclass(frozen=True)
class _Layout:
    separator: str | None
    format: Format | None
    """None while only the timestamps can tell."""
    time: int
    kind: int
    offset: int
    size: int
    device: tuple[int, ...]
    least_cells: int
    most_cells: int
    """Not counting empty ones at the end."""


class TableParser:
    def __init__(self, layout: _Layout, format: Format) -> None:
        self.format = format
        self._layout = layout
        self._numbers = Numbers()

    def parse(self, line: str) -> Sequence[Record]:
        layout, numbers = self._layout, self._numbers
        cells = _split(line, layout.separator)
        # A cut row may have lost digits, and a longer one has its values in the wrong columns.
        if (
            len(cells) < layout.least_cells
            or any(cells[layout.most_cells :])
            or not (kind := _KINDS.get(cells[layout.kind].lower()))
        ):
            if not any(cells) or _layout_of_header(cells, layout.separator) or line.startswith("sep="):
                return ()
            raise ValueError(line)
        if self.format is Format.MSR:
            unit_ns, (time, place) = 100, numbers.whole(cells[layout.time])
        else:
            unit_ns, (time, place) = 1000, numbers.microseconds(cells[layout.time])
        offset, rounded = numbers.offset(cells[layout.offset])
        if rounded:  # Left unaligned, a write would cost reads that the real one did not.
            offset -= offset % _BLOCK_BYTES
        device = "_".join([cells[column] for column in layout.device]).lower()
        length, _ = numbers.whole(cells[layout.size])
        time_rounded = place * unit_ns > _COARSEST_TIME_NS and time > 0
        return (Record(time * unit_ns, device, kind, offset, length, False, rounded, time_rounded),)


def detect_table(sample: Sequence[str], named: Format | None) -> TableParser | None:
    """Takes the layout under which most rows are requests. Raises AmbiguousError."""
    best: tuple[int, _Layout, Format] | None = None
    unit_unknown = False
    for separator in _SEPARATORS:
        rows = [_split(line, separator) for line in sample]
        for layout in _layouts(rows, separator):
            by_clock = _format_by_clock(rows, layout)
            if named and layout.format not in (None, named):
                continue
            format = named or layout.format or by_clock
            if not format:
                unit_unknown |= _count_requests(sample, TableParser(layout, Format.SYSTOR)) > 0
                continue
            requests = _count_requests(sample, TableParser(layout, format))
            if requests > (best[0] if best else 0):
                best = requests, layout, format
    if best:
        return TableParser(*best[1:])
    if unit_unknown:
        raise AmbiguousError(
            "its timestamps do not show their unit. Give --format msr if they count 100 ns, "
            "or --format systor if they count seconds."
        )
    return None


def table_fault(sample: Sequence[str]) -> str | None:
    """Why what looks like a table of requests has none."""
    for line in sample:
        names = set(_NOT_HEADING.sub(" ", line.lower()).split())
        absent = [known[0] for known in _HEADINGS.values() if names.isdisjoint(known)]
        if not absent:
            return "No row under its header has a time, a type of read or write, an offset and a size."
        if len(absent) == 1:
            return f"Its header has no {absent[0]} column."
    return None


def _split(line: str, separator: str | None) -> list[str]:
    cells = line.split(separator)
    if '"' in line:
        with suppress(csv.Error):
            cells = next(csv.reader([line], delimiter=separator or " ", skipinitialspace=True))
    # An apostrophe is how a spreadsheet is told to keep every digit.
    return [cell.strip().strip("'") for cell in cells] if "'" in line else [cell.strip() for cell in cells]


def _layouts(rows: Sequence[Sequence[str]], separator: str | None) -> Iterator[_Layout]:
    shapes = Counter(
        (column, max(index for index, cell in enumerate(cells) if cell) + 1)
        for cells in rows
        for column, cell in enumerate(cells)
        if cell.lower() in _KINDS
    )
    if not shapes:
        return
    (kind, width), _ = max(shapes.items(), key=lambda shape: (shape[1], shape[0][1]))
    for cells in rows:
        if header := _layout_of_header(cells, separator):
            yield replace(header, least_cells=max(width, header.least_cells))
            return
    # With no header, the other columns are found from the one that says read or write.
    after = width - kind - 1
    if kind >= 3 and after in (2, 3):
        device = kind - 2, kind - 1
        format = Format.MSR if kind == 3 else None
        yield _Layout(separator, format, kind - 3, kind, kind + 1, kind + 2, device, width, kind + 4)
    if kind >= 2 and after == 3:
        format = Format.SYSTOR if kind == 2 else None
        yield _Layout(separator, format, kind - 2, kind, kind + 2, kind + 3, (kind + 1,), width, width)
    if kind == 1 and after in (2, 3):  # MSR without the columns that never change.
        yield _Layout(separator, None, 0, kind, kind + 1, kind + 2, (), width, width)


def _layout_of_header(cells: Sequence[str], separator: str | None) -> _Layout | None:
    names = [_NOT_HEADING.sub("", cell.lower()) for cell in cells]
    found = [next((names.index(name) for name in known if name in names), -1) for known in _HEADINGS.values()]
    if -1 in found:
        return None
    time, kind, offset, size = found
    device = tuple(names.index(name) for name in _DEVICE_HEADINGS if name in names)
    format = _DEVICE_HEADINGS[names[device[0]]] if device else None
    return _Layout(separator, format, time, kind, offset, size, device, max(*found, *device) + 1, len(cells))


def _format_by_clock(rows: Sequence[Sequence[str]], layout: _Layout) -> Format | None:
    for cells in rows:
        with suppress(ValueError, IndexError):
            time = Numbers().microseconds(cells[layout.time])[0] // 1_000_000
            for format, (earliest, latest) in _CLOCKS.items():
                if earliest <= time < latest:
                    return format
    return None


def _count_requests(sample: Sequence[str], parser: TableParser) -> int:
    count = 0
    for line in sample:
        try:
            count += len(parser.parse(line))
        except ValueError:
            continue
        except AmbiguousError:  # It is a request, and is refused later, with its line number.
            count += 1
    return count
