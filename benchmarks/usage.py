"""The processor time and memory of running processes, from /proc."""

import os
from collections.abc import Iterable
from pathlib import Path

_TICKS_PER_SECOND = os.sysconf("SC_CLK_TCK")


def cpu_seconds(pids: Iterable[int]) -> float:
    """User and system time of all threads, io_uring's workers included."""
    after_names = (Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split() for pid in pids)
    return sum(int(fields[11]) + int(fields[12]) for fields in after_names) / _TICKS_PER_SECOND


def resident_bytes(pids: Iterable[int]) -> int:
    """A page that they share counts once for each."""
    return _status_bytes(pids, "VmRSS:")


def peak_bytes(pids: Iterable[int]) -> int:
    """The sum of their own peaks, which the kernel keeps, so that none falls between two samples."""
    return _status_bytes(pids, "VmHWM:")


def _status_bytes(pids: Iterable[int], key: str) -> int:
    statuses = (Path(f"/proc/{pid}/status").read_text() for pid in pids)
    return sum(int(status.split(key)[1].split()[0]) for status in statuses) * 1024
