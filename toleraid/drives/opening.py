"""Opening a block device or regular file as a drive."""

import errno
import fcntl
import mmap
import os
import stat
from pathlib import Path

from .device import Handle
from .limits import limits_enabled

_DEPTH = 32
_LARGEST_SECTOR_BYTES = 4096


class DriveError(Exception):
    """A path cannot be used as a drive. The message is a sentence for the operator."""

    def __init__(self, message: str, code: int) -> None:
        super().__init__(message)
        self.errno = code


def open_drive(path: str, *, writable: bool, exclusive: bool = True) -> Handle:
    """Opens for direct I/O where that is allowed. May block for as long as the drive hangs."""
    try:
        mode = os.stat(path).st_mode
        if not (stat.S_ISBLK(mode) or stat.S_ISREG(mode)):
            raise DriveError(f"{path} is neither a block device nor a regular file.", errno.ENOTBLK)
        flags = os.O_RDWR if writable else os.O_RDONLY
        if exclusive and stat.S_ISBLK(mode):
            flags |= os.O_EXCL
        fd = os.open(path, flags | os.O_CLOEXEC)
        try:
            # On a block device O_EXCL is enough, and a lock would keep udev from reading it.
            if exclusive and stat.S_ISREG(mode):
                fcntl.flock(fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
            return _describe(path, fd)
        except BaseException:
            os.close(fd)
            raise
    except OSError as error:
        if error.errno in (errno.EBUSY, errno.EWOULDBLOCK):
            raise DriveError(f"{path} is in use: mounted, or held by another program.", errno.EBUSY) from None
        raise DriveError(f"Cannot open {path}: {error.strerror}.", error.errno or errno.EIO) from None


def _describe(path: str, fd: int) -> Handle:
    status = os.fstat(fd)
    size_bytes = os.lseek(fd, 0, os.SEEK_END)
    if stat.S_ISREG(status.st_mode):
        direct = _go_direct(fd) and _keep_direct_if_aligned(fd)
        return Handle(path, fd, size_bytes, direct, can_unmap=True, depth=_DEPTH, can_discard=True)

    sector_bytes = _queue_limit(status.st_rdev, "logical_block_size", 512)
    if sector_bytes > _LARGEST_SECTOR_BYTES:
        raise DriveError(f"{path} has {sector_bytes}-byte sectors, and 4096 is the most.", errno.EINVAL)
    can_unmap = _queue_limit(status.st_rdev, "write_zeroes_max_bytes", 0) > 0
    # Beyond the kernel's own queue, submitting can sleep, and every other drive with it.
    depth = max(1, min(_DEPTH, _queue_limit(status.st_rdev, "nr_requests", 2 * _DEPTH) // 2))
    obeys_limits = limits_enabled(_sysfs_folder(status.st_rdev))
    can_discard = _queue_limit(status.st_rdev, "discard_max_bytes", 0) > 0
    return Handle(path, fd, size_bytes, _go_direct(fd), can_unmap, depth, obeys_limits, 0, can_discard)


def _go_direct(fd: int) -> bool:
    try:
        fcntl.fcntl(fd, fcntl.F_SETFL, fcntl.fcntl(fd, fcntl.F_GETFL) | os.O_DIRECT)
    except OSError as error:
        if error.errno != errno.EINVAL:
            raise
        return False
    return True


def _keep_direct_if_aligned(fd: int) -> bool:
    """Some file systems accept O_DIRECT, then refuse transfers as small as a sector."""
    with mmap.mmap(-1, _LARGEST_SECTOR_BYTES) as page:
        try:
            os.preadv(fd, [page], _LARGEST_SECTOR_BYTES)
        except OSError as error:
            if error.errno == errno.EINVAL:
                fcntl.fcntl(fd, fcntl.F_SETFL, fcntl.fcntl(fd, fcntl.F_GETFL) & ~os.O_DIRECT)
                return False
    return True


def _sysfs_folder(device_number: int) -> Path:
    return Path(f"/sys/dev/block/{os.major(device_number)}:{os.minor(device_number)}")


def _queue_limit(device_number: int, name: str, default: int) -> int:
    folder = _sysfs_folder(device_number)
    for queue in folder / "queue", folder / ".." / "queue":  # A partition uses its disk's.
        try:
            return int((queue / name).read_text())
        except (OSError, ValueError):
            continue
    return default
