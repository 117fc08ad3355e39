"""The size and free space of an open drive now, by calls that take no lock and ask no server.

lseek(2) would wait for a hung write on FUSE, and fstat(2) for the server on NFS.
"""

import ctypes
import fcntl
import os
import stat
import struct
from pathlib import Path

# From linux/fcntl.h, linux/stat.h and linux/fs.h.
_EMPTY_PATH_DONT_SYNC = 0x1000 | 0x4000
_STATX_SIZE = 0x200
_STATX_BYTES, _STATX_SIZE_OFFSET = 256, 40
_BLKGETSIZE64 = 0x80081272
_U64 = struct.Struct("=Q")

# These answer statfs(2) from memory. The first kind overwrites in place, so there only a hole needs space.
_OVERWRITING = ("ext2", "ext3", "ext4", "xfs", "tmpfs")
_LOCAL = (*_OVERWRITING, "btrfs", "f2fs", "overlay", "zfs")

_statx = ctypes.PyDLL(None).statx  # Keeps the GIL, which is cheaper than taking it back.


class Gauge:
    def __init__(self, fd: int) -> None:
        status = os.fstat(fd)
        self.file_system = status.st_dev if stat.S_ISREG(status.st_mode) else None
        self._file_system_type = None if self.file_system is None else _type_of_mount(fd)
        self._fd = fd
        self._answer = ctypes.create_string_buffer(_STATX_BYTES)

    def size_bytes(self) -> int:
        """0 if the kernel will not say."""
        try:
            if self.file_system is None:
                return int(_U64.unpack(fcntl.ioctl(self._fd, _BLKGETSIZE64, bytes(_U64.size)))[0])
            if _statx(self._fd, b"", _EMPTY_PATH_DONT_SYNC, _STATX_SIZE, self._answer):
                return os.fstat(self._fd).st_size  # Old sandboxes refuse statx(2).
        except OSError:
            return 0
        return int(_U64.unpack_from(self._answer, _STATX_SIZE_OFFSET)[0])

    def has_room(self, size: int) -> bool:
        """False only if it is known that writing this much could run out of space."""
        if self._file_system_type not in _LOCAL:
            return True
        try:
            free = os.fstatvfs(self._fd)
            if not free.f_blocks or free.f_bavail * free.f_frsize >= size:  # A tmpfs may have no limit.
                return True
            status = os.fstat(self._fd)
        except OSError:
            return False
        return self._file_system_type in _OVERWRITING and status.st_blocks * 512 >= status.st_size


def _type_of_mount(fd: int) -> str | None:
    """See proc_pid_fdinfo(5) and proc_pid_mountinfo(5)."""
    try:
        about = Path(f"/proc/self/fdinfo/{fd}").read_bytes().split()
        mount = about[about.index(b"mnt_id:") + 1]
        mounts = [line.split() for line in Path("/proc/self/mountinfo").read_bytes().splitlines()]
        return next((os.fsdecode(f[f.index(b"-", 6) + 1]) for f in mounts if f[0] == mount), None)
    except (OSError, ValueError):
        return None
