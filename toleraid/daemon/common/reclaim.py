"""Keeping clear of the reclaim deadlock.

When this machine mounts the array and memory runs short, the kernel frees some by writing to the array.
If serving that write needs memory, or a page that was evicted, each waits for the other.
"""

import ctypes
import os
import resource

_PR_SET_IO_FLUSHER = 57
_MCL_CURRENT, _MCL_FUTURE, _MCL_ONFAULT = 1, 2, 4
_CAP_IPC_LOCK = 14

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
