"""The loop on io_uring. The only module that imports python-liburing."""

import ctypes
import errno
import os
import select
import sys
from functools import partial
from importlib.util import find_spec, module_from_spec
from time import monotonic
from typing import Any, Final

# The package's __init__ deletes and rewrites a cache in site-packages at every import, which fails
# where that is read-only and races between processes. Its modules work without it.
if "liburing" not in sys.modules and (_spec := find_spec("liburing")):
    sys.modules["liburing"] = module_from_spec(_spec)

from liburing.common import iovec
from liburing.file import (
    io_uring_prep_fsync,
    io_uring_prep_read,
    io_uring_prep_readv,
    io_uring_prep_write,
    io_uring_prep_writev2,
)
from liburing.os import io_uring_prep_fallocate
from liburing.poll import io_uring_prep_poll_add, io_uring_prep_poll_remove
from liburing.queue import (
    io_uring,
    io_uring_cq_ready,
    io_uring_cqe,
    io_uring_cqe_seen,
    io_uring_get_sqe,
    io_uring_peek_cqe,
    io_uring_queue_exit,
    io_uring_queue_init,
    io_uring_sq_ready,
    io_uring_sq_space_left,
    io_uring_submit_and_get_events,
    io_uring_submit_and_wait_timeout,
)
from liburing.time import timespec

from . import _discard
from .device import FALLOCATE_MODES, Completion, Device, Handle, Kind, Op, OpenDevice
from .limits import duration_limit, pin_priority
from .loop import Callback, SystemLoop

_ENTRIES: Final = 2048
_LONGEST_WAIT_SECONDS: Final = 3600.0
_MAX_WORKERS: Final = 2048
_MOST_BUFFERS: Final = 60  # The binding takes the number of _SC_IOV_MAX for its value.
_MOST_RESUBMISSIONS: Final = (
    10_000  # A drive that never takes an operation must not keep a core busy for ever.
)
_TRY_AGAIN: Final = {errno.ETIME, errno.EINTR, errno.EAGAIN, errno.EBUSY}

# From linux/io_uring.h. The system call has one number on every architecture we run on.
_SETUP_COOP_TASKRUN: Final = 1 << 8
_FSYNC_DATASYNC: Final = 1
_SQE_LINK: Final = 1 << 2
_SQE_ASYNC: Final = 1 << 4
_REGISTER_IOWQ_MAX_WORKERS: Final = 19
_SYS_IO_URING_REGISTER: Final = 427

_libc = ctypes.CDLL(None)
_PULSE: Final = memoryview(bytearray(1))


def _clear_errno() -> None:
    """The binding raises with the thread's leftover errno, if it has one, in place of the real error."""
    _errno_location().contents.value = 0


_errno_location = _libc["__errno_location"]
_errno_location.restype = ctypes.POINTER(ctypes.c_int)


class _Entry:
    """Lives from a submission to its completion, with whatever the kernel may read or write meanwhile."""

    def completed(self, result: int) -> None:
        pass


class _Watch(_Entry):
    def __init__(self, watches: dict[tuple[int, int], int], key: tuple[int, int], callback: Callback) -> None:
        self._watches = watches
        self._key = key
        self._callback = callback

    def completed(self, result: int) -> None:
        del self._watches[self._key]
        self._callback()


class _Transfer(_Entry):
    def __init__(self, device: "_RingDevice", op: Op, done: Completion) -> None:
        self.vector: Any = None
        self._resubmissions = 0
        self._device = device
        self._op = op
        self._done = done

    def completed(self, result: int) -> None:
        op, done = self._op, self._done
        if result == (op.length if op.buffers else 0):
            done(op, 0)
        elif result in (-errno.EAGAIN, -errno.EINTR) and self._resubmissions < _MOST_RESUBMISSIONS:
            self._resubmissions += 1
            self._device.submit(op, self)
        elif result > 0:
            self._device.start(op.rest(result), partial(_complete_whole, op, done))
        else:
            done(op, op.ended_in(-result or errno.EIO))  # Zero bytes: the drive has shrunk.


def _complete_whole(whole: Op, completed: Completion, _rest: Op, error: int) -> None:
    completed(whole, error)


def _on_discarded(doorbell: int, op: Op, completed: Completion) -> None:
    error = os.eventfd_read(doorbell) - 1
    os.close(doorbell)
    completed(op, error)


class RingLoop(SystemLoop):
    """Raises OSError where io_uring is refused."""

    name = "io_uring"

    def __init__(self) -> None:
        super().__init__(monotonic())
        try:
            self._ring = _open_ring(_SETUP_COOP_TASKRUN)
        except OSError as error:
            if error.errno != errno.EINVAL:
                raise
            self._ring = _open_ring(0)  # The flag came with Linux 5.19.
        self._dev_zero = os.open("/dev/zero", os.O_RDONLY | os.O_CLOEXEC)
        self._cqe = io_uring_cqe()
        self._timeout = timespec(0)
        self._errno: ctypes.c_int | None = None
        self._last_ticket = 0
        self._pending: dict[int, _Entry] = {}
        self._watches: dict[tuple[int, int], int] = {}
        self._limited: dict[int, list[Callback]] = {}

        # Flushes block a kernel worker each, so one hung drive could occupy the default few.
        # The binding's own call passes one integer where the kernel reads and writes two.
        limits = (ctypes.c_uint * 2)(_MAX_WORKERS, _MAX_WORKERS)
        _libc.syscall(_SYS_IO_URING_REGISTER, self._ring.ring_fd, _REGISTER_IOWQ_MAX_WORKERS, limits, 2)

    def when_readable(self, fd: int, callback: Callback) -> None:
        self._watch((fd, select.POLLIN), callback)

    def when_writable(self, fd: int, callback: Callback) -> None:
        self._watch((fd, select.POLLOUT), callback)

    def forget(self, fd: int) -> None:
        for events in select.POLLIN, select.POLLOUT:
            if ticket := self._watches.pop((fd, events), 0):
                self._pending[ticket] = _Entry()
                io_uring_prep_poll_remove(self.submission(_Entry()), ticket)

    def device(self, handle: Handle) -> Device:
        if handle.can_fail_fast:
            pin_priority()
        return _RingDevice(self, handle)

    def close(self) -> None:
        io_uring_queue_exit(self._ring)
        os.close(self._dev_zero)

    def submission(self, entry: _Entry) -> Any:
        """One for the caller to fill in."""
        while not (sqe := io_uring_get_sqe(self._ring)):
            self._enter(0.0)
        self._last_ticket = sqe.user_data = self._last_ticket + 1
        self._pending[self._last_ticket] = entry
        return sqe

    def only_while_we_live(self) -> None:
        """Makes the next submission wait for a read into our memory, by the worker that will run it.

        A worker that a hung drive keeps goes on with the queue when the drive answers, even if we were killed
        hours before. A write then fails for want of its buffer, but zeroing needs none.
        """
        while io_uring_sq_space_left(self._ring) < 2:  # A link does not span two submits.
            self._enter(0.0)
        sqe = self.submission(_Entry())
        io_uring_prep_read(sqe, self._dev_zero, _PULSE, len(_PULSE), 0)
        sqe.flags = _SQE_ASYNC | _SQE_LINK

    def with_limit(self, descriptor: int, prepare: Callback) -> None:
        """Has `prepare` fill in its entry for a submission of its own, under a duration limit.

        The binding cannot set an entry's priority, but the kernel takes the thread's as it submits.
        """
        if not self._limited:
            self.before_wait(self._submit_limited)
        self._limited.setdefault(descriptor, []).append(prepare)

    def _submit_limited(self) -> None:
        batches, self._limited = self._limited, {}
        for descriptor, batch in batches.items():
            if io_uring_sq_ready(self._ring):
                self._enter(0.0)
            # If the kernel left any entry behind, it is safer that none has the limit than all.
            with duration_limit(0 if io_uring_sq_ready(self._ring) else descriptor):
                for prepare in batch:
                    prepare()
                self._enter(0.0)

    def _watch(self, key: tuple[int, int], callback: Callback) -> None:
        assert key not in self._watches
        io_uring_prep_poll_add(self.submission(_Watch(self._watches, key, callback)), key[0], key[1])
        self._watches[key] = self._last_ticket

    def _enter(self, seconds: float) -> None:
        if self._errno is None:
            self._errno = _errno_location().contents  # Of the thread that runs the loop.
        self._errno.value = 0
        try:
            if seconds > 0:
                timeout = self._timeout
                timeout.tv_sec = int(seconds)
                timeout.tv_nsec = int(seconds % 1 * 1e9)
                io_uring_submit_and_wait_timeout(self._ring, self._cqe, 1, timeout)
            else:
                io_uring_submit_and_get_events(self._ring)
        except OSError as error:
            if error.errno not in _TRY_AGAIN:
                raise

    def _poll(self, until: float) -> float:
        """Returns the time."""
        self._enter(0.0)
        now = monotonic()
        while not io_uring_cq_ready(self._ring) and now < until:
            os.sched_yield()  # The client may need this core. Leaving the kernel also posts completions.
            now = monotonic()
        return now

    def _wait(self, until: float | None) -> None:
        polling, began = self.polling, monotonic()
        now, until = began, began + _LONGEST_WAIT_SECONDS if until is None else until + self.paused_seconds
        if polls := polling.pays(began):
            now = self._poll(min(until, began + polling.seconds))
            polling.polled(began, now)
        if not (polls and io_uring_cq_ready(self._ring)):
            self._enter(until - now)
            now = monotonic()
        polling.turned(now - self.paused_seconds - self.now)
        self._set_now(began, until, now)
        ring, cqe, pending = self._ring, self._cqe, self._pending
        for _ in range(io_uring_cq_ready(ring)):
            io_uring_peek_cqe(ring, cqe)
            entry, result = pending.pop(cqe.user_data), cqe.res
            io_uring_cqe_seen(ring, cqe)
            entry.completed(result)


def _open_ring(flags: int) -> Any:
    ring = io_uring()
    _clear_errno()
    io_uring_queue_init(_ENTRIES, ring, flags)
    return ring


class _RingDevice(OpenDevice):
    def __init__(self, loop: RingLoop, handle: Handle) -> None:
        super().__init__(handle)
        self._loop = loop
        self._fd = handle.fd

    def start(self, op: Op, completed: Completion) -> None:
        if op.fast_fail and self.can_fail_fast:
            self._loop.with_limit(self._handle.limit_descriptor, partial(self._prepare, op, completed))
        elif not op.buffers and self.needs_ioctl(op):
            self._discard(op, completed)
        else:
            self._prepare(op, completed)

    def _discard(self, op: Op, completed: Completion) -> None:
        try:
            doorbell = _discard.begin(self._fd, op.offset, op.length)
        except OSError:  # The system has no thread to spare, which is no fault of the drive.
            self._loop.call_soon(partial(completed, op, errno.EOPNOTSUPP))
        else:
            self._loop.when_readable(doorbell, partial(_on_discarded, doorbell, op, completed))

    def _prepare(self, op: Op, completed: Completion) -> None:
        self.submit(op, _Transfer(self, op, completed))

    def submit(self, op: Op, transfer: _Transfer) -> None:
        kind, buffers = op.kind, op.buffers
        if not buffers and kind is not Kind.FLUSH:
            self._loop.only_while_we_live()
        sqe = self._loop.submission(transfer)
        if kind is Kind.FLUSH:
            io_uring_prep_fsync(sqe, self._fd, _FSYNC_DATASYNC)
        elif not buffers:
            io_uring_prep_fallocate(sqe, self._fd, op.length, op.offset, FALLOCATE_MODES[kind])
        elif len(buffers) == 1 and kind is Kind.READ:
            io_uring_prep_read(sqe, self._fd, buffers[0], op.length, op.offset)
        elif len(buffers) == 1 and kind is Kind.WRITE:
            io_uring_prep_write(sqe, self._fd, buffers[0], op.length, op.offset)
        else:
            vector = transfer.vector = iovec(buffers[:_MOST_BUFFERS])  # More follow as after a short one.
            if kind is Kind.READ:
                io_uring_prep_readv(sqe, self._fd, vector, op.offset)
            else:
                flags = os.RWF_DSYNC if kind is Kind.DURABLE_WRITE else 0
                io_uring_prep_writev2(sqe, self._fd, vector, len(vector), op.offset, flags)
