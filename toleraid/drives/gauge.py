"""The size of an open drive as the kernel has it now, by calls that take no lock and ask no server.

lseek(2) would wait for a hung write on FUSE, and fstat(2) for the server on NFS.
"""

import ctypes
import fcntl
import os
import stat
import struct

# From linux/fcntl.h, linux/stat.h and linux/fs.h.
_EMPTY_PATH_DONT_SYNC = 0x1000 | 0x4000
_STATX_SIZE = 0x200
_STATX_BYTES, _STATX_SIZE_OFFSET = 256, 40
_BLKGETSIZE64 = 0x80081272
_U64 = struct.Struct("=Q")

_statx = ctypes.PyDLL(None).statx  # Keeps the GIL, which is cheaper than taking it back.


class Gauge:
    def __init__(self, fd: int) -> None:
        status = os.fstat(fd)
        self.file_system = status.st_dev if stat.S_ISREG(status.st_mode) else None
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
