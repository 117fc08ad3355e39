"""Which column of a table holds what: from its header, or else from the order that a publisher uses.

msr:      Timestamp (100 ns), Hostname, DiskNumber, Type, Offset, Size, ResponseTime
systor:   Timestamp (s), Response, IOType, LUN, Offset, Size
alibaba:  device_id, opcode, offset, length, timestamp (us)
tencent:  Timestamp (s), Offset (sectors), Size (sectors), IOType (1 for a write), VolumeID
"""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import pairwise

from .numbers import Numbers
from .records import READ, UNSTATED, WRITE, AmbiguousError, Format, SizeUnit, TimeUnit, Units

Rows = Sequence[Sequence[str]]

KIND_WORDS = {"read": READ, "r": READ, "write": WRITE, "w": WRITE}
KIND_DIGITS = {"0": READ, "1": WRITE}

_HEADINGS = {
    "time": ("timestamp", "time", "timestmap"),  # The last is how Alibaba's README spells it.
    "type": ("type", "iotype", "opcode", "operation", "op", "rw"),
    "offset": ("offset",),
    "size": ("size", "length"),
}
_TIME_UNITS = {
    **dict.fromkeys(("s", "sec", "secs", "seconds"), TimeUnit.S),
    **dict.fromkeys(("ms", "msec", "milliseconds"), TimeUnit.MS),
    **dict.fromkeys(("us", "usec", "microseconds"), TimeUnit.US),
    **dict.fromkeys(("ns", "nsec", "nanoseconds"), TimeUnit.NS),
    "100ns": TimeUnit.FILETIME,
}
_SIZE_UNITS = {
    **dict.fromkeys(("b", "byte", "bytes"), SizeUnit.BYTES),
    **dict.fromkeys(("sector", "sectors"), SizeUnit.SECTORS),
}
_DEVICE_HEADINGS = {"hostname": Format.MSR, "disknumber": Format.MSR, "lun": Format.SYSTOR}
_OTHER_DEVICE_HEADINGS = "deviceid", "volumeid", "device", "volume", "disk"
_OTHER_UNITS = re.compile(r"sect|block|blk|lba|lbn|[km]i?b", re.IGNORECASE)
_WORD = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])|\d+")
_CLOCKS = {Format.MSR: (1.1e17, 1.6e17), Format.SYSTOR: (1e9, 4e9), Format.ALIBABA: (1e15, 4e15)}
"""Each format's timestamps, for dates near ours."""


@dataclass(frozen=True)
class Layout:
    format: Format | None
    """None unless these are the columns of a published format."""
    time: int
    kind: int
    offset: int
    size: int
    device: tuple[int, ...]
    least_cells: int
    most_cells: int
    """Not counting empty ones at the end."""
    units: Units = UNSTATED
    """As far as the header states them."""


def layouts(rows: Rows, named: Format | None) -> Iterator[Layout]:
    """Those that the rows may have. Raises AmbiguousError."""
    kind, width = _kind_and_width(rows)
    if header := next(filter(None, map(layout_of_header, rows)), None):
        if not width and any(cells[header.kind :][:1] == [digit] for cells in rows for digit in KIND_DIGITS):
            if Format.TENCENT not in (named, header.format):
                raise AmbiguousError(
                    "its type column has 0 or 1, and either could be a write. Change them to R and W, or "
                    "give --format tencent if 1 is a write, times are seconds, and sizes are sectors."
                )
            header = replace(header, format=Format.TENCENT)
        elif header.format is Format.TENCENT:  # Whoever rewrote its types may have rewritten its units.
            header = replace(header, format=None)
        yield replace(header, least_cells=max(width, header.least_cells))
        return
    for layout in _by_position(rows, kind, width, named):
        # Headings that were not understood may say anything, so only a publisher's own clock outweighs them.
        unread = [cells for cells in rows if _is_wordy(cells, layout)]
        if not unread or (
            clock_of(rows, layout.time) is (layout.format or Format.MSR)
            and not _OTHER_UNITS.search(unread[0][layout.offset] + " " + unread[0][layout.size])
        ):
            yield layout


def _by_position(rows: Rows, kind: int, width: int, named: Format | None) -> Iterator[Layout]:
    """The other columns are found from the one that says read or write."""
    if not width:
        digits = [
            cells for cells in rows if len(cells) >= 5 and cells[3] in KIND_DIGITS and not any(cells[5:])
        ]
        numeric = [cells for cells in rows if len(cells) >= 5 and cells[3].isdecimal()]
        if len(digits) > 0.9 * len(numeric) and (
            named is Format.TENCENT or clock_of(digits, 0) is Format.SYSTOR
        ):
            yield Layout(Format.TENCENT, 0, 3, 1, 2, (4,), 5, 5)
        return
    after = width - kind - 1
    rows = [cells for cells in rows if len(cells) >= width and cells[kind].lower() in KIND_WORDS]
    if kind and after == 3:
        if named is Format.ALIBABA or clock_of(rows, width - 1) is Format.ALIBABA:
            if not clock_of(rows, 0):
                yield Layout(Format.ALIBABA, width - 1, kind, kind + 1, kind + 2, (kind - 1,), width, width)
                return
        elif kind == 1 and not clock_of(rows, 0):
            is_last = _rises(rows, width - 1) and not _rises(rows, 0)
            if is_last or not named:
                first = (
                    ""
                    if is_last
                    else " If they are time, type, offset, size and response, give --format table."
                )
                raise AmbiguousError(
                    "it has no header, and its times are no dates. If its columns are device, type, offset, "
                    f"length and microseconds, give --format alibaba.{first}"
                )
    if kind >= 3 and after in (2, 3):
        device = kind - 2, kind - 1
        yield Layout(
            Format.MSR if kind == 3 else None, kind - 3, kind, kind + 1, kind + 2, device, width, kind + 4
        )
    if kind >= 2 and after == 3:
        format = Format.SYSTOR if kind == 2 else None
        yield Layout(format, kind - 2, kind, kind + 2, kind + 3, (kind + 1,), width, width)
    if kind == 1 and after in (2, 3):  # MSR without the columns that never change.
        yield Layout(None, 0, kind, kind + 1, kind + 2, (), width, width)


def _kind_and_width(rows: Rows) -> tuple[int, int]:
    shapes = Counter(
        (column, max(index for index, cell in enumerate(cells) if cell) + 1)
        for cells in rows
        for column, cell in enumerate(cells)
        if cell.lower() in KIND_WORDS
    )
    return max(shapes, key=lambda shape: (shapes[shape], shape[1]), default=(0, 0))


def layout_of_header(cells: Sequence[str]) -> Layout | None:
    found = _headings(cells)
    if len(found) < len(_HEADINGS):
        return None
    columns, units = zip(*found.values(), strict=True)
    time, kind, offset, size = columns
    names = ["".join(_words(cell)) for cell in cells]
    device = [name for name in (*_DEVICE_HEADINGS, *_OTHER_DEVICE_HEADINGS) if name in names]
    format = _DEVICE_HEADINGS.get(device[0]) if device else None
    if {"deviceid", "opcode", "length"} <= set(names):
        format = Format.ALIBABA
    elif {"volumeid", "iotype", "size"} <= set(names):
        format = Format.TENCENT
    devices = tuple(map(names.index, device))
    stated = Units(_TIME_UNITS.get(units[0]), _SIZE_UNITS.get(units[2]), _SIZE_UNITS.get(units[3]))
    return Layout(format, time, kind, offset, size, devices, max(*columns, *devices) + 1, len(cells), stated)


def header_fault(rows: Rows) -> str | None:
    """Why what looks like a table of requests has none."""
    for cells in rows:
        if len(found := _headings(cells)) == len(_HEADINGS):
            return "No row under its header has a time, a type of read or write, an offset and a size."
        if len(found) > 1:
            return (
                f"Its header has no {' or '.join(role for role in _HEADINGS if role not in found)} column. "
                "Name the columns like this: time (ms), type, offset (sectors), size (bytes)."
            )
    return None


def _headings(cells: Sequence[str]) -> dict[str, tuple[int, str]]:
    """Each role's column, and the unit that follows its name. A unit that is not known spoils the name."""
    readings: dict[tuple[str, str], int] = {}
    for column, cell in enumerate(cells):
        words = [] if cell[:1].isdecimal() else _words(cell)
        for cut in range(1, min(len(words), 2) + 1):
            readings.setdefault(("".join(words[:cut]), "".join(words[cut:]).removeprefix("in")), column)
    found: dict[str, tuple[int, str]] = {}
    for role, names in _HEADINGS.items() if readings else ():
        units = ("", *(_TIME_UNITS if role == "time" else () if role == "type" else _SIZE_UNITS))
        for name, unit in ((name, unit) for name in names for unit in units if (name, unit) in readings):
            found.setdefault(role, (readings[name, unit], unit))
    return found


def _words(cell: str) -> list[str]:
    return [word.lower() for word in _WORD.findall(re.sub("[\xb5\u03bc]", "u", cell))]


def _is_wordy(cells: Sequence[str], layout: Layout) -> bool:
    """Whether it is a header, and not a title: as wide as the table, with a word over each number."""
    return (
        layout.least_cells <= len(cells)
        and not any(cells[layout.most_cells :])
        and all(cells[column][:1].isalpha() for column in (layout.kind, layout.offset, layout.size))
        and cells[layout.kind].lower() not in KIND_WORDS
    )


def clock_of(rows: Rows, column: int) -> Format | None:
    """The format whose timestamps the column has."""
    for time in _numbers(rows, column):
        for format, (earliest, latest) in _CLOCKS.items():
            if earliest <= time < latest:
                return format
    return None


def _rises(rows: Rows, column: int) -> bool:
    steps = [later > earlier for earlier, later in pairwise(_numbers(rows, column)) if later != earlier]
    return sum(steps) > 0.75 * len(steps)


def _numbers(rows: Rows, column: int) -> Iterator[float]:
    for cells in rows:
        with suppress(ValueError, IndexError, OverflowError):
            yield Numbers().millionths(cells[column])[0] / 1e6
