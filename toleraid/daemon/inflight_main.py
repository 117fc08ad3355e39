"""`python -m toleraid.daemon.inflight_main FD`: how a supervisor probes a drive that a dead engine had.

It ends once the drive answers and, if it is a file, has no write in flight. It exits with errno.
"""

import ctypes
import errno
import fcntl
import mmap
import os
import stat
import sys

_SECTOR_BYTES = 4096
_KEEP_SIZE = 0x01


def _await_writes(fd: int) -> None:
    """To allocate, a file system waits for all direct I/O on the file. This sector is allocated already."""
    fallocate = ctypes.CDLL(None, use_errno=True).fallocate
    fallocate.argtypes = [ctypes.c_int, ctypes.c_int, ctypes.c_int64, ctypes.c_int64]
    if fallocate(fd, _KEEP_SIZE, 0, _SECTOR_BYTES) and ctypes.get_errno() != errno.ENOSPC:
        raise OSError(ctypes.get_errno(), "fallocate")


def _main(fd: int) -> int:
    os.write(sys.stdout.fileno(), b".")
    try:
        os.preadv(fd, [mmap.mmap(-1, _SECTOR_BYTES)], 0)
    except OSError as error:
        if error.errno not in (errno.EIO, errno.ENODATA):  # A bad sector is an answer too.
            return error.errno or errno.EIO
    try:
        if stat.S_ISREG(os.fstat(fd).st_mode) and fcntl.fcntl(fd, fcntl.F_GETFL) & os.O_RDWR:
            _await_writes(fd)
    except OSError as error:
        return error.errno or errno.EIO
    return 0


if __name__ == "__main__":
    sys.exit(_main(int(sys.argv[1])))
