"""Opening a block device or regular file as a drive."""

import errno
import fcntl
import mmap
import os
import stat
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from .device import ROTATIONAL, Handle
from .limits import limits_enabled

_DEPTH = 32
_USUAL_SECTOR_BYTES, _LARGEST_SECTOR_BYTES = 512, 4096
_NVME_TIMEOUT = Path("/sys/module/nvme_core/parameters/io_timeout")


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
            if writable and stat.S_ISBLK(mode):
                _check_writable(path, sysfs_folder(os.fstat(fd).st_rdev))
            return _describe(path, fd)
        except BaseException:
            os.close(fd)
            raise
    except OSError as error:
        if error.errno in (errno.EBUSY, errno.EWOULDBLOCK):
            raise DriveError(f"{path} is in use: mounted, or held by another program.", errno.EBUSY) from None
        if error.errno == errno.EROFS:
            raise DriveError(f"{path} is read-only.", errno.EROFS) from None
        raise DriveError(f"Cannot open {path}: {error.strerror}.", error.errno or errno.EIO) from None


def is_read_only(path: str) -> bool:
    """Raises OSError."""
    status = os.stat(path)
    if stat.S_ISBLK(status.st_mode):
        return bool(sysfs_number(sysfs_folder(status.st_rdev) / "ro"))
    return bool(os.statvfs(path).f_flag & os.ST_RDONLY)


def logical_sector_bytes(handle: Handle) -> int:
    """Of a file, what a loop device or a virtual disk would make of it."""
    status = os.fstat(handle.fd)
    if not stat.S_ISBLK(status.st_mode):
        return _USUAL_SECTOR_BYTES
    return _queue_limit(sysfs_folder(status.st_rdev), "logical_block_size", _USUAL_SECTOR_BYTES)


def _check_writable(path: str, folder: Path) -> None:
    """The kernel opens both kinds for writing, and then fails the writes."""
    if is_read_only(path):
        raise OSError(errno.EROFS, "read-only")
    if is_host_managed(folder):
        raise DriveError(
            f"{path} is a host-managed zoned (SMR) drive, which takes writes only in order, so it cannot be "
            "a member. Use a conventional drive.",
            errno.EOPNOTSUPP,
        )


def _describe(path: str, fd: int) -> Handle:
    status = os.fstat(fd)
    size_bytes = os.lseek(fd, 0, os.SEEK_END)
    if stat.S_ISREG(status.st_mode):
        direct = _go_direct(fd) and _keep_direct_if_aligned(fd)
        family = family_of(sysfs_folder(status.st_dev))
        return Handle(path, fd, size_bytes, direct, True, _DEPTH, can_discard=True, family=family)

    folder = sysfs_folder(status.st_rdev)
    sector_bytes = _queue_limit(folder, "logical_block_size", _USUAL_SECTOR_BYTES)
    if sector_bytes > _LARGEST_SECTOR_BYTES:
        raise DriveError(f"{path} has {sector_bytes}-byte sectors, and 4096 is the most.", errno.EINVAL)
    can_unmap = _queue_limit(folder, "write_zeroes_max_bytes", 0) > 0
    # Beyond the kernel's own queue, submitting can sleep, and every other drive with it.
    depth = max(1, min(_DEPTH, _queue_limit(folder, "nr_requests", 2 * _DEPTH) // 2))
    return Handle(
        path,
        fd,
        size_bytes,
        _go_direct(fd),
        can_unmap,
        depth,
        obeys_limits=limits_enabled(folder),
        can_discard=_queue_limit(folder, "discard_max_bytes", 0) > 0,
        kernel_timeout_seconds=kernel_timeout_seconds(folder),
        family=family_of(folder),
    )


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


def sysfs_folder(device_number: int) -> Path:
    return Path(f"/sys/dev/block/{os.major(device_number)}:{os.minor(device_number)}")


def sysfs_number(file: Path) -> int | None:
    with suppress(OSError, ValueError):
        return int(file.read_text())
    return None


def disks_under(folder: Path) -> Iterator[Path]:
    """The folders of the disks beneath a partition or a mapping, or a disk's own."""
    folder = folder.resolve()
    if (folder / "partition").exists():
        yield from disks_under(folder.parent)
    elif beneath := sorted(folder.glob("slaves/*")):
        for lower in beneath:
            yield from disks_under(lower)
    else:
        yield folder


def family_of(folder: Path) -> str:
    """Solid-state drives differ tenfold by design, so each model is a family. Empty if sysfs does not say."""
    disks, models = list(disks_under(folder)), set()
    if any(sysfs_number(disk / "queue/rotational") for disk in disks):
        return ROTATIONAL
    for disk in disks:
        with suppress(OSError):
            models.add((disk / "device/model").read_text(errors="replace").strip())
    return ", ".join(sorted(models))


def is_host_managed(folder: Path) -> bool:
    """Not a mapping such as dm-zoned that hides it."""
    with suppress(OSError):
        return (folder / "queue/zoned").read_text().strip() == "host-managed"
    return False


def kernel_timeout_seconds(folder: Path) -> float:
    """The longest of the disks beneath it. Only a driver that recovers a drive shows one."""
    return max(map(_timeout_seconds, disks_under(folder)))


def _timeout_seconds(disk: Path) -> float:
    if milliseconds := sysfs_number(disk / "queue/io_timeout"):
        return milliseconds / 1000
    # A namespace with several paths has no queue of its own.
    return (sysfs_number(_NVME_TIMEOUT) or 0) if disk.name.startswith("nvme") else 0


def _queue_limit(folder: Path, name: str, default: int) -> int:
    found = (sysfs_number(disk / "queue" / name) for disk in (folder, folder / ".."))  # A partition has none.
    return next((limit for limit in found if limit is not None), default)
