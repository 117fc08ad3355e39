"""Other processes: what they hold open, and whether one is dead while the kernel still keeps it."""

import ctypes
import errno
import os
import signal
import struct
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

# PF_EXITING, PF_POSTCOREDUMP and PF_SIGNALED. io_uring makes a task wait before it gets the first.
_PAST_RETURN = 0x4 | 0x8 | 0x400
# Fields of /proc/PID/stat, counted from the one after the name.
_FLAGS, _PENDING_SIGNALS, _EXIT_STATUS = 6, 28, 49

# Each has one number on every architecture we run on.
_SYS_IO_URING_REGISTER, _SYS_PIDFD_GETFD, _SYS_PROCESS_MRELEASE = 427, 438, 448

_REGISTER_SYNC_CANCEL = 24
_CANCEL_ALL_WITHOUT_WAITING = struct.pack("=QiI48x", 0, -1, 0b101)

_libc = ctypes.CDLL(None, use_errno=True)


class Death(NamedTuple):
    signal: int
    """0 if it exited by itself."""
    complete: bool
    """False while its last system call has yet to return, and so may still start I/O."""


def death(pid: int) -> Death | None:
    """None while it lives, and once it is reaped."""
    try:
        fields = Path(f"/proc/{pid}/stat").read_bytes().rpartition(b")")[2].split()
    except OSError:
        return None
    complete = bool(int(fields[_FLAGS]) & _PAST_RETURN)
    if complete or int(fields[_PENDING_SIGNALS]) >> (signal.SIGKILL - 1) & 1:
        return Death(os.WTERMSIG(int(fields[_EXIT_STATUS])), complete)
    return None


def open_files(pid: int, most: int | None = None) -> dict[int, str]:
    """What its lowest descriptors name. Links are only read, since a stat can hang."""
    files: dict[int, str] = {}
    with suppress(OSError), os.scandir(f"/proc/{pid}/fd") as entries:
        for entry in entries:
            with suppress(FileNotFoundError):
                files[int(entry.name)] = os.readlink(entry.path)
            if len(files) == most:
                break
    return files


def copy_descriptor(pidfd: int, fd: int) -> int:
    """The same open file, with its locks and its claim on a device."""
    return _checked("pidfd_getfd", _libc.syscall(_SYS_PIDFD_GETFD, pidfd, fd, 0))


def disarm_ring(pidfd: int, fd: int) -> None:
    """Stops the writes that a dead process's io_uring has yet to begin.

    The worker that a hung drive keeps would go on to them, perhaps hours later, on drives that are sound.
    """
    try:
        # Once it exits nothing can be cancelled, but a write fails without its buffer.
        _checked("process_mrelease", _libc.syscall(_SYS_PROCESS_MRELEASE, pidfd, 0))
    except OSError as error:
        if error.errno != errno.EINVAL:
            raise
        ring = copy_descriptor(pidfd, fd)  # It waits to dump core, which comes before exiting.
        try:
            request = _REGISTER_SYNC_CANCEL, _CANCEL_ALL_WITHOUT_WAITING, 1
            result = _libc.syscall(_SYS_IO_URING_REGISTER, ring, *request)
            if ctypes.get_errno() not in (errno.ETIME, errno.ENOENT):
                _checked("io_uring_register", result)
        finally:
            os.close(ring)


def _checked(call: str, result: int) -> int:
    if result < 0:
        raise OSError(ctypes.get_errno(), f"{call}: {os.strerror(ctypes.get_errno())}")
    return result
