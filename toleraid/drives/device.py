"""The seam between the engine and whatever moves its bytes."""

import errno
import mmap
import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import Enum, IntEnum, auto
from typing import Final

from mypy_extensions import mypyc_attr

from .gauge import Gauge

SECTOR_BYTES: Final = 4096

ZEROS: Final = memoryview(mmap.mmap(-1, 1 << 20, mmap.MAP_PRIVATE)).toreadonly()
"""Aligned for direct I/O, and as long as the largest chunk. Private, so that it dies with its process."""

OUT_OF_SPACE: Final = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)

ROTATIONAL: Final = "rotational"
"""The family of all hard disks. Their mechanics keep them close, whatever their models."""


class Fault(Enum):
    """Why a drive is no longer believed. `guard.py` decides."""

    VANISHED = auto()
    """It has no capacity left, which is what the kernel makes of a disk that is pulled or dies."""
    SHRANK = auto()
    """What lay beyond its new end is lost, whatever size it has later."""
    RESET = auto()
    """It failed an operation and then answered again, perhaps without what its cache held."""
    DIED = auto()
    """It failed to make writes durable, or stopped answering while its cache held some."""


class Kind(IntEnum):  # A plain Enum hashes in Python, and these are keys on the data path.
    READ = auto()
    WRITE = auto()
    DURABLE_WRITE = auto()
    """Survives power loss once complete. Says nothing about earlier writes."""
    FLUSH = auto()
    """Makes durable the writes that completed before it started."""
    UNMAP = auto()
    """Reads back as zeros, and may give the space back."""
    ZERO = auto()
    """Reads back as zeros, and keeps the space."""
    DISCARD = auto()
    """Gives the space back without writing, and then reads back as anything."""


_KEEP_SIZE: Final = 0x01
_PUNCH_HOLE: Final = 0x02
_ZERO_RANGE: Final = 0x10

# Both guarantee zeros, on files and on block devices: see fallocate(2). A block device may write them, so
# there a discard is BLKDISCARD instead.
FALLOCATE_MODES: Final = {
    Kind.UNMAP: _PUNCH_HOLE | _KEEP_SIZE,
    Kind.ZERO: _ZERO_RANGE | _KEEP_SIZE,
    Kind.DISCARD: _PUNCH_HOLE | _KEEP_SIZE,
}


_RESET_SECONDS: Final = 15.0
_WRITE_SAME_SECONDS: Final = 120.0


def recovery_seconds(kernel_timeout_seconds: float, kind: Kind) -> float:
    """What the kernel takes to give up on an operation, reset the drive, and try once more. See sd.h."""
    waited = kernel_timeout_seconds
    if kind is Kind.FLUSH or kind is Kind.DURABLE_WRITE:
        waited *= 2
    elif kind in FALLOCATE_MODES:
        waited = max(waited, _WRITE_SAME_SECONDS)
    return waited + _RESET_SECONDS + kernel_timeout_seconds if kernel_timeout_seconds else 0.0


class Op:
    """One operation on one device. Holding it keeps its buffers out of reuse."""

    __slots__ = ("kind", "offset", "length", "buffers", "fast_fail", "missed", "may_merge")

    def __init__(self, kind: Kind, offset: int, length: int, buffers: Sequence[memoryview] = ()) -> None:
        self.kind = kind
        self.offset = offset
        self.length = length
        self.buffers = buffers
        self.fast_fail = False
        """A READ that would rather miss sectors than wait for retries. Only some devices heed it."""
        self.missed = 0
        """A bit for each sector that such a read gave up on. It then ends in ETIME, and the rest is good."""
        self.may_merge = False
        """A READ or WRITE of one buffer that may be joined to its neighbours, and so share their errors."""

    def ended_in(self, error: int) -> int:
        """Passes on a real drive's errno. A drive that ran out of time does not say how far it got."""
        if error == errno.ETIME and self.fast_fail:
            self.missed = (1 << self.length // SECTOR_BYTES) - 1
        return error

    def overlaps(self, other: "Op") -> bool:
        return self.offset < other.offset + other.length and other.offset < self.offset + self.length

    def rest(self, transferred: int) -> "Op":
        """What is left to do after a short transfer."""
        buffers, skip = [], transferred
        for buffer in self.buffers:
            if skip < len(buffer):
                buffers.append(buffer[skip:])
            skip = max(0, skip - len(buffer))
        return Op(self.kind, self.offset + transferred, self.length - transferred, buffers)


Completion = Callable[[Op, int], None]
"""Takes the operation and 0, or an errno."""


@dataclass(frozen=True)
class Handle:
    """An open drive: a block device or a regular file."""

    path: str
    fd: int
    size_bytes: int
    direct: bool
    """False where the file system refused O_DIRECT."""
    can_unmap: bool
    depth: int
    """How many operations it may be given at once."""
    obeys_limits: bool = False
    """Command Duration Limits are enabled on it."""
    limit_descriptor: int = 0
    """Which of them fast-fail reads ask for, 1 to 7. 0 is none."""
    can_discard: bool = False
    kernel_timeout_seconds: float = 0.0
    """After which the kernel begins to recover it from a read or write that has not ended. 0 if never."""
    family: str = ""
    """Drives of one family should be about as quick as each other."""

    @property
    def can_fail_fast(self) -> bool:
        # The page cache would turn a miss into EIO.
        return self.obeys_limits and self.direct and self.limit_descriptor > 0

    def close(self) -> None:
        os.close(self.fd)


@mypyc_attr(allow_interpreted_subclasses=True)
class Device(ABC):
    """A write has up to 1024 buffers, which it takes in order. Only real drives take a READ with several."""

    def __init__(self, path: str, size_bytes: int, depth: int, can_unmap: bool) -> None:
        self.path = path
        self.size_bytes = size_bytes
        self.depth = depth
        self.can_unmap = can_unmap

    @property
    def can_fail_fast(self) -> bool:
        """Whether it heeds `Op.fast_fail`."""
        return False

    @property
    def can_discard(self) -> bool:
        return False

    @property
    def kernel_timeout_seconds(self) -> float:
        return 0.0

    @property
    def family(self) -> str:
        return ""

    @property
    def file_system(self) -> int | None:
        """The device number of the one that holds it, if it is a file."""
        return None

    @property
    def fault(self) -> Fault | None:
        """While there is one, every operation fails."""
        return None

    def forgive(self) -> None:
        """Ends a fault that can pass. The caller answers for the writes that the drive may have lost."""
        return

    def rely_on(self, size_bytes: int) -> None:
        """That much of it makes a whole member."""
        return

    def present_bytes(self) -> int:
        """Its size now. Never waits for the drive."""
        return self.size_bytes

    def take_up_room(self) -> None:
        """Whatever it has gained since it was opened is part of it from now on."""
        self.size_bytes = max(self.size_bytes, self.present_bytes())

    def has_room(self, size: int) -> bool:
        """False if writing this much could run out of space. Never waits for the drive."""
        return True

    @abstractmethod
    def start(self, op: Op, completed: Completion) -> None:
        """Begins an operation that cannot be taken back.

        `completed` runs exactly once, from the loop and never from inside this call. A transfer
        is whole or an error. Those with no buffers may fail with EOPNOTSUPP, having changed nothing.
        """

    @abstractmethod
    def close(self) -> None:
        """Lets go of the drive. Only when nothing is in flight."""


@mypyc_attr(allow_interpreted_subclasses=True)
class Layer(Device):
    """A device on top of another, which it resembles in all but `start`."""

    def __init__(self, inner: Device) -> None:
        super().__init__(inner.path, inner.size_bytes, inner.depth, inner.can_unmap)
        self._inner = inner

    @property
    def can_fail_fast(self) -> bool:
        return self._inner.can_fail_fast

    @property
    def can_discard(self) -> bool:
        return self._inner.can_discard

    @property
    def kernel_timeout_seconds(self) -> float:
        return self._inner.kernel_timeout_seconds

    @property
    def family(self) -> str:
        return self._inner.family

    @property
    def file_system(self) -> int | None:
        return self._inner.file_system

    @property
    def fault(self) -> Fault | None:
        return self._inner.fault

    def forgive(self) -> None:
        self._inner.forgive()

    def rely_on(self, size_bytes: int) -> None:
        self._inner.rely_on(size_bytes)

    def present_bytes(self) -> int:
        return self._inner.present_bytes()

    def take_up_room(self) -> None:
        self._inner.take_up_room()
        self.size_bytes = self._inner.size_bytes

    def has_room(self, size: int) -> bool:
        return self._inner.has_room(size)

    def close(self) -> None:
        self._inner.close()


@mypyc_attr(allow_interpreted_subclasses=True)
class OpenDevice(Device):
    """A real drive, whichever loop moves its bytes."""

    def __init__(self, handle: Handle) -> None:
        super().__init__(handle.path, handle.size_bytes, handle.depth, handle.can_unmap)
        self._handle = handle
        self._gauge = Gauge(handle.fd)

    @property
    def can_fail_fast(self) -> bool:
        return self._handle.can_fail_fast

    @property
    def can_discard(self) -> bool:
        return self._handle.can_discard

    @property
    def kernel_timeout_seconds(self) -> float:
        return self._handle.kernel_timeout_seconds

    @property
    def family(self) -> str:
        return self._handle.family

    @property
    def file_system(self) -> int | None:
        return self._gauge.file_system

    def present_bytes(self) -> int:
        return self._gauge.size_bytes()

    def has_room(self, size: int) -> bool:
        return self._gauge.has_room(size)

    def close(self) -> None:
        self._handle.close()

    def needs_ioctl(self, op: Op) -> bool:
        return op.kind is Kind.DISCARD and self._gauge.file_system is None
