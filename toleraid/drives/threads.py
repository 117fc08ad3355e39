"""The loop for machines that refuse io_uring: poll(2), and a pool of threads for each drive."""

import ctypes
import errno
import fcntl
import logging
import os
import select
import signal
import struct
import threading
from collections import deque
from math import inf
from queue import SimpleQueue
from time import monotonic, sleep

from .device import FALLOCATE_MODES, Completion, Device, Handle, Kind, Op, OpenDevice
from .limits import duration_limit
from .loop import Callback, SystemLoop

_libc = ctypes.CDLL(None, use_errno=True)

# The standard library has only posix_fallocate, which takes no mode.
_fallocate = _libc.fallocate
_fallocate.argtypes = [ctypes.c_int, ctypes.c_int, ctypes.c_int64, ctypes.c_int64]

_SYS_CLOSE_RANGE = 436  # On every architecture we run on.
_CLOSE_RANGE_UNSHARE = 2
_LAST_DESCRIPTOR = (1 << 31) - 1
_STANDARD_STREAMS = 3
_BLKDISCARD = 0x1277  # From linux/fs.h.
_SPAWN_RETRY_SECONDS = 0.05


def keep_only_descriptors(*kept: int) -> None:
    """Gives this thread, and those it starts, a table of descriptors of their own, if the system allows.

    A hung drive keeps a thread beyond the death of its process, and with it all that its table holds.
    """
    # A signal's handler would write to a wake-up descriptor that is not there.
    signal.pthread_sigmask(signal.SIG_BLOCK, signal.valid_signals())
    end = max([_STANDARD_STREAMS - 1, *kept]) + 1
    if _libc.syscall(_SYS_CLOSE_RANGE, end, _LAST_DESCRIPTOR, _CLOSE_RANGE_UNSHARE) == 0:
        for fd in range(_STANDARD_STREAMS, end):
            if fd not in kept:
                _libc.close(fd)


class ThreadLoop(SystemLoop):
    name = "threads"

    def __init__(self, isolated: bool = False) -> None:
        """If `isolated`, a drive's threads hold no other descriptor, and it is let go soon after `close`."""
        super().__init__(monotonic())
        self._isolated = isolated
        self._poll = select.poll()
        self._watches: dict[int, dict[int, Callback]] = {}
        self._finished: deque[tuple[Completion, Op, int]] = deque()
        self._doorbell = os.eventfd(0, os.EFD_CLOEXEC | os.EFD_NONBLOCK)
        self._doorbell_lock = threading.Lock()
        self._poll.register(self._doorbell, select.POLLIN)

    def when_readable(self, fd: int, callback: Callback) -> None:
        self._watch(fd, select.POLLIN, callback)

    def when_writable(self, fd: int, callback: Callback) -> None:
        self._watch(fd, select.POLLOUT, callback)

    def forget(self, fd: int) -> None:
        if self._watches.pop(fd, None) is not None:
            self._poll.unregister(fd)

    def device(self, handle: Handle) -> Device:
        if self._isolated and _libc.syscall(_SYS_CLOSE_RANGE, _LAST_DESCRIPTOR, _LAST_DESCRIPTOR, 0):
            self._isolated = False
            logging.getLogger(__name__).warning(
                f"close_range is refused here ({os.strerror(ctypes.get_errno())}). Data is safe, but if the "
                "engine dies while a drive hangs, the array cannot start again until that drive answers."
            )
        return _ThreadDevice(self, handle, (handle.fd, self._doorbell) if self._isolated else ())

    def close(self) -> None:
        with self._doorbell_lock:
            os.close(self._doorbell)
            self._doorbell = -1

    def finish(self, completed: Completion, op: Op, error: int) -> None:
        """Hands a result to the loop, from any thread."""
        self._finished.append((completed, op, error))
        # The lock keeps a straggler from writing to the descriptor's next owner.
        with self._doorbell_lock:
            if self._doorbell >= 0:
                os.eventfd_write(self._doorbell, 1)

    def _watch(self, fd: int, event: int, callback: Callback) -> None:
        watches = self._watches.setdefault(fd, {})
        assert event not in watches
        watches[event] = callback
        self._poll.register(fd, sum(watches))

    def _wait(self, until: float | None) -> None:
        began, due = monotonic(), inf if until is None else until + self.paused_seconds
        fired = self._poll.poll(None if until is None else max(0.0, due - began) * 1000)
        self._set_now(began, due, monotonic())
        for fd, events in fired:
            if fd == self._doorbell:
                os.eventfd_read(fd)
                continue
            broken = events & ~(select.POLLIN | select.POLLOUT)
            for event in select.POLLIN, select.POLLOUT:
                watches = self._watches.get(fd, {})
                if event in watches and (broken or events & event):
                    callback = watches.pop(event)
                    if watches:
                        self._poll.register(fd, sum(watches))
                    else:
                        self.forget(fd)
                    callback()
        for _ in range(len(self._finished)):
            completed, op, error = self._finished.popleft()
            completed(op, error)


class _ThreadDevice(OpenDevice):
    """Has its own threads, one for each operation in flight, so a hung drive blocks no other.

    They are daemon threads, unlike an executor's, because exit must not wait for such a drive.
    """

    def __init__(self, loop: ThreadLoop, handle: Handle, only_descriptors: tuple[int, ...]) -> None:
        super().__init__(handle)
        self._loop = loop
        self._work: SimpleQueue[tuple[Op, Completion] | None] = SimpleQueue()
        self._idle_threads = threading.Semaphore(0)
        self._thread_count = 0
        self._wanted: SimpleQueue[bool] = SimpleQueue()
        threading.Thread(target=self._spawn, args=(only_descriptors,), daemon=True).start()

    def start(self, op: Op, completed: Completion) -> None:
        self._work.put((op, completed))
        if not self._idle_threads.acquire(blocking=False):
            self._thread_count += 1
            self._wanted.put(True)

    def close(self) -> None:
        for _ in range(self._thread_count):
            self._work.put(None)
        self._wanted.put(False)
        self._handle.close()

    def _spawn(self, only_descriptors: tuple[int, ...]) -> None:
        """Starts the workers, which so share its table. Making one for each could wait for another drive."""
        if only_descriptors:
            keep_only_descriptors(*only_descriptors)
        while self._wanted.get():
            try:
                threading.Thread(target=self._serve, daemon=True).start()
            except RuntimeError:  # The system has none to spare. The work waits, as for a slow drive.
                sleep(_SPAWN_RETRY_SECONDS)
                self._wanted.put(True)

    def _serve(self) -> None:
        while self._serve_one():
            pass

    def _serve_one(self) -> bool:
        if (work := self._work.get()) is None:
            return False
        op, completed = work
        try:
            if op.fast_fail and self.can_fail_fast:
                with duration_limit(self._handle.limit_descriptor):
                    _perform(self._handle.fd, op)
            elif self.needs_ioctl(op):
                fcntl.ioctl(self._handle.fd, _BLKDISCARD, bytearray(struct.pack("=QQ", op.offset, op.length)))
            else:
                _perform(self._handle.fd, op)
            error = 0
        except OSError as failure:
            error = op.ended_in(failure.errno or errno.EIO)
        self._idle_threads.release()
        self._loop.finish(completed, op, error)
        return True


def _perform(fd: int, op: Op) -> None:
    if op.kind is Kind.FLUSH:
        os.fdatasync(fd)
    elif op.kind in FALLOCATE_MODES:
        if _fallocate(fd, FALLOCATE_MODES[op.kind], op.offset, op.length):
            raise OSError(ctypes.get_errno(), "fallocate")
    else:
        transfer = os.preadv if op.kind is Kind.READ else os.pwritev
        flags = os.RWF_DSYNC if op.kind is Kind.DURABLE_WRITE else 0
        while op.length:
            if not (count := transfer(fd, op.buffers, op.offset, flags)):
                raise OSError(errno.EIO, "past the end of the drive")
            op = op.rest(count)
