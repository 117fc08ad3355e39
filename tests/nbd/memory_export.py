"""An export in memory that can delay, reorder, hold and fail requests, and checks what it is promised."""

import mmap
from functools import partial
from random import Random

MIB = 1 << 20


class MemoryExport:
    def __init__(self, loop, pool, size_bytes=64 * MIB, read_only=False):
        self.size_bytes = size_bytes
        self.read_only = read_only
        self.data = mmap.mmap(-1, size_bytes, mmap.MAP_PRIVATE)
        self.calls = []
        self.errors = {}  # the errno for each kind of request
        self.holding = set()  # kinds of request that wait for `release`
        self.held = []
        self.max_delay_seconds = 0.0
        self.view_bytes = size_bytes
        self.peak_pool_bytes = 0
        self._loop = loop
        self._pool = pool
        self._random = Random(1)

    def read(self, offset, length, done):
        self._check_range(offset, length)
        buffer = self._pool.take(length)

        def finish(error):
            buffer[:] = memoryview(self.data)[offset : offset + length]
            step = self.view_bytes
            done(
                error, [] if error else [buffer[at : at + step].toreadonly() for at in range(0, length, step)]
            )

        self._schedule(("read", offset, length), finish)

    def allocation(self, offset, length, most):
        """Each MiB of zeros is blank."""
        self._check_range(offset, length)
        cuts = [offset, *range(offset - offset % MIB + MIB, offset + length, MIB), offset + length]
        blank = [self.data[at - at % MIB :][:MIB] == bytes(MIB) for at in cuts[:-1][:most]]
        return [(cuts[index + 1] - cuts[index], is_blank) for index, is_blank in enumerate(blank)]

    def write(self, offset, payload, fua, done):
        self._change(("write", offset, len(payload), fua), payload, done)

    def zero(self, offset, length, fua, may_unmap, done):
        self._change(("zero", offset, length, fua, may_unmap), bytes(length), done)

    def trim(self, offset, length, fua, done):
        self._change(("trim", offset, length, fua), b"", done)

    def flush(self, done):
        self._schedule(("flush",), done)

    def release(self):
        self.holding.clear()
        while self.held:
            self.held.pop()()

    def _check_range(self, offset, length):
        assert 0 <= offset < offset + length <= self.size_bytes

    def _change(self, call, contents, done):
        _, offset, length, *_ = call
        self._check_range(offset, length)
        assert not self.read_only

        def finish(error):
            if not error:
                self.data[offset : offset + len(contents)] = contents
            done(error)

        self._schedule(call, finish)

    def _schedule(self, call, finish):
        self.calls.append(call)
        self.peak_pool_bytes = max(self.peak_pool_bytes, self._pool.used_bytes)
        finish = partial(finish, self.errors.get(call[0], 0))
        if call[0] in self.holding:
            self.held.append(finish)
        elif self.max_delay_seconds and self._random.random() < 0.8:
            self._loop.call_later(self._random.uniform(0, self.max_delay_seconds), finish)
        else:
            finish()
