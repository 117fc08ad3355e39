"""The system-assisted read: every member at once, with drive retries off.

It holds its rows against writers from before its first sub-request until it has decoded, so all that
it combines is of one version. It never waits for that lock, for memory or long for a member: what it
cannot deliver goes back to the caller, for the normal path. Every sub-request has its own buffer, so a
loser that lands late harms nothing.

Sets of sectors are integers, with bit 0 for the first row of the read.
"""

import errno
from collections.abc import Callable, Sequence
from functools import partial
from typing import Final

from toleraid.drives import Kind, MemberQueue, Op, Priority, SubRequest
from toleraid.ondisk import SECTOR_BYTES
from toleraid.policy import Estimates, Policy

from ..members.member import Member
from .bands import Want, rows_of
from .codewords import Codewords
from .gather import Gatherer
from .locks import Hold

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


def pays(gatherer: Gatherer, wants: Sequence[Want]) -> bool:
    """Whether assisting this read is expected to save latency, over the reads that follow it."""
    if gatherer.hedging.settings.policy is Policy.ASSISTED:
        return True
    writers, wanted_sectors, net_seconds = gatherer.roster.writers, dict[int, int](), 0.0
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
    fails_fast = queue.device.can_fail_fast
    return meter.estimates.net_seconds(queue.outstanding, queue.is_occupied, wanted_sectors, fails_fast)


def assist(gatherer: Gatherer, wants: Sequence[Want], deliver: Delivery) -> bool:
    """Starts on wants that lie in one lock bucket. False if it cannot right now."""
    start, end = rows_of(gatherer.geometry, wants)
    size = (end - start) * gatherer.geometry.slots
    if not gatherer.trust.may_reconstruct(start, end) or not gatherer.budget.has_room(size):
        return False
    sources = {
        slot: member
        for slot in range(gatherer.geometry.slots)
        if (member := gatherer.roster.source(slot, start, end))
    }
    if len(sources) <= gatherer.geometry.data:
        return False  # With no shard to spare, any miss would have to be read twice.
    hold = gatherer.locks.acquire(start, end, exclusive=False)
    if hold.waiting:
        gatherer.locks.release(hold)
        return False
    gatherer.budget.claim(size)
    _AssistedRead(gatherer, wants, start, end, hold, deliver).ask(sources)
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
        *("_gatherer", "_wants", "_start", "_end", "_hold", "_deliver", "_issued_at", "_timer", "_finished"),
        *("_all", "_wanted", "_pending", "_buffers", "_holes", "_asked"),
    )

    def __init__(
        self, gatherer: Gatherer, wants: Sequence[Want], start: int, end: int, hold: Hold, deliver: Delivery
    ) -> None:
        self._gatherer = gatherer
        self._wants = wants
        self._start, self._end = start, end
        self._hold = hold
        self._deliver: Delivery | None = deliver
        self._issued_at = gatherer.loop.now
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
        gatherer, length, allowed = self._gatherer, self._end - self._start, 0.0
        offset = gatherer.geometry.data_offset_bytes + self._start
        gatherer.counters.assisted_reads += 1
        gatherer.hedging.waste.earn()
        self._asked = len(sources)
        for slot, member in sources.items():
            queue = member.queue
            assert queue
            buffers = (gatherer.pool.take(length),)
            read = _Column(Kind.READ, offset, length, buffers, Priority.SPECULATIVE, self._on_read)
            read.member, read.queue, read.slot = member, queue, slot
            read.fast_fail = queue.device.can_fail_fast
            read.ahead = queue.outstanding - member.pace.abandoned
            allowed = max(allowed, gatherer.hedging.allowed_seconds(length, read.ahead))
            self._pending[slot] = read
            queue.submit(read)
            read.waited = queue.is_waiting(read)
        self._timer = gatherer.loop.call_later(_PATIENCE * allowed, partial(self._on_deadline, allowed))

    def _on_deadline(self, allowed: float) -> None:
        if len(self._pending) + [*self._holes.values()].count(0) < self._asked:
            self._finish()
        else:
            # Nothing is lost, so more members are late than there are parities. Asking again would add load.
            more = (_PATIENCE_UNDER_LOAD - _PATIENCE) * allowed
            self._timer = self._gatherer.loop.call_later(more, self._finish)

    def _sectors(self, start: int, end: int) -> int:
        return (1 << (end - start) // SECTOR_BYTES) - 1 << (start - self._start) // SECTOR_BYTES

    def _on_read(self, read: _Column, error: int) -> None:
        gatherer = self._gatherer
        answered = not error or (error == errno.ETIME and read.missed)
        if answered:
            gatherer.counters.missed_sectors += read.missed.bit_count()
            if not read.queue.met_a_discard(self._issued_at):
                gatherer.hedging.record(
                    read.member.pace, read.length, read.ahead, self._issued_at, gatherer.loop.now
                )
            _note_fate(read, removed=False)
        else:
            gatherer.on_read_error.emit(read.member, self._start, self._end)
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
        if not self._gatherer.hedging.settings.decode_early and self._pending.keys() & self._wanted.keys():
            return False
        return not lacking & self._undecodable()

    def _undecodable(self) -> int:
        """The rows of groups with too few sectors so far."""
        geometry, holes = self._gatherer.geometry, self._holes.values()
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
        gatherer, start = self._gatherer, self._start
        self._finished = True
        self._timer.cancel()
        # The array may have halted meanwhile, and left members behind without a record of it.
        hopeless = self._undecodable() if gatherer.trust.may_reconstruct(start, self._end) else self._all
        results: list[memoryview | None] = []
        lacking: dict[int, int] = {}
        for slot, first, last in self._wants:
            if sectors := self._sectors(first, last) & self._holes.get(slot, self._all):
                if sectors & hopeless:
                    results.append(None)
                    continue
                lacking[slot] = lacking.get(slot, 0) | sectors
                if slot not in self._buffers:
                    self._buffers[slot] = gatherer.pool.take(self._end - start)
            results.append(self._buffers[slot][first - start : last - start])
        if lacking:
            chunk_bytes = gatherer.geometry.chunk_bytes
            for stripe in range(start - start % chunk_bytes, self._end, chunk_bytes):
                self._decode(lacking, max(start, stripe), min(self._end, stripe + chunk_bytes))
        self._let_go(sum([len(result) for result in results if result is not None]))
        gatherer.counters.assisted_retries += any(result is None for result in results)
        deliver, self._deliver = self._deliver, None
        assert deliver
        deliver(results)

    def _decode(self, lacking: dict[int, int], first: int, last: int) -> None:
        """Fills in what is lacking in whole groups of one stripe, by the shard where that is possible."""
        gatherer, rows = self._gatherer, self._sectors(first, last)
        part, slots = slice(first - self._start, last - self._start), gatherer.geometry.slots_at(first)
        have, want = {}, {}
        for shard, slot in enumerate(slots):
            if lacking.get(slot, 0) & rows:
                want[shard] = self._buffers[slot][part]
            elif not self._holes.get(slot, rows) & rows:
                have[shard] = self._buffers[slot][part]
        if not want:
            return
        if len(have) >= gatherer.geometry.data:
            gatherer.codec.decode(first, have, want)
        elif halves := gatherer.geometry.halves(first, last):
            for half in halves:
                self._decode(lacking, *half)
        else:
            self._decode_sectors(lacking, first, last)

    def _decode_sectors(self, lacking: dict[int, int], first: int, last: int) -> None:
        gatherer = self._gatherer
        code = gatherer.codec.code_for((last - first) // SECTOR_BYTES)
        group, want = Codewords(first, last, gatherer.geometry.slots_at(first), code, gatherer.pool), {}
        for slot, buffer in self._buffers.items():
            for symbol, data in group.cut(slot, buffer, self._start).items():
                sector = self._sectors(row := group.start_of(symbol), row + SECTOR_BYTES)
                if lacking.get(slot, 0) & sector:
                    want[symbol] = data
                elif not self._holes.get(slot, sector) & sector:
                    group.symbols[symbol] = data
        code.decode(group.symbols, want)

    def _let_go(self, delivered_bytes: int) -> None:
        gatherer, length = self._gatherer, self._end - self._start
        for read in self._pending.values():
            if gatherer.hedging.settings.remove_queued and read.queue.remove(read):
                gatherer.counters.removed_sub_requests += 1
                self._asked -= 1
                _note_fate(read, removed=True)
            else:
                read.member.pace.abandoned += 1
        gatherer.counters.extra_read_bytes += max(0, self._asked * length - delivered_bytes)
        gatherer.locks.release(self._hold)
        gatherer.budget.release(length * gatherer.geometry.slots)
        # A straggler keeps this object alive, and must not keep the other buffers with it.
        self._pending, self._buffers = {}, {}


def _note_fate(read: _Column, removed: bool) -> None:
    if read.waited and isinstance(meter := read.queue.watcher, Meter):
        meter.estimates.waited(removed)
