"""The system-assisted read: every member at once, with drive retries off.

It holds its rows against writers from before its first sub-request until it has decoded, so all that
it combines is of one version. It never waits for that lock, for memory or long for a member: what it
cannot deliver goes back to the caller, for the normal path. Every sub-request has its own buffer, so a
loser that lands late harms nothing.

Sets of sectors are integers, with bit 0 for the first row of the read.
"""

from __future__ import annotations

import errno
from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Final

from toleraid.drives import Kind, MemberQueue, Op, Priority, SubRequest
from toleraid.ondisk import SECTOR_BYTES
from toleraid.policy import Estimates, Policy

from .gather import Want, rows_of
from .locks import Hold
from .member import Member

if TYPE_CHECKING:
    from .array import Array

Delivery = Callable[[list[memoryview | None]], None]
"""Takes a buffer for each want, or None for one that must be read again."""

_PATIENCE: Final = 4
"""In hedging deadlines. Reading again costs more than a hedge, and mostly meets a retry."""
_PATIENCE_UNDER_LOAD: Final = 16


class Meter:
    """Watches a member's queue, from the first time that the `cost` policy asks about it."""

    __slots__ = ("estimates",)

    def __init__(self) -> None:
        self.estimates = Estimates()

    def served(self, op: Op, error: int, started_at: float, now: float) -> None:
        if not error or op.missed:
            sectors = op.length // SECTOR_BYTES if op.kind is Kind.READ else 0
            self.estimates.served(started_at, now, sectors, bool(op.missed) if op.fast_fail else None)


def pays(array: Array, wants: Sequence[Want]) -> bool:
    """Whether assisting this read is expected to save latency, over the reads that follow it."""
    if array.hedging.settings.policy is Policy.ASSISTED:
        return True
    writers, wanted_sectors, net_seconds = array.roster.writers, dict[int, int](), 0.0
    for slot, start, end in wants:
        wanted_sectors[slot] = wanted_sectors.get(slot, 0) + (end - start) // SECTOR_BYTES
    for slot, sectors in wanted_sectors.items():
        net_seconds += _net_seconds(writers[slot], sectors)
    for slot, members in enumerate(writers):
        if net_seconds <= 0:  # The other members only subtract, so most reads are decided early.
            return False
        if slot not in wanted_sectors:
            net_seconds += _net_seconds(members, 0)
    return net_seconds > 0


def _net_seconds(members: Sequence[Member], wanted_sectors: int) -> float:
    if not members or (queue := members[0].queue) is None:
        return 0.0
    if not isinstance(meter := queue.watcher, Meter):
        meter = queue.watcher = Meter()
    device, queued = queue.device, queue.outstanding
    return meter.estimates.net_seconds(queued, queued >= device.depth, wanted_sectors, device.can_fail_fast)


def assist(array: Array, wants: Sequence[Want], deliver: Delivery) -> bool:
    """Starts on wants that lie in one lock bucket. False if it cannot right now."""
    start, end = rows_of(array, wants)
    size = (end - start) * array.geometry.slots
    if not array.may_reconstruct(start, end) or not array.widening_budget.has_room(size):
        return False
    sources = {
        slot: member
        for slot in range(array.geometry.slots)
        if (member := array.roster.source(slot, start, end))
    }
    if len(sources) <= array.geometry.data:
        return False  # With no shard to spare, any miss would have to be read twice.
    hold = array.locks.acquire(start, end, exclusive=False)
    if hold.waiting:
        array.locks.release(hold)
        return False
    array.widening_budget.claim(size)
    _AssistedRead(array, wants, start, end, hold, deliver).ask(sources)
    return True


class _Column(SubRequest):
    __slots__ = ("member", "queue", "slot", "ahead", "waited")
    member: Member
    queue: MemberQueue
    slot: int
    ahead: int
    waited: bool
    """In the host's queue, from where it might be removed."""


class _AssistedRead:
    __slots__ = (
        *("_array", "_wants", "_start", "_end", "_hold", "_deliver", "_issued_at", "_timer", "_finished"),
        *("_all", "_wanted", "_pending", "_buffers", "_holes", "_asked"),
    )

    def __init__(
        self, array: Array, wants: Sequence[Want], start: int, end: int, hold: Hold, deliver: Delivery
    ) -> None:
        self._array = array
        self._wants = wants
        self._start, self._end = start, end
        self._hold = hold
        self._deliver: Delivery | None = deliver
        self._issued_at = array.loop.now
        self._finished = False
        self._all = self._sectors(start, end)
        self._wanted: dict[int, int] = {}
        for slot, first, last in wants:
            self._wanted[slot] = self._wanted.get(slot, 0) | self._sectors(first, last)
        self._pending: dict[int, _Column] = {}
        self._buffers: dict[int, memoryview] = {}
        self._holes: dict[int, int] = {}
        """For each slot that has landed, the sectors that it missed."""

    def ask(self, sources: dict[int, Member]) -> None:
        array, length, allowed = self._array, self._end - self._start, 0.0
        offset = array.geometry.data_offset_bytes + self._start
        array.counters.assisted_reads += 1
        array.hedging.earn()
        self._asked = len(sources)
        for slot, member in sources.items():
            queue = member.queue
            assert queue
            buffers = (array.pool.take(length),)
            read = _Column(Kind.READ, offset, length, buffers, Priority.FOREGROUND, self._on_read)
            read.member, read.queue, read.slot = member, queue, slot
            read.fast_fail = queue.device.can_fail_fast
            read.ahead = queue.outstanding - member.pace.abandoned
            read.waited = queue.outstanding >= queue.device.depth
            allowed = max(allowed, array.hedging.allowed_seconds(member.pace, length, read.ahead))
            self._pending[slot] = read
            queue.submit(read)
        self._timer = array.loop.call_later(_PATIENCE * allowed, partial(self._on_deadline, allowed))

    def _on_deadline(self, allowed: float) -> None:
        if len(self._pending) + [*self._holes.values()].count(0) < self._asked:
            self._finish()
        else:
            # Nothing is lost, so more members are late than there are parities. Asking again would add load.
            more = (_PATIENCE_UNDER_LOAD - _PATIENCE) * allowed
            self._timer = self._array.loop.call_later(more, self._finish)

    def _sectors(self, start: int, end: int) -> int:
        return (1 << (end - start) // SECTOR_BYTES) - 1 << (start - self._start) // SECTOR_BYTES

    def _on_read(self, read: _Column, error: int) -> None:
        array = self._array
        answered = not error or (error == errno.ETIME and read.missed)
        if answered:
            array.counters.missed_sectors += read.missed.bit_count()
            array.hedging.record(read.length, read.ahead, array.loop.now - self._issued_at)
            _note_fate(read, removed=False)
        else:
            array.repairs.on_read_error(read.member, self._start, self._end)
        if self._finished:
            read.member.pace.abandoned -= 1
            return
        del self._pending[read.slot]
        if answered and read.missed != self._all:
            self._buffers[read.slot], self._holes[read.slot] = read.buffers[0], read.missed
        if not self._pending or self._has_enough():
            self._finish()

    def _has_enough(self) -> bool:
        lacking = 0
        for slot, sectors in self._wanted.items():
            lacking |= sectors & self._holes.get(slot, self._all)
        if not lacking:
            return True
        if not self._array.hedging.settings.decode_early and self._pending.keys() & self._wanted.keys():
            return False
        return not lacking & self._undecodable()

    def _undecodable(self) -> int:
        """The rows of groups with too few sectors so far."""
        geometry, holes = self._array.geometry, self._holes.values()
        spare_shards = len(holes) - geometry.data
        if spare_shards < 0:
            return self._all
        holed = undecodable = 0
        for sectors in holes:
            holed |= sectors
        while holed:
            group = self._sectors(*geometry.group_at(self._start + (holed.bit_length() - 1) * SECTOR_BYTES))
            holed &= ~group
            if sum([(sectors & group).bit_count() for sectors in holes]) > spare_shards * group.bit_count():
                undecodable |= group
        return undecodable

    def _finish(self) -> None:
        array, start = self._array, self._start
        self._finished = True
        self._timer.cancel()
        # The array may have halted meanwhile, and left members behind without a record of it.
        hopeless = self._undecodable() if array.may_reconstruct(start, self._end) else self._all
        results: list[memoryview | None] = []
        lacking: dict[int, int] = {}
        for slot, first, last in self._wants:
            if sectors := self._sectors(first, last) & self._holes.get(slot, self._all):
                if sectors & hopeless:
                    results.append(None)
                    continue
                lacking[slot] = lacking.get(slot, 0) | sectors
                if slot not in self._buffers:
                    self._buffers[slot] = array.pool.take(self._end - start)
            results.append(self._buffers[slot][first - start : last - start])
        if lacking:
            chunk_bytes = array.geometry.chunk_bytes
            for stripe in range(start - start % chunk_bytes, self._end, chunk_bytes):
                self._decode(lacking, max(start, stripe), min(self._end, stripe + chunk_bytes))
        self._let_go(sum([len(result) for result in results if result is not None]))
        array.counters.assisted_retries += any(result is None for result in results)
        deliver, self._deliver = self._deliver, None
        assert deliver
        deliver(results)

    def _decode(self, lacking: dict[int, int], first: int, last: int) -> None:
        """Fills in what is lacking in whole groups of one stripe, by the shard where that is possible."""
        array, rows = self._array, self._sectors(first, last)
        part, slots = slice(first - self._start, last - self._start), array.geometry.slots_at(first)
        have, want = {}, {}
        for shard, slot in enumerate(slots):
            if lacking.get(slot, 0) & rows:
                want[shard] = self._buffers[slot][part]
            elif not self._holes.get(slot, rows) & rows:
                have[shard] = self._buffers[slot][part]
        if not want:
            return
        if len(have) >= array.geometry.data:
            array.codec.decode(first, have, want)
        elif halves := array.geometry.halves(first, last):
            for half in halves:
                self._decode(lacking, *half)
        else:
            self._decode_sectors(lacking, first, last)

    def _decode_sectors(self, lacking: dict[int, int], first: int, last: int) -> None:
        array, size = self._array, (last - first) // SECTOR_BYTES
        have, want = {}, {}
        for shard, slot in enumerate(array.geometry.slots_at(first)):
            for symbol, at in enumerate(range(first - self._start, last - self._start, SECTOR_BYTES)):
                sector, part = 1 << at // SECTOR_BYTES, slice(at, at + SECTOR_BYTES)
                if lacking.get(slot, 0) & sector:
                    want[shard * size + symbol] = self._buffers[slot][part]
                elif not self._holes.get(slot, sector) & sector:
                    have[shard * size + symbol] = self._buffers[slot][part]
        array.codec.code_for(size).decode(have, want)

    def _let_go(self, delivered_bytes: int) -> None:
        array, length = self._array, self._end - self._start
        for read in self._pending.values():
            if array.hedging.settings.remove_queued and read.queue.remove(read):
                array.counters.removed_sub_requests += 1
                self._asked -= 1
                _note_fate(read, removed=True)
            else:
                read.member.pace.abandoned += 1
        array.counters.extra_read_bytes += max(0, self._asked * length - delivered_bytes)
        array.locks.release(self._hold)
        array.widening_budget.release(length * array.geometry.slots)
        # A straggler keeps this object alive, and must not keep the other buffers with it.
        self._pending, self._buffers = {}, {}


def _note_fate(read: _Column, removed: bool) -> None:
    if read.waited and isinstance(meter := read.queue.watcher, Meter):
        meter.estimates.waited(removed)
