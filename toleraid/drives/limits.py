"""Command Duration Limits: a read asks for one through its thread's I/O priority. See linux/ioprio.h."""

import ctypes
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

_SET_BY_MACHINE = {"x86_64": 251, "aarch64": 30, "riscv64": 30, "ppc64le": 273, "s390x": 282}
_SYS_IOPRIO_SET = _SET_BY_MACHINE.get(os.uname().machine, 0)
_SYS_IOPRIO_GET = _SYS_IOPRIO_SET + 1
_THIS_THREAD = 1, 0
_CLASS_SHIFT, _HINT_SHIFT = 13, 3
_HINT_MASK = (1 << _CLASS_SHIFT) - (1 << _HINT_SHIFT)
_BEST_EFFORT = 2 << _CLASS_SHIFT | 4

_libc = ctypes.CDLL(None, use_errno=True)


def limits_enabled(block_folder: Path) -> bool:
    """Whether the drive at this place in sysfs obeys limits, and we can ask for them."""
    for device in block_folder / "device", block_folder / ".." / "device":  # A partition uses its disk's.
        try:
            return (device / "cdl_enable").read_text().strip() == "1" and bool(_SYS_IOPRIO_SET)
        except OSError:
            continue
    return False


def io_priority() -> int:
    return int(_libc.syscall(_SYS_IOPRIO_GET, *_THIS_THREAD))


def pin_priority() -> int:
    """Gives this thread a class and no hint. Returns that priority, or -1 where it may not be set.

    An operation with no class takes the priority of the moment at which it reaches the block
    layer, and the ring's workers share ours.
    """
    found = io_priority()
    usual = found & ~_HINT_MASK if found >> _CLASS_SHIFT > 0 else _BEST_EFFORT
    return usual if _set_priority(usual) else -1


@contextmanager
def duration_limit(descriptor: int) -> Iterator[None]:
    """I/O that this thread submits meanwhile carries the limit, or none where that is refused."""
    usual = pin_priority()
    hinted = usual >= 0 and _set_priority(usual | descriptor << _HINT_SHIFT)
    try:
        yield
    finally:
        # Going on would put a limit on every later write.
        if hinted and not _set_priority(usual):
            raise RuntimeError(f"cannot restore the I/O priority: {os.strerror(ctypes.get_errno())}")


def _set_priority(priority: int) -> bool:
    return not _libc.syscall(_SYS_IOPRIO_SET, *_THIS_THREAD, priority)
