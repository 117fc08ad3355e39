"""A layer that works out what a drive's errors say about the rest of the drive.

Two things go wrong without any later operation failing:

- The drive shrinks. A disk that is pulled keeps its descriptor with no capacity, and answers writes with
  ENOSPC. A file that is cut short grows back at the next write, around a hole that reads as zeros.
- The drive loses power for a moment, and with it the writes in its cache. One failed operation may be
  the only sign, and its errno that of a bad sector.

So a file's size is checked whenever a write may have changed it, and any drive's after an error. A failed
write, or a failed read while the cache holds writes, opens an *inquiry*: the drive is read elsewhere, then
given the same operation again. Nothing else starts or completes meanwhile. If it answers the first and fails
the second, the fault is in those sectors alone. If it answers both with nothing in its cache, no harm was
done. After any other outcome everything fails, until `forgive`.
"""

import errno
import mmap
from collections import deque
from functools import partial
from typing import Final

from .device import OUT_OF_SPACE, SECTOR_BYTES, Completion, Device, Fault, Kind, Layer, Op
from .loop import Loop

# The block layer's words for a medium error and a failed integrity check: see blk_errors in blk-core.c.
_BAD_SECTOR: Final = (errno.ENODATA, errno.EILSEQ)
_SCRATCH: Final = memoryview(mmap.mmap(-1, SECTOR_BYTES))
_BAD_READS_REMEMBERED: Final = 64
_READ: Final = Kind.READ
_FLUSH: Final = Kind.FLUSH
_DURABLE_WRITE: Final = Kind.DURABLE_WRITE


class GuardedDevice(Layer):
    """Goes beneath merging, or the neighbour of a bad sector would pass its second try."""

    def __init__(self, loop: Loop, inner: Device) -> None:
        super().__init__(inner)
        self._loop = loop
        self._is_file = inner.file_system is not None
        self._relied_on_bytes = inner.size_bytes
        self._fault: Fault | None = None
        self._fault_error = 0
        self._completions: dict[Op, Completion] = {}
        self._writes_in_flight = 0
        self._measured_at = -1.0
        # Counts of the writes that go through the drive's cache.
        self._cached_begun = self._cached_ended = self._cached_flushed = 0
        self._flush_covers: dict[Op, int] = {}
        self._bad_reads: deque[Op] = deque(maxlen=_BAD_READS_REMEMBERED)
        self._inquiring = False
        self._held: deque[tuple[Op, int]] = deque()
        self._deferred: deque[tuple[Op, Completion]] = deque()

    @property
    def fault(self) -> Fault | None:
        return self._fault

    def forgive(self) -> None:
        if self._fault is not None and self._fault is not Fault.SHRANK:
            self._fault, self._cached_flushed = None, self._cached_ended
            self._measure()

    def rely_on(self, size_bytes: int) -> None:
        self._relied_on_bytes = size_bytes

    def start(self, op: Op, completed: Completion) -> None:
        kind = op.kind
        if self._inquiring:
            self._deferred.append((op, completed))
            return
        if self._is_file and kind is not _READ and op.offset + op.length >= self._relied_on_bytes:
            self._measure()  # After this write, one that was cut short would pass for whole.
        if self._fault is not None:
            self._loop.call_soon(partial(completed, op, self._fault_error))
            return
        if kind is _FLUSH:
            self._flush_covers[op] = self._cached_ended
        elif kind is not _READ:
            self._writes_in_flight += 1
            self._cached_begun += kind is not _DURABLE_WRITE
        self._completions[op] = completed
        self._inner.start(op, self._on_ended)

    def _on_ended(self, op: Op, error: int) -> None:
        # Once a turn is enough, since all that a turn delivers had ended before it began.
        if error or (self._writes_in_flight and self._is_file and self._measured_at != self._loop.now):
            self._measure()
        kind = op.kind
        if kind is not _READ and kind is not _FLUSH:
            self._writes_in_flight -= 1
            self._cached_ended += kind is not _DURABLE_WRITE
        if self._inquiring:
            self._held.append((op, error))
        elif not error or not self._opens_inquiry(op, error):
            self._deliver(op, error)

    def _deliver(self, op: Op, error: int) -> None:
        if self._fault is not None:
            error, op.missed = self._fault_error, 0
        if op.kind is _FLUSH:
            covered = self._flush_covers.pop(op)
            if not error:
                self._cached_flushed = max(self._cached_flushed, covered)
        elif error and op.kind is _READ and self._fault is None and not op.missed:
            self._bad_reads.append(Op(_READ, op.offset, op.length))  # Without its buffers.
        elif self._bad_reads and not error and op.kind is not _READ:
            for bad in [bad for bad in self._bad_reads if op.overlaps(bad)]:
                self._bad_reads.remove(bad)
        self._completions.pop(op)(op, error)

    def _measure(self) -> None:
        self._measured_at = self._loop.now
        size_bytes = self._inner.present_bytes()
        if size_bytes < self.size_bytes and self._fault is not Fault.SHRANK:
            self._fault = Fault.SHRANK if size_bytes or self._is_file else Fault.VANISHED
            self._fault_error = errno.ENXIO

    def _distrust(self, fault: Fault, error: int) -> None:
        if self._fault is None:
            self._fault, self._fault_error = fault, error

    def _opens_inquiry(self, op: Op, error: int) -> bool:
        kind = op.kind
        # Never asked again: a second flush can succeed although the first lost data. On many drives a
        # durable write includes one.
        if kind is _FLUSH or (kind is _DURABLE_WRITE and error not in OUT_OF_SPACE):
            self._distrust(Fault.DIED, error)
        declined = error in OUT_OF_SPACE or (error == errno.EOPNOTSUPP and not op.buffers)
        explained = declined or error in _BAD_SECTOR or op.missed or self._is_being_mended(op)
        if self._fault is not None or explained or (kind is _READ and not self._has_cached_others(op)):
            return False
        self._inquiring = True
        sectors = self.size_bytes // SECTOR_BYTES
        self._read_elsewhere(op, error, [sectors - 1, sectors // 2, 0])  # One may be bad itself.
        return True

    def _has_cached_others(self, op: Op) -> bool:
        return self._cached_begun - self._cached_flushed > (op.kind is not _READ)

    def _is_being_mended(self, read: Op) -> bool:
        """A bad sector that a write is on its way to would pass a second try."""
        writes = [op for op in self._completions if op.kind is not _READ and read.overlaps(op)]
        return read.kind is _READ and any(op.overlaps(bad) for op in writes for bad in self._bad_reads)

    def _read_elsewhere(self, failed: Op, error: int, sectors: list[int]) -> None:
        read = Op(_READ, sectors[-1] * SECTOR_BYTES, SECTOR_BYTES, [_SCRATCH])
        self._inner.start(read, partial(self._on_read_elsewhere, failed, error, sectors[:-1]))

    def _on_read_elsewhere(self, failed: Op, error: int, left: list[int], _read: Op, outcome: int) -> None:
        if outcome and left:
            self._read_elsewhere(failed, error, left)
            return
        self._measure()
        if outcome:
            self._distrust(Fault.DIED, error)
        if self._fault is None:
            again = Op(failed.kind, failed.offset, failed.length, failed.buffers)
            self._inner.start(again, partial(self._on_second_try, failed, error))
        else:
            self._close_inquiry(failed, error)

    def _on_second_try(self, failed: Op, error: int, _again: Op, outcome: int) -> None:
        self._measure()
        if not outcome and self._has_cached_others(failed):
            self._distrust(Fault.RESET, error)
        self._close_inquiry(failed, error if outcome else 0)

    def _close_inquiry(self, failed: Op, error: int) -> None:
        self._deliver(failed, error)
        while self._held:
            op, error = self._held.popleft()
            if error and self._opens_inquiry(op, error):
                return
            self._deliver(op, error)
        self._inquiring = False
        while self._deferred:
            op, completed = self._deferred.popleft()
            self.start(op, completed)
