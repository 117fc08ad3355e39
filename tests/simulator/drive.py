"""A drive in virtual time, with a volatile cache and every fault we know of."""

import errno
from functools import partial
from random import Random

from toleraid.drives import Device, Kind
from toleraid.ondisk import SUPERBLOCK_OFFSETS, backup_offset

PAGE = 4096
ZERO_PAGE = bytes(PAGE)
DISCARDED_PAGE = b"\xd1" * PAGE
MOST_STALLS_IN_A_ROW = 2
# What the block layer makes of a request that fails: see blk_errors in blk-core.c.
FAILURES = (
    *(errno.EIO, errno.ETIMEDOUT, errno.ENOLINK, errno.EREMOTEIO, errno.EBADE, errno.ENOMEM, errno.EBUSY),
    *(errno.ENODEV, errno.EINVAL, errno.EPERM, errno.ETIME, errno.EAGAIN),
)
BAD_SECTORS = errno.EIO, errno.ENODATA, errno.EILSEQ


class Drive:
    """What outlives a run of the engine. Data moves when an operation completes."""

    def __init__(self, path, size, rng, contents=None):
        self.path, self.size, self.rng = path, size, rng
        self.file_system = 1
        """None for a block device."""
        self.pages = dict(contents or {})
        """Those that have space. The rest are holes."""
        self.undo = {}
        """For each page in the cache: the number of each write to it, and what that replaced."""
        self.writes = 0
        self.latency = 0.001
        self.stall_chance = 0.0
        self.writes_stalled = 0
        """In a row."""
        self.extra_seconds = lambda op: 0
        self.dead = self.hung = self.full = False
        self.tells_when_full = True
        """As a local file system does."""
        self.can_discard = True
        self.kernel_timeout_seconds = 0.0
        self.pulled = False
        self.owes_an_error = False
        """It has lost its cache, and nobody could survive that in silence."""
        self.failure = self.bad_sector = errno.EIO
        self.can_unmap = self.cache_fails_with_it = True
        self.bad = set()
        """Pages that cannot be read until they are written."""
        self.unwritable = set()
        self.in_flight = {}
        self.held = []
        self.bytes_read = self.bytes_written = 0
        self.miss_rng = Random(f"{path} {hash(rng.getstate()[1])}")  # Seeded, yet draws nothing from `rng`.
        self.miss_chance = self.miss_rng.choice([None, 0.02, 0.02, 0.3])
        """For each sector of a fast-fail read. None if the drive has no such reads."""
        self.misses_whole = self.miss_rng.random() < 0.25
        """As with a duration limit, it does not say which sectors."""
        self.weak = set()
        """Pages that every fast-fail read misses."""

    def read(self, offset, length):
        return b"".join([self.pages.get(at, ZERO_PAGE) for at in range(offset, offset + length, PAGE)])

    def write(self, offset, data):
        """Straight to the medium, behind the engine's back."""
        for at in range(0, len(data), PAGE):
            self.pages[offset + at] = bytes(data[at : at + PAGE])

    def lose_cache(self):
        """For a moment's loss of power, or at the start of a longer one."""
        self.owes_an_error = True
        self.lose_power()

    def forget_cache(self):
        """All of it."""
        self.pages.update({at: undo[0][1] for at, undo in self.undo.items()})
        self.undo.clear()

    def wipe(self):
        for at in *SUPERBLOCK_OFFSETS, backup_offset(self.size):
            self.write(at, ZERO_PAGE)
            self.undo.pop(at, None)

    def truncate(self, size):
        self.size = size
        for kept in self.pages, self.undo:
            for at in [at for at in kept if at >= size]:
                del kept[at]

    def stalls(self, op):
        """A longer run of stalled writes would be a limp, for which the engine rightly sets a drive aside."""
        stalls = self.rng.random() < self.stall_chance
        if op.kind is not Kind.READ:
            stalls &= self.writes_stalled < MOST_STALLS_IN_A_ROW
            self.writes_stalled = self.writes_stalled + 1 if stalls else 0
        return stalls

    def complete(self, op, writes_at_start):
        assert op.offset % PAGE == op.length % PAGE == 0
        pages = range(op.offset, op.offset + op.length, PAGE)
        if error := self._refusal(op, pages):
            if op.kind is Kind.READ:
                _scatter(op, b"\xba" * op.length)  # A failed read may have landed anything.
            elif op.kind in (Kind.FLUSH, Kind.DURABLE_WRITE) and self.cache_fails_with_it:
                self.lose_power()
            return error
        if op.kind is Kind.READ:
            _scatter(op, self.read(op.offset, op.length))
            self.bytes_read += op.length
            return self._miss(op, pages) if op.fast_fail and self.miss_chance is not None else 0
        if op.kind is Kind.FLUSH:
            undo = {at: [u for u in undo if u[0] > writes_at_start] for at, undo in self.undo.items()}
            self.undo = {at: versions for at, versions in undo.items() if versions}
            return 0
        if not op.buffers and not self.can_unmap and op.kind is not Kind.DISCARD:
            return errno.EOPNOTSUPP
        error = self._land(op, pages)
        if op.kind is Kind.DURABLE_WRITE and not error:
            for at in pages:
                self.undo.pop(at, None)
        return error

    def _refusal(self, op, pages):
        owed, self.owes_an_error = self.owes_an_error, False
        if self.pulled:  # With no capacity, every write lies past its end.
            return errno.EIO if op.kind in (Kind.READ, Kind.FLUSH) else errno.ENOSPC
        if self.dead or owed:
            return self.failure
        if op.kind is Kind.READ and pages.stop > self.size:
            return errno.EIO
        return self.bad_sector if op.kind is Kind.READ and self.bad and not self.bad.isdisjoint(pages) else 0

    def _miss(self, op, pages):
        missed = [at in self.weak or self.miss_rng.random() < self.miss_chance for at in pages]
        for sector, is_missed in enumerate(missed):
            if is_missed or (self.misses_whole and any(missed)):
                op.buffers[0][sector * PAGE : (sector + 1) * PAGE] = b"\xba" * PAGE
                op.missed |= 1 << sector
        return errno.ETIME if op.missed else 0

    def _land(self, op, pages):
        data = b"".join(op.buffers)
        assert len(data) in (0, op.length)
        self.writes += 1
        for at in pages:
            if at in self.unwritable:
                return errno.EIO
            if self.full and at not in self.pages and op.kind not in (Kind.UNMAP, Kind.DISCARD):
                return errno.ENOSPC
            self.undo.setdefault(at, []).append((self.writes, self.pages.get(at, ZERO_PAGE)))
            self.bad.discard(at)
            self.bytes_written += PAGE
            if op.kind is Kind.UNMAP or (op.kind is Kind.DISCARD and self.file_system):
                self.pages.pop(at, None)
            elif op.kind is Kind.DISCARD:
                self.pages[at] = DISCARDED_PAGE
            else:
                self.pages[at] = data[at - op.offset : at - op.offset + PAGE] or ZERO_PAGE
            if data:
                self.size = max(self.size, at + PAGE)
        return 0

    def lose_host(self):
        """The daemon dies. Any part of any write in flight may land, in any order."""
        ops = [op for op in self.in_flight if op.kind not in (Kind.READ, Kind.FLUSH)]
        self.rng.shuffle(ops)
        refusing = self.dead or self.pulled or (not self.can_unmap and not all(op.buffers for op in ops))
        for op in () if refusing else ops:
            share = self.rng.choice([0, 0.5, 0.9, 1, 1])
            self._land(
                op, [at for at in range(op.offset, op.offset + op.length, PAGE) if self.rng.random() < share]
            )
        self.in_flight.clear()
        self.held.clear()
        self.hung = self.owes_an_error = False

    def lose_power(self):
        """Each cached page becomes any version since its last flush, or a mix of them by 512-byte sector."""
        rng, survives = self.rng, self.rng.choice([0, 0, 0.5, 0.9, 1])
        for at, undo in self.undo.items():
            if rng.random() >= survives:
                versions = [old for _, old in undo] + [self.pages.get(at, ZERO_PAGE)]
                if rng.random() < 0.2:
                    self.pages[at] = b"".join(rng.choice(versions)[i : i + 512] for i in range(0, PAGE, 512))
                else:
                    self.pages[at] = rng.choice([versions[0], *versions[:-1]])
        self.undo.clear()

    def unhang(self):
        self.hung = False
        held, self.held = self.held, []
        for resume in held:
            resume()


class Port(Device):
    """A drive as one run of the engine has it open."""

    def __init__(self, loop, drive, depth=8, on_completion=None):
        super().__init__(drive.path, drive.size, depth, can_unmap=True)
        self.loop, self.drive, self.on_completion = loop, drive, on_completion
        self.closed = False

    @property
    def can_fail_fast(self):
        return self.drive.miss_chance is not None

    @property
    def can_discard(self):
        return self.drive.can_discard

    @property
    def kernel_timeout_seconds(self):
        return float(self.drive.kernel_timeout_seconds)

    @property
    def file_system(self):
        return self.drive.file_system

    def present_bytes(self):
        return 0 if self.drive.pulled else self.drive.size

    def has_room(self, size):
        return not (self.drive.full and self.drive.tells_when_full)

    def start(self, op, completed):
        assert not self.closed and len(op.buffers) <= 1024 and op.offset + op.length <= self.size_bytes
        drive = self.drive
        if op.kind not in (Kind.READ, Kind.FLUSH):
            for other in drive.in_flight:
                overlaps = other.offset < op.offset + op.length and op.offset < other.offset + other.length
                if overlaps and other.kind is not Kind.READ:
                    assert _same_bytes(op, other), "two different writes race for one range"
        drive.in_flight[op] = None
        self._schedule(op, completed, drive.writes)

    def close(self):
        assert not self.closed
        self.closed = True

    def _schedule(self, op, completed, writes_at_start):
        drive = self.drive
        seconds = drive.latency * (0.5 + drive.rng.random())
        if drive.stalls(op):
            seconds *= 30
        seconds += drive.extra_seconds(op)
        self.loop.call_later(seconds, partial(self._complete, op, completed, writes_at_start))

    def _complete(self, op, completed, writes_at_start):
        drive = self.drive
        if drive.hung:
            drive.held.append(partial(self._schedule, op, completed, writes_at_start))
            return
        if self.on_completion:
            self.on_completion()
        del drive.in_flight[op]
        completed(op, drive.complete(op, writes_at_start))


def _scatter(op, data):
    at = 0
    for buffer in op.buffers:
        buffer[:] = data[at : at + len(buffer)]
        at += len(buffer)


def _same_bytes(a, b):
    start, end = max(a.offset, b.offset), min(a.offset + a.length, b.offset + b.length)
    first, second = (
        (b"".join(op.buffers) or bytes(op.length))[start - op.offset : end - op.offset] for op in (a, b)
    )
    return first == second
