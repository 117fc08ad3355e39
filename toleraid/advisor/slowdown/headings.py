"""What a table's headings say of units and of reads and writes, and of drives where each has a column."""

import re
from collections.abc import Iterable
from typing import NamedTuple

from ..tables import name_key
from .devices import is_known_drive, why_no_drive

READ, WRITE = 0, 1
KINDS = {
    **dict.fromkeys(("r", "rd", "read", "reads"), READ),
    **dict.fromkeys(("w", "wr", "write", "writes"), WRITE),
}
MILLISECONDS = {
    **dict.fromkeys(("ms", "msec", "millis", "milliseconds"), 1.0),
    **dict.fromkeys(("us", "μs", "usec", "micros", "microseconds"), 1e-3),
    **dict.fromkeys(("ns", "nsec", "nanoseconds"), 1e-6),
    **dict.fromkeys(("s", "sec", "seconds"), 1e3),
}

_LATENCY_NAMES = "latency", "await", "avg latency", "mean latency", "average latency", "lat", "response time"
_LATENCY_WORDS = {"latency", "await", "lat", "wait", "time", "response"}
_FILLERS = {"avg", "average", "mean", "dev", "device", "host", "instance", *_LATENCY_WORDS, *MILLISECONDS}
_OTHER_MEASURE = re.compile(r"iops|tps|ops|util|bytes|throughput|bandwidth|queue|temp|[kmg]i?b|/s\b|%")
_UNIT = re.compile(r"(?:.*[\W_]|latency|await|lat)([^\W_]+)\W*")
_WORD = re.compile(r"dm-\d+|dev\d+-\d+|[^\W_]+")
_NUMBERED_DRIVE = re.compile(r"(?:disk|drive|hdd|ssd|osd|slot|bay|d)[ ._-]?\d+", re.IGNORECASE)


class DriveColumn(NamedTuple):
    heading: str
    host: str
    drive: str
    kind: int | None


def latency_names(kind: int | None = None) -> list[str]:
    names = list(_LATENCY_NAMES)
    if kind is not None:
        words = [word for word, its_kind in KINDS.items() if its_kind == kind]
        forms = "{} latency", "{} await", "{} lat", "avg {} latency", "latency {}", "{} avg latency"
        names = [form.format(word) for word in words for form in forms]
        names += [word + unit for word in words[2:] for unit in ("ms", "us")]
    return [name + unit for name in names for unit in ("", *MILLISECONDS)]


def scale_of(heading: str) -> float | None:
    """To milliseconds, if it names a unit."""
    unit = _UNIT.fullmatch(heading.casefold())
    return MILLISECONDS.get(name_key(unit[1])) if unit else None


def kind_of(heading: str) -> int | None:
    return next((KINDS[word] for word in _WORD.findall(heading.casefold()) if word in KINDS), None)


def names_drives(headings: Iterable[str]) -> bool:
    return sum(bool(_device_in(heading)) for heading in headings) >= 2


def drive_columns(headings: Iterable[str]) -> list[DriveColumn]:
    """Such as `sdb`, `node1 sdb read latency (ms)` or `{device="sdb"}`. Other measures are left out."""
    columns = []
    for heading in headings:
        device = _device_in(heading)
        rest = heading.replace(device, " ", 1) if device else heading
        if device and _OTHER_MEASURE.search(rest.casefold()):
            continue
        others = " ".join(word for word in _WORD.findall(rest) if word.casefold() not in (*_FILLERS, *KINDS))
        kind = kind_of(rest)
        place = (others, device) if device else ("", heading if kind is None else others)
        columns.append(DriveColumn(heading, *place, kind))
    if len({column.host for column in columns if _device_in(column.heading)}) > 1:
        return columns
    return [column._replace(host="") for column in columns]


def _device_in(heading: str) -> str:
    named = (
        word for word in (heading, *_WORD.findall(heading)) if is_known_drive(word) or why_no_drive(word)
    )
    numbered = _NUMBERED_DRIVE.search(heading)
    is_alone = numbered and not heading[: numbered.start()][-1:].isalpha()
    return next(named, numbered[0] if numbered and is_alone else "")
