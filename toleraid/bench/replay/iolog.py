"""fio's iologs: file, action, offset, length. Version 3 puts microseconds first; 2 has `wait` lines."""

import re
from collections.abc import Sequence

from .records import FLUSH, READ, TRIM, WRITE, AmbiguousError, Format, Record

_HEADER = re.compile(r"\s*fio\s+version\s+(\d{1,9})\s+iolog\s*", re.IGNORECASE)
_KINDS = {"read": READ, "write": WRITE, "trim": TRIM}
_KINDS |= dict.fromkeys(("sync", "datasync", "sync_file_range"), FLUSH)
_FILE_ACTIONS = "add", "open", "close", "unlink"
_SHORTEST_WAIT_US = 100  # fio's manual has shorter ones discarded.


class IologParser:
    format = Format.FIO

    def __init__(self, version: int) -> None:
        self._version = version
        self._time_us = 0
        self._log_start_us = 0

    def parse(self, line: str) -> Sequence[Record]:
        words = line.split()
        if words[-1].lower() in _FILE_ACTIONS:
            return ()
        if version := _version_of(line):  # fio appends to a log that exists, with its clock at zero again.
            self._version, self._log_start_us = version, self._time_us
            return ()
        *names, action, offset, length = words
        action = action.lower()
        if action not in _KINDS and action != "wait":
            raise ValueError(line)
        stamp = names.pop(0) if self._version == 3 and names else "0"
        if not (names and stamp.isdecimal() and offset.isdecimal() and length.isdecimal()):
            raise ValueError(line)
        if self._version == 3:
            self._time_us = self._log_start_us + int(stamp)
        elif action == "wait" and int(offset) >= _SHORTEST_WAIT_US:
            self._time_us += int(offset)
        if action == "wait":
            return ()
        kind = _KINDS[action]
        extent = (0, 0) if kind == FLUSH else (int(offset), int(length))
        return (Record(self._time_us * 1000, " ".join(names), kind, *extent),)


def detect_iolog(sample: Sequence[str]) -> IologParser | None:
    """A piece cut from a log has no header, and is known by its first request."""
    for line in sample:
        if version := _version_of(line):
            return IologParser(version)
        match line.lower().split():
            case [stamp, _, action, _, _] if stamp.isdecimal() and action in _KINDS:
                return IologParser(3)
            case [name, action, _, _] if not name[0].isdecimal() and action in _KINDS:
                return IologParser(2)
    return None


def _version_of(line: str) -> int | None:
    if not (match := _HEADER.fullmatch(line)):
        return None
    if (version := int(match[1])) not in (2, 3):
        raise AmbiguousError(f"it is a version {version} iolog, and only versions 2 and 3 are known.")
    return version
