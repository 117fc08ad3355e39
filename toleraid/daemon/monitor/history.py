"""Each member's latency, a row a minute, in numbered CSV files. See docs/reference/metrics.md."""

import csv
import io
import os
import re
import time
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from ..common.messages import Message
from ..common.text import printable
from .activity import Activity, Step, combined, total

INTERVAL_SECONDS = 60
FILE_BYTES = 8 << 20
FILES = 8
COLUMNS = (
    *("time", "drive", "latency_ms", "uuid", "slot", "state", "seconds"),
    *("reads", "read_ms", "read_bytes", "writes", "write_ms", "write_bytes", "flushes", "flush_ms"),
    "stalled_seconds",
)

_FILE_NAME = re.compile(r"latency-(\d{6,})\.csv")
_LONGEST_ROW_BYTES = 1 << 16


@dataclass
class _Tally:
    member: Message
    activities: list[Activity] = field(default_factory=list)
    seconds: float = 0.0
    stalled_seconds: float = 0.0


class Interval:
    """The steps of one minute on the clock. A member whose state changes gets a row for each state."""

    def __init__(self, first: Step) -> None:
        self._start = _start_of(first)
        self._tallies: dict[tuple[str, str], _Tally] = {}

    def covers(self, step: Step) -> bool:
        return _start_of(step) == self._start

    def add(self, step: Step, last: Step | None) -> None:
        for member in step.snapshot["members"]:
            if uuid := member["uuid"]:
                # A rebuild's last writes arrive along with the news that it is over.
                state = "rebuilding" if last and last.states.get(uuid) == "rebuilding" else member["state"]
                tally = self._tallies.setdefault((uuid, state), _Tally(member))
                tally.member = member
                tally.activities.append(step.members[uuid])
                tally.seconds += step.seconds
                if stalled := step.stalled_seconds(uuid):
                    tally.stalled_seconds += stalled - (last.stalled_seconds(uuid) if last else 0.0)

    def text(self) -> str:
        """Nothing for a member that was idle, so an idle array lets the history's disk sleep."""
        start = time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(self._start))
        rows = []
        for (uuid, state), tally in self._tallies.items():
            read, write, flush = combined(tally.activities).work.values()
            transfers = total([read, write])
            if not (transfers.operations or flush.operations or tally.stalled_seconds):
                continue
            latency = (transfers.seconds + tally.stalled_seconds) / max(transfers.operations, 1)
            drive = printable(tally.member["path"] or uuid)
            rows.append(
                [
                    *(start, drive, _ms(latency or None), uuid, tally.member["slot"], state),
                    f"{tally.seconds:.1f}",
                    *(read.operations, _ms(read.mean_seconds), read.bytes),
                    *(write.operations, _ms(write.mean_seconds), write.bytes),
                    *(flush.operations, _ms(flush.mean_seconds), f"{tally.stalled_seconds:.1f}"),
                ]
            )
        return _as_csv(rows)


def append_rows(folder: Path, text: str) -> None:
    """Raises OSError. Nothing stays open, so the folder's file system can be unmounted."""
    numbers = sorted(int(match[1]) for name in os.listdir(folder) if (match := _FILE_NAME.fullmatch(name)))
    numbers = numbers or [1]
    data = text.encode()
    size = _drop_torn_line(_file(folder, numbers[-1]))
    if size and size + len(data) > FILE_BYTES:
        numbers.append(numbers[-1] + 1)
        size = 0
    for number in numbers[:-FILES]:
        _file(folder, number).unlink()
    with _file(folder, numbers[-1]).open("ab") as file:
        file.write(data if size else _as_csv([COLUMNS]).encode() + data)


def _drop_torn_line(path: Path) -> int:
    """A crash or a full disk leaves part of a row, or zeros, at the end. Returns the size that remains."""
    with path.open("a+b") as file:
        size = end = file.seek(0, os.SEEK_END)
        while end:
            start = file.seek(max(0, end - _LONGEST_ROW_BYTES))
            end = start + file.read(end - start).rfind(b"\n") + 1
            if end > start:
                break
        if end < size:
            file.truncate(end)
    return end


def _file(folder: Path, number: int) -> Path:
    return folder / f"latency-{number:06}.csv"


def _start_of(step: Step) -> int:
    return int(step.snapshot["time"]) // INTERVAL_SECONDS * INTERVAL_SECONDS


def _ms(seconds: float | None) -> str:
    return "" if seconds is None else f"{seconds * 1000:.4f}"


def _as_csv(rows: Iterable[Sequence[object]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue()
