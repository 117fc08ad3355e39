"""Traces that are tables of one request a row, and the units of their numbers."""

import csv
from collections.abc import Sequence
from contextlib import suppress

from .layouts import KIND_DIGITS, KIND_WORDS, Layout, Rows, clock_of, header_fault, layout_of_header, layouts
from .numbers import Numbers
from .records import SECOND_NS, SECTOR_BYTES, AmbiguousError, Format, Record, SizeUnit, TimeUnit, Units

_SEPARATORS = ",", "\t", ";", "|", None
_UNITS = {
    Format.MSR: Units(TimeUnit.FILETIME),
    Format.SYSTOR: Units(TimeUnit.S),
    Format.ALIBABA: Units(TimeUnit.US),
    Format.TENCENT: Units(TimeUnit.S, SizeUnit.SECTORS, SizeUnit.SECTORS),
    Format.TABLE: Units(),
}
_NANOSECONDS = {
    TimeUnit.S: SECOND_NS,
    TimeUnit.MS: 10**6,
    TimeUnit.US: 1000,
    TimeUnit.FILETIME: 100,
    TimeUnit.NS: 1,
}
_COARSEST_TIME_NS = SECOND_NS // 1000
_BLOCK_BYTES = 4096


class TableParser:
    def __init__(self, separator: str | None, layout: Layout, format: Format, units: Units) -> None:
        self.format = format
        self._separator, self._layout = separator, layout
        self._kinds = KIND_DIGITS if layout.format is Format.TENCENT else KIND_WORDS
        self._unit_ns = _NANOSECONDS[units.time or TimeUnit.S]
        self._offset_bytes = SECTOR_BYTES if units.offset is SizeUnit.SECTORS else 1
        self._length_bytes = SECTOR_BYTES if units.length is SizeUnit.SECTORS else 1
        self._numbers = Numbers()
        self._last_ns = 0

    def parse(self, line: str) -> Sequence[Record]:
        layout, numbers = self._layout, self._numbers
        cells = _split(line, self._separator)
        # A cut row may have lost digits, and a longer one has its values in the wrong columns.
        if (
            len(cells) < layout.least_cells
            or any(cells[layout.most_cells :])
            or not (kind := self._kinds.get(cells[layout.kind].lower()))
        ):
            if not any(cells) or layout_of_header(cells) or line.startswith("sep="):
                return ()
            raise ValueError(line)
        if self._unit_ns <= _NANOSECONDS[TimeUnit.FILETIME]:
            per_unit, (time, place) = 1, numbers.whole(cells[layout.time])
        else:
            per_unit, (time, place) = 10**6, numbers.millionths(cells[layout.time])
        time_ns = time * self._unit_ns // per_unit
        if layout.time == len(cells) - 1 and not line.endswith("\n") and 5 * time_ns < self._last_ns:
            raise ValueError(line)  # The file was cut in its last timestamp.
        self._last_ns = time_ns
        offset, rounded = numbers.offset(cells[layout.offset])
        offset *= self._offset_bytes
        if rounded:  # Left unaligned, a write would cost reads that the real one did not.
            offset -= offset % _BLOCK_BYTES
        device = "_".join([cells[column] for column in layout.device]).lower()
        length = numbers.whole(cells[layout.size])[0] * self._length_bytes
        time_rounded = place * self._unit_ns > _COARSEST_TIME_NS * per_unit and time > 0
        return (Record(time_ns, device, kind, offset, length, False, rounded, time_rounded),)


def detect_table(sample: Sequence[str], named: Format | None, given: Units) -> TableParser | None:
    """Takes the layout under which most rows are requests. Raises AmbiguousError."""
    found: list[tuple[tuple[bool, int], TableParser, str | None]] = []
    for separator in _SEPARATORS:
        rows = [_split(line, separator) for line in sample]
        for layout in layouts(rows, named):
            if named and layout.format not in (None, named) and named is not Format.TABLE:
                continue
            format = named or layout.format or _format_by_clock(rows, layout)
            units = given.before(layout.units).before(_UNITS[format])
            if not named and _has_another_clock(rows, layout):
                units = units._replace(time=given.time or layout.units.time)
            if records := _requests(sample, TableParser(separator, layout, format, units)):
                doubt = _doubt(records, units, is_published=layout.format is format)
                rank = bool(units.time), len(records)
                found.append((rank, TableParser(separator, layout, format, units), doubt))
    if not found:
        return None
    _, parser, doubt = max(found, key=lambda each: each[0])
    if doubt:
        raise AmbiguousError(doubt)
    return parser


def table_fault(sample: Sequence[str]) -> str | None:
    faults = (header_fault([_split(line, separator) for line in sample]) for separator in _SEPARATORS)
    return next(filter(None, faults), None)


def _format_by_clock(rows: Rows, layout: Layout) -> Format:
    # Microseconds since 1970 are no proof alone: they look like nanoseconds since a boot two weeks ago.
    format = clock_of(rows, layout.time)
    return format if format and format is not Format.ALIBABA else Format.TABLE


def _has_another_clock(rows: Rows, layout: Layout) -> bool:
    """Then someone converted its times. Not so for MSR, whose own look like seconds if counted from zero."""
    if not layout.format or layout.format is Format.MSR or not (clock := clock_of(rows, layout.time)):
        return False
    return _UNITS[clock].time is not _UNITS[layout.format].time


def _doubt(records: Sequence[Record | None], units: Units, is_published: bool) -> str | None:
    """Asks for every unit at once. Block requests are whole sectors, so other numbers may count sectors."""
    doubts = []
    if not units.time:
        doubts.append(f"its timestamps do not show their unit: give --time-unit {'|'.join(TimeUnit)}")
    exact = [record for record in records if record and not record.offset_rounded]
    odd = [
        name
        for name in ("offset", "length")
        if not getattr(units, name)
        and 2 * sum(getattr(each, name) % SECTOR_BYTES > 0 for each in exact) > len(exact)
    ]
    # Offsets in sectors are often multiples of 512, so they are in doubt whenever lengths are not bytes.
    if not units.offset and "offset" not in odd and (odd or units.length is SizeUnit.SECTORS):
        odd.insert(0, "offset")
    if odd and not is_published:
        options = " and ".join(f"--{name}-unit {'|'.join(SizeUnit)}" for name in odd)
        doubts.append(f"its {' and '.join(f'{name}s' for name in odd)} may count sectors: give {options}")
    return "; and ".join(doubts) + "." if doubts else None


def _split(line: str, separator: str | None) -> list[str]:
    cells = line.split(separator)
    if '"' in line:
        with suppress(csv.Error):
            cells = next(csv.reader([line], delimiter=separator or " ", skipinitialspace=True))
    # An apostrophe is how a spreadsheet is told to keep every digit.
    return [cell.strip().strip("'") for cell in cells] if "'" in line else [cell.strip() for cell in cells]


def _requests(sample: Sequence[str], parser: TableParser) -> list[Record | None]:
    records: list[Record | None] = []
    for line in sample:
        try:
            records += parser.parse(line)
        except ValueError:
            continue
        except AmbiguousError:  # It is a request, and is refused later, with its line number.
            records.append(None)
    return records
