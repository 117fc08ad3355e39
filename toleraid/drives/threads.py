"""The loop for machines that refuse io_uring: poll(2), and a pool of threads for each drive."""

import ctypes
import errno
import os
import select
import threading
from collections import deque
from queue import SimpleQueue
from time import monotonic

from .device import FALLOCATE_MODES, Completion, Device, Handle, Kind, Op
from .limits import duration_limit
from .loop import Callback, SystemLoop

# The standard library has only posix_fallocate, which takes no mode.
_fallocate = ctypes.CDLL(None, use_errno=True).fallocate
_fallocate.argtypes = [ctypes.c_int, ctypes.c_int, ctypes.c_int64, ctypes.c_int64]


class ThreadLoop(SystemLoop):
    name = "threads"

    def __init__(self) -> None:
        super().__init__(monotonic())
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
        return _ThreadDevice(self, handle)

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
        fired = self._poll.poll(None if until is None else max(0.0, until - monotonic()) * 1000)
        self.now = monotonic()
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


class _ThreadDevice(Device):
    """Has its own threads, one for each operation in flight, so a hung drive blocks no other.

    They are daemon threads, unlike an executor's, because exit must not wait for such a drive.
    """

    def __init__(self, loop: ThreadLoop, handle: Handle) -> None:
        super().__init__(handle.path, handle.size_bytes, handle.depth, handle.can_unmap)
        self._loop = loop
        self._handle = handle
        self._work: SimpleQueue[tuple[Op, Completion] | None] = SimpleQueue()
        self._idle_threads = threading.Semaphore(0)
        self._thread_count = 0

    @property
    def can_fail_fast(self) -> bool:
        return self._handle.can_fail_fast

    def start(self, op: Op, completed: Completion) -> None:
        self._work.put((op, completed))
        if not self._idle_threads.acquire(blocking=False):
            self._thread_count += 1
            threading.Thread(target=self._serve, daemon=True).start()

    def close(self) -> None:
        for _ in range(self._thread_count):
            self._work.put(None)
        self._handle.close()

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
