"""Sums by group, drive and window. Samples may come in any order, and none is kept."""

import os
from array import array
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

from toleraid.textfiles import STANDARD_INPUT

from ..errors import AdvisorError, MisuseError, quoted
from .devices import identity, matching, why_no_drive
from .options import GroupBy, Options
from .samples import Form, Sample, Source

MOST_DRIVE_WINDOWS = 1_000_000
MOST_DRIVES = 20_000

# The sums of one drive in one window. Each of the first five is a run of three: by kind of operation, or
# for a table's rate, size and throughput.
OPERATIONS, LATENCY, BYTES, LOAD, LOAD_SAMPLES, STALLED = range(0, 16, 3)
SUMS = STALLED + 1
# Then the file that began them, and the trace of the sample that did.
_FILE, _TIME, _MARK = range(SUMS, SUMS + 3)

Sums = dict[int, "array[float]"]
"""By the window's number since 1970."""


class Trace(NamedTuple):
    """Enough of a sample to know it again."""

    time: float
    mark: float


@dataclass
class Drive:
    name: str
    uuid: str
    active: Sums = field(default_factory=dict)
    lagging: Sums = field(default_factory=dict)
    left_out: str | None = None
    other_state: str = ""
    named_at: float = 0.0
    spans: dict[int, tuple[Trace, Trace]] = field(default_factory=dict)
    """The earliest and latest sample in each file."""


@dataclass
class Group:
    """Drives that are each other's peers."""

    name: str
    form: Form
    drives: dict[str, Drive] = field(default_factory=dict)
    files: set[str] = field(default_factory=set)
    dated: bool = True
    in_milliseconds: bool = True
    tells_writes: bool = True
    undated_windows: int = 0


@dataclass
class _Overlap:
    """Of the file being read with earlier ones."""

    samples: int = 0
    agreement: int = 0
    """Samples that matched a remembered one, less those that differed."""
    drive: str = ""
    other_file: int = 0


class Tally:
    def __init__(self, options: Options) -> None:
        self.groups: dict[tuple[str, Form], Group] = {}
        self._options = options
        self._files: list[str] = []
        self._drive_windows = 0
        self._drives = 0
        self._unmatched = {"--drives": set(options.drives), "--exclude": set(options.exclude)}

    def add(self, source: Source, samples: Iterable[Sample]) -> list[str]:
        """Returns warnings."""
        self._files.append(source.name)
        overlap, window_seconds = _Overlap(), self._options.window_seconds
        groups: dict[str, tuple[Group, int]] = {}
        for sample in samples:
            if sample.host not in groups:
                group = self._group(source, sample.host)
                groups[sample.host] = group, group.undated_windows
            group, first_window = groups[sample.host]
            if source.form is Form.IOSTAT and not source.dated:
                # Such logs all start at zero, so each is put after the last, with a window between.
                sample = sample._replace(time=sample.time + first_window * window_seconds)
                group.undated_windows = int(sample.time // window_seconds) + 2
            drive = self._drive(group, sample)
            if drive.left_out:
                continue
            if sample.state in ("active", "lagging"):
                self._count(drive, sample, overlap)
            else:
                drive.other_state = sample.state
        if not overlap.samples:
            return []
        other = self._files[overlap.other_file]
        if overlap.agreement <= 0:
            raise AdvisorError(
                f"{other} and {source.name} have different figures for {quoted(overlap.drive)} over the same"
                " time. If they are of different hosts, give --group-by file. If not, leave one out."
            )
        return [f"{source.name}: {overlap.samples} samples are also in {other}, and were counted once."]

    def check_patterns(self) -> None:
        """A slip in one would quietly change who is compared with whom."""
        for option, patterns in self._unmatched.items():
            if patterns:
                names = [drive.name for group in self.groups.values() for drive in group.drives.values()]
                raise MisuseError(
                    f"{option}: no device is {quoted(min(patterns))}. There are {listed(names)}."
                )

    def _group(self, source: Source, host: str) -> Group:
        path = source.name if source.path == STANDARD_INPUT else os.path.abspath(source.path)
        match self._options.group_by:
            case GroupBy.NONE:
                name = "all"
            case GroupBy.FILE:
                name = f"{path}/{host}" if host else path
            case GroupBy.HOST:
                name = host or os.path.dirname(path) or path
        key = identity(name) if name == host else name
        group = self.groups.setdefault((key, source.form), Group(name, source.form))
        group.files.add(path)
        group.dated &= source.dated
        group.in_milliseconds &= source.in_milliseconds
        group.tells_writes &= source.tells_writes
        return group

    def _drive(self, group: Group, sample: Sample) -> Drive:
        name = sample.drive
        if sample.host and self._options.group_by is GroupBy.NONE:
            name = f"{sample.host}/{name}"
        if (drive := group.drives.get(key := identity(sample.uuid or name))) is None:
            self._drives += 1
            if self._drives > MOST_DRIVES:
                raise AdvisorError(f"There are over {MOST_DRIVES} drives. Is --drive-column right?")
            drive = group.drives[key] = Drive(name, sample.uuid, left_out=self._why_left_out(group, sample))
        if sample.uuid and sample.time >= drive.named_at:
            drive.name = name  # A member's path can change, and the user needs the present one.
        drive.named_at = max(drive.named_at, sample.time)
        return drive

    def _why_left_out(self, group: Group, sample: Sample) -> str | None:
        chosen, excluded = (
            matching(patterns, sample.host or group.name, sample.drive)
            for patterns in (self._options.drives, self._options.exclude)
        )
        self._unmatched["--drives"].difference_update(chosen)
        self._unmatched["--exclude"].difference_update(excluded)
        if excluded or (self._options.drives and not chosen):
            return "not chosen"
        return None if chosen or group.form is Form.HISTORY else why_no_drive(sample.drive)

    def _count(self, drive: Drive, sample: Sample, overlap: _Overlap) -> None:
        now, file = Trace(sample.time, sum(work.latency for work in sample.work)), len(self._files) - 1
        windows = drive.active if sample.state == "active" else drive.lagging
        if (sums := windows.get(window := int(now.time // self._options.window_seconds))) is None:
            self._drive_windows += 1
            check_size(self._drive_windows)
            sums = windows[window] = array("d", [*[0.0] * SUMS, file, *now])
        elif sums[_FILE] != file and _is_repeat(drive, sums, file, now, overlap):
            return
        first, last = drive.spans.get(file, (now, now))
        drive.spans[file] = min(first, now), max(last, now)
        for kind, (operations, latency, size_bytes) in enumerate(sample.work):
            sums[OPERATIONS + kind] += operations
            sums[LATENCY + kind] += operations * latency
            sums[BYTES + kind] += operations * size_bytes
        for kind, load in enumerate(sample.load):
            if load is not None:
                sums[LOAD + kind] += load
                sums[LOAD_SAMPLES + kind] += 1
        sums[STALLED] += sample.stalled_seconds


def check_size(drive_windows: int) -> None:
    if drive_windows > MOST_DRIVE_WINDOWS:
        raise MisuseError(
            f"Drives times windows come to over {MOST_DRIVE_WINDOWS:,}. Give a longer --window."
        )


def listed(names: Iterable[str], most: int = 12) -> str:
    every = list(dict.fromkeys(names))
    return ", ".join(every[:most]) + (f" and {len(every) - most} more" if len(every) > most else "")


def _is_repeat(drive: Drive, sums: "array[float]", file: int, now: Trace, overlap: _Overlap) -> bool:
    """Whether an earlier file covers this time. The few samples remembered tell a copy from another host."""
    for other, (first, last) in drive.spans.items():
        if other == file or not first.time <= now.time <= last.time:
            continue
        remembered = [t for t in (first, last, Trace(sums[_TIME], sums[_MARK])) if t.time == now.time]
        # One file may end, and the next begin, within the same second or minute.
        if now in remembered or first.time < now.time < last.time:
            overlap.samples += 1
            overlap.agreement += (now.mark > 0) if now in remembered else -bool(remembered)
            overlap.drive, overlap.other_file = drive.name, other
            return True
    return False
