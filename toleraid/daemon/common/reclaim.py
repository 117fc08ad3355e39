"""Keeping clear of the reclaim deadlock.

When this machine mounts the array and memory runs short, the kernel frees some by writing to the array.
If serving that write needs memory, or a page that was evicted, each waits for the other.
"""

import ctypes
import os
import resource
from collections.abc import Iterator
from pathlib import Path

_PR_SET_IO_FLUSHER = 57
_MCL_CURRENT, _MCL_FUTURE, _MCL_ONFAULT = 1, 2, 4
_MADV_POPULATE_READ, _MADV_POPULATE_WRITE = 22, 23
_CAP_IPC_LOCK = 14
_PIECE_BYTES = 2 << 20
_SPARE_BYTES = 48 << 20

_libc = ctypes.CDLL(None, use_errno=True)


def become_io_flusher() -> str | None:
    """Returns why not, if it cannot. Threads and children started later inherit it."""
    if _libc.prctl(_PR_SET_IO_FLUSHER, *map(ctypes.c_ulong, (1, 0, 0, 0))) == 0:
        return None
    return f"PR_SET_IO_FLUSHER was refused ({os.strerror(ctypes.get_errno())}; it needs CAP_SYS_RESOURCE)"


def lock_memory(populate: bool) -> str | None:
    """Returns why not, if it cannot. To `populate` is to allocate now all that is mapped."""
    # Under a limit, locking future memory would turn reaching that limit into failed allocations.
    if not may_lock_memory():
        return "memory cannot be locked (it needs CAP_IPC_LOCK, or no memlock limit)"
    # Later mappings are locked as they are used, or each thread's stack would cost 8 MiB.
    steps = [_MCL_CURRENT | (0 if populate else _MCL_ONFAULT), _MCL_FUTURE | _MCL_ONFAULT]
    if any(_libc.mlockall(flags) for flags in steps):
        return f"memory cannot be locked ({os.strerror(ctypes.get_errno())})"
    return None


def populate_as_room_allows() -> Iterator[None]:
    """Allocates all that is mapped. Yields while room would take writeback, which may need the caller."""
    for line in Path("/proc/self/maps").read_bytes().splitlines():
        addresses, access, *_ = line.split()
        start, end = (int(address, 16) for address in addresses.split(b"-"))
        advice = _MADV_POPULATE_WRITE if access == b"rw-p" else _MADV_POPULATE_READ
        for at in range(start, end, _PIECE_BYTES) if access.startswith(b"r") else ():
            while _clean_bytes() < _SPARE_BYTES:
                yield
            # What it refuses, as before Linux 5.14, is allocated when it is first used.
            _libc.madvise(ctypes.c_void_p(at), ctypes.c_size_t(min(_PIECE_BYTES, end - at)), advice)


def _clean_bytes() -> int:
    kib = dict(line.split()[:2] for line in Path("/proc/meminfo").read_text().splitlines())
    return (int(kib["MemAvailable:"]) - int(kib["Dirty:"]) - int(kib["Writeback:"])) << 10


def may_lock_memory() -> bool:
    if resource.getrlimit(resource.RLIMIT_MEMLOCK)[0] == resource.RLIM_INFINITY:
        return True
    try:
        with open("/proc/self/status") as status, open("/proc/self/uid_map") as uids:
            effective = next(int(line.split()[1], 16) for line in status if line.startswith("CapEff:"))
            # In a user namespace the capability does not lift the limit.
            return bool(effective >> _CAP_IPC_LOCK & 1) and uids.read().split() == ["0", "0", str(2**32 - 1)]
    except OSError:
        return False
