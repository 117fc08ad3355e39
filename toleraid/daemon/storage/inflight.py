"""Whether a dead engine's I/O on a drive has ended. A write that lands late would overwrite a newer one."""

import os
import subprocess
import threading
import time
from pathlib import Path
from typing import NamedTuple

from toleraid.drives.opening import sysfs_folder

from ..common.clock import awake_seconds, is_readable_within
from ..common.launch import module_command, module_environment
from ..common.processes import death
from .backing import Identity

_WAIT_SECONDS = 2.0

STILL_BUSY = "I/O that an earlier engine began on it has not ended"

_POLL_SECONDS = 0.02
_QUIET_SECONDS = 0.1
"""A drive's zeroings and discards take turns under one lock, and between two of them nothing is in flight."""


class _Traffic(NamedTuple):
    reads_ended: int
    writes_ended: int
    reading: int
    writing: int
    """Like `writes_ended`, it includes all that is not a read."""


class Leftover:
    """A descriptor that was taken from a dead engine. Its claim says nothing, since we share it."""

    def __init__(self, drive: Identity, fd: int) -> None:
        self.fd = fd
        self._drive = drive
        self._before = _traffic(drive)
        self._starting = threading.Lock()
        self._probe: subprocess.Popen[bytes] | None = None

    def why_not_idle(self) -> str | None:
        """Waits a little, and may be asked again."""
        probe = self._started_probe()
        assert probe.stdout
        deadline = awake_seconds() + _WAIT_SECONDS
        if not is_readable_within(_WAIT_SECONDS, probe.stdout.fileno()):
            return STILL_BUSY
        if code := probe.wait():
            return f"it cannot be checked for a dead engine's writes ({os.strerror(code)})"
        if self._drive.inode is not None:
            return None
        # Counted after the probe's read, because a queue that is stopped may not count what waits in it.
        while not _is_quiet(self._drive):
            if awake_seconds() >= deadline:
                return STILL_BUSY
        before, now = self._before, _traffic(self._drive)
        if not (before and now and now.reads_ended != before.reads_ended):
            return "a dead engine may have writes on it, which the kernel does not count (see queue/iostats)"
        return None

    def end_probe(self) -> None:
        if self._probe and self._probe.stdout:
            self._probe.kill()
            self._probe.stdout.close()

    def _started_probe(self) -> "subprocess.Popen[bytes]":
        """A process, because a thread that the drive kept would keep this process from ever ending."""
        with self._starting:
            if not self._probe:
                self._probe = subprocess.Popen(
                    [*module_command("toleraid.daemon.inflight_main"), str(self.fd)],
                    env=module_environment(),
                    pass_fds=[self.fd],
                    bufsize=0,
                    stdin=subprocess.DEVNULL,
                    stdout=subprocess.PIPE,
                    stderr=subprocess.DEVNULL,
                )
                assert self._probe.stdout
                self._probe.stdout.read(1)  # The drive is not to blame for a slow interpreter.
            return self._probe


def _is_quiet(drive: Identity) -> bool:
    first = _traffic(drive)
    time.sleep(_QUIET_SECONDS)
    last = _traffic(drive)
    return not (first and last and (first.writing or last.writing or first.writes_ended != last.writes_ended))


def is_stalled(drive: Identity) -> bool:
    """Whether a block device has reads, or writes, of which none ends. Touches only sysfs."""
    if not (first := _traffic(drive)):
        return False
    reads, writes = True, True
    deadline = awake_seconds() + _WAIT_SECONDS
    while now := _traffic(drive):
        reads &= now.reading > 0 and now.reads_ended == first.reads_ended
        writes &= now.writing > 0 and now.writes_ended == first.writes_ended
        if not (reads or writes) or awake_seconds() >= deadline:
            return reads or writes
        time.sleep(_POLL_SECONDS)
    return False


def has_orphaned_lock(drive: Identity) -> bool:
    """Whether no other living process took a locked file's lock. A stuck write keeps one beyond its death."""
    if drive.inode is None:
        return False
    try:
        locks = [line.split() for line in Path("/proc/locks").read_text().splitlines()]
    except OSError:
        return False
    # By inode alone, as some file systems show another device here than to stat.
    takers = {lock[4] for lock in locks if lock[1] == "FLOCK" and lock[5].endswith(f":{drive.inode}")}
    return all(pid == os.getpid() or death(pid) or not _exists(pid) for pid in map(int, takers))


def _exists(pid: int) -> bool:
    try:
        os.kill(pid, 0)
    except OSError as error:
        return not isinstance(error, ProcessLookupError)
    return True


def _traffic(drive: Identity) -> _Traffic | None:
    if drive.inode is not None:
        return None
    folder = sysfs_folder(drive.device)
    try:
        counts = list(map(int, (folder / "stat").read_text().split()))
        reading, writing = map(int, (folder / "inflight").read_text().split())
    except OSError:
        return None
    # `inflight` has what the driver was given. The total in `stat` may also have what is queued for it.
    writes, discards, flushes = counts[4], counts[11], counts[15]
    return _Traffic(counts[0], writes + discards + flushes, reading, max(writing, counts[8] - reading))
