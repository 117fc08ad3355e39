"""Getting some shards of some rows, from their own members or from any k others: the hedged read.

The wanted shards are first asked of their members, with no lock. If one is missing, fails, is late
or is on a suspect member, the gather *widens*: it locks the rows against writers, asks other
members, and finishes with whichever comes first, the wanted shards or k of any kind.

Shards read before the lock are combined with those read under it only if no write touched the rows
in between. Every read has its own buffer, so a loser that lands late harms nothing.
"""

from __future__ import annotations

import errno
from collections.abc import Callable, Sequence
from functools import partial
from math import inf
from typing import TYPE_CHECKING, Any, Final

from toleraid.drives import Kind, MemberQueue, Priority, SubRequest, Timer

from .crosscheck import salvage
from .locks import Hold
from .member import Member
from .tasks import Future, spawn

if TYPE_CHECKING:
    from .array import Array

Want = tuple[int, int, int]
"""A slot, and the sector-aligned start and end of its rows."""

_READ: Final = Kind.READ
_FOREGROUND: Final = Priority.FOREGROUND
_PUT_OFF_FACTOR: Final = 3


class _ShardRead(SubRequest):
    __slots__ = (
        "member",
        "queue",
        "slot",
        "start",
        "issued_at",
        "allowed",
        "ahead",
        "late",
        "probe",
        "landed",
    )
    member: Member
    queue: MemberQueue
    slot: int
    start: int
    issued_at: float
    allowed: float
    ahead: int
    late: bool
    probe: bool
    landed: bool


class _Widening:
    __slots__ = ("start", "end", "hold", "claimed_bytes", "ready", "shards", "extra_bytes", "hedged")

    def __init__(self, start: int, end: int) -> None:
        self.start = start
        self.end = end
        self.hold: Hold | None = None
        self.claimed_bytes = 0
        self.ready = False
        self.shards: dict[int, _ShardRead] = {}
        """By slot: reads of the whole span and of one version, landed or not."""
        self.extra_bytes = 0
        self.hedged = False


class Gather:
    """Calls `done` once, with 0 and a buffer for each want, or with EIO.

    `locked` says that the caller holds the rows.
    """

    __slots__ = (
        *("array", "wants", "done", "_locked", "_results", "_unfinished", "_reads"),
        *("_failed", "_timer", "_changes", "_widening", "_put_off", "_finished_at", "_cost"),
    )

    def __init__(
        self,
        array: Array,
        wants: Sequence[Want],
        done: Callable[[int, Sequence[memoryview]], None],
        locked: bool = False,
    ) -> None:
        self.array = array
        self.wants = wants if isinstance(wants, list) else list(wants)
        self.done = done
        self._locked = locked
        self._results: list[Any] = [None] * len(wants)
        self._unfinished = len(wants)
        self._reads: list[_ShardRead] = []
        self._failed: tuple[Member, ...] = ()
        self._timer: Timer | None = None
        self._changes = array.locks.changes
        self._widening: _Widening | None = None
        self._put_off = False
        self._finished_at: float | None = None
        self._cost = 0.0

    def start(self) -> None:
        array, hedging = self.array, self.array.hedging
        hedging.earn()
        widen = hedging.extra_at_once > 0
        for slot, start, end in self.wants:
            member = (not self._failed and array.roster.whole[slot]) or self._source(slot, start, end)
            if member is None:
                widen = True
            elif member.pace.suspect and hedging.around_suspects:
                widen = True
                if not member.pace.probing:
                    self._ask(member, slot, start, end).probe = member.pace.probing = True
            else:
                self._ask(member, slot, start, end)
        if widen:
            self._widen()
        if (due := self._next_deadline()) < inf:
            array.deadlines.watch(self, due)

    def on_failure(self) -> None:
        self.done(errno.EIO, ())

    def may_merge(self, read: _ShardRead) -> bool:
        """Not where failing for a neighbour's bad sector would be taken for the loss of these rows."""
        return False

    def _source(self, slot: int, start: int, end: int) -> Member | None:
        members = self.array.roster.writers[slot]
        return next((m for m in members if m not in self._failed and m.holds(start, end)), None)

    def _ask(self, member: Member, slot: int, start: int, end: int) -> _ShardRead:
        array, queue, length = self.array, member.queue, end - start
        assert queue
        offset = array.geometry.data_offset_bytes + start
        read = _ShardRead(_READ, offset, length, (array.pool.take(length),), _FOREGROUND, self._on_read)
        read.member, read.queue, read.slot, read.start = member, queue, slot, start
        read.issued_at = array.loop.now
        read.ahead = queue.outstanding - member.pace.abandoned
        read.allowed = array.hedging.allowed_seconds(member.pace, length, read.ahead)
        read.late = read.probe = read.landed = False
        read.may_merge = self.may_merge(read)
        self._reads.append(read)
        queue.submit(read)
        return read

    def _on_read(self, read: _ShardRead, error: int) -> None:
        array, pace = self.array, read.member.pace
        if read.probe:
            pace.probing = False
        if error:
            array.repairs.on_read_error(read.member, read.start, read.start + read.length)
        else:
            seconds = array.loop.now - read.issued_at
            array.hedging.record(read.length, read.ahead, seconds)
            if seconds > read.allowed * array.hedging.blame_share:
                array.hedging.late(pace, read.issued_at, array.loop.now)
            elif pace.behind or pace.streak or pace.suspect:
                array.hedging.on_time(pace)

        if self._finished_at is not None:
            pace.abandoned -= 1
            if read.late or read.probe:
                self._settle(read, array.loop.now - self._finished_at)
        elif error:
            self._failed += (read.member,)
            if self._widening:
                self._widening.shards.pop(read.slot, None)
            self._widen()
            self.set_timer()
        else:
            self._on_landed(read)

    def _on_landed(self, read: _ShardRead) -> None:
        read.landed = True
        for index, (slot, start, end) in enumerate(self.wants):
            if slot == read.slot and self._results[index] is None:
                buffer = read.buffers[0]
                whole = end - start == read.length
                self._results[index] = buffer if whole else buffer[start - read.start : end - read.start]
                self._unfinished -= 1
        if not self._unfinished:
            self._finish(True)
            if self._cost:
                self._settle(read, 0.0)
        elif self._widening and self._widening.ready:
            self._decode_if_possible(self._widening)

    def set_timer(self) -> None:
        if (due := self._next_deadline()) < inf:
            self._timer = self.array.loop.call_later(due - self.array.loop.now, self._on_deadline)

    def _next_deadline(self) -> float:
        """That no timer has been set for."""
        due = inf
        if self._timer or self._finished_at is not None:
            return due
        if self.array.hedging.on_deadline:
            for read in self._reads:
                if read.done is not None and not read.late:
                    due = min(due, read.issued_at + read.allowed)
        return due

    def _on_deadline(self) -> None:
        self._timer = None
        hedging, now = self.array.hedging, self.array.loop.now
        # The margin absorbs rounding, or the timer could fire for ever without time moving.
        overdue = [r for r in self._reads if r.done and not r.late and r.issued_at + r.allowed <= now + 1e-7]
        for read in overdue:
            read.member.pace.behind = True
        if overdue and not self._put_off and hedging.most_are_late():
            self._put_off = True
            for read in self._reads:
                read.allowed *= _PUT_OFF_FACTOR
        elif overdue:
            for read in overdue:
                read.late = True
                hedging.late(read.member.pace, read.issued_at, now)
            self._widen()
        self.set_timer()

    def _widen(self) -> None:
        if self._widening:
            if self._widening.ready:
                self._recruit(self._widening)
            return
        waiting = [want for want, result in zip(self.wants, self._results, strict=True) if result is None]
        start, end = rows_of(self.array, waiting)
        if not self.array.may_reconstruct(start, end):
            if not self._ask_directly():
                self._finish(False)
            return
        self._widening = widening = _Widening(start, end)
        spawn(self._prepare(widening))

    async def _prepare(self, widening: _Widening) -> None:
        array = self.array
        if not self._locked:
            widening.hold = array.locks.acquire(widening.start, widening.end, exclusive=False)
            await self._wait_for(widening.hold.waiting)
            if self._finished_at is not None:
                return
        size = (widening.end - widening.start) * array.geometry.slots
        await self._wait_for(array.widening_budget.claim(size))
        if self._finished_at is not None:
            array.widening_budget.release(size)
            return
        widening.claimed_bytes, widening.ready = size, True
        if widening.hold is None or array.locks.unchanged_since(self._changes, widening.hold):
            for read in self._reads:
                covers = read.start <= widening.start and widening.end <= read.start + read.length
                if covers and read.member not in self._failed:
                    widening.shards[read.slot] = read
        if not self._decode_if_possible(widening):
            self._recruit(widening)
            self.set_timer()

    async def _wait_for(self, granted: Future[None] | None) -> None:
        if granted:
            self._ask_directly()  # Even a suspect member may answer sooner than this.
            await granted

    def _ask_directly(self) -> bool:
        """Asks for each unfinished want that is not on its way. False if one cannot be."""
        on_the_way = {read.slot for read in self._reads if read.done}
        possible = True
        for (slot, start, end), result in zip(self.wants, self._results, strict=True):
            if result is None and slot not in on_the_way:
                if not (member := self._source(slot, start, end)):
                    possible = False
                else:
                    self._ask(member, slot, start, end)
        return possible

    def _recruit(self, widening: _Widening) -> None:
        """Asks enough other members for k shards to be expected soon."""
        array, shards, start, end = self.array, widening.shards, widening.start, widening.end
        hedging, k = array.hedging, array.geometry.data
        if not array.may_reconstruct(start, end):
            if not self._ask_directly():
                self._finish(False)
            return
        slow = {read.slot for read in self._reads if read.done and (read.late or read.probe)}
        candidates = [
            (slot, member)
            for slot in array.geometry.slots_at(start)
            if slot not in shards and (member := self._source(slot, start, end))
        ]
        extra = hedging.extra_at_once
        needed = max(0, k + extra - len(shards.keys() - slow))
        shun = hedging.around_suspects
        chosen = [c for c in candidates if c[0] not in slow and not (shun and c[1].pace.suspect)]
        if len(chosen) >= needed:
            wanted = {want[0] for want in self.wants}
            chosen.sort(key=lambda c: (c[0] not in wanted, c[1].pace.behind, _outstanding(c[1])))
            del chosen[needed:]
        elif extra or any(read.late for read in self._reads) or not self._ask_directly():
            chosen = candidates
        else:
            return  # Too few quick members for a detour to help, so far.

        for slot, member in chosen:
            shards[slot] = self._ask(member, slot, start, end)
            widening.extra_bytes += end - start
        if len(shards) < k and not self._ask_directly():
            self._finish(False)
        elif chosen and not widening.hedged:
            wanted_from = [m for slot, _, _ in self.wants for m in array.roster.writers[slot][:1]]
            avoided = [
                m for m in wanted_from if m.slot in slow or (m.pace.suspect and hedging.around_suspects)
            ]
            for member in avoided:
                member.hedges += 1
            widening.hedged = bool(slow or avoided or hedging.extra_at_once)
            array.counters.hedges += widening.hedged

    def _decode_if_possible(self, widening: _Widening) -> bool:
        array, start, end = self.array, widening.start, widening.end
        landed = {slot: read for slot, read in widening.shards.items() if read.landed}
        if len(landed) < array.geometry.data:
            return False
        if not array.may_reconstruct(start, end):
            widening.shards.clear()  # A halt may have cut a write short before we got the lock.
            self._recruit(widening)
            return self._finished_at is not None
        waiting = [index for index, result in enumerate(self._results) if result is None]
        decoded = {self.wants[index][0]: array.pool.take(end - start) for index in waiting}
        chunk_bytes = array.geometry.chunk_bytes
        for stripe_start in range(start - start % chunk_bytes, end, chunk_bytes):
            first, last = max(start, stripe_start), min(end, stripe_start + chunk_bytes)
            have, want = {}, {}
            for shard, slot in enumerate(array.geometry.slots_at(first)):
                if read := landed.get(slot):
                    have[shard] = read.buffers[0][first - read.start : last - read.start]
                elif slot in decoded:
                    want[shard] = decoded[slot][first - start : last - start]
            array.codec.decode(first, have, want)
        for index in waiting:
            slot, first, last = self.wants[index]
            self._results[index] = decoded[slot][first - start : last - start]
        array.counters.hedges_won += widening.hedged
        self._finish(True)
        return True

    def _finish(self, succeeded: bool) -> None:
        self._finished_at = self.array.loop.now
        if self._timer:
            self._timer.cancel()
        if self._widening or not succeeded:
            self._let_go()
        results, done = self._results, self.done
        # A straggler keeps this object alive, and must not keep the other buffers with it.
        self._results, self._reads = [], []
        if succeeded:
            done(0, results)
        else:
            self.on_failure()
        self.done = _nobody

    def _let_go(self) -> None:
        array, widening = self.array, self._widening
        wanted_bytes = sum([end - start for _, start, end in self.wants])
        asked_bytes, removed_straggler = 0, None
        for read in self._reads:
            if read.done and read.queue.remove(read):
                array.counters.removed_sub_requests += 1
                read.member.pace.probing &= not read.probe
                if read.late and not read.member.pace.suspect:
                    removed_straggler = read
            else:
                asked_bytes += read.length
                read.member.pace.abandoned += read.done is not None
        if widening:
            self._widening = None
            if widening.hold:
                array.locks.release(widening.hold)
            array.widening_budget.release(widening.claimed_bytes)
            array.counters.extra_read_bytes += max(0, asked_bytes - wanted_bytes)
            if widening.hedged and not array.hedging.extra_at_once:
                self._cost = widening.extra_bytes / wanted_bytes
        if removed_straggler:
            self._settle(removed_straggler, 0.0)  # It was stuck in our own queue: that is load.

    def _settle(self, straggler: _ShardRead, seconds_saved: float) -> None:
        self.array.hedging.settle(self._cost, straggler.length, seconds_saved)
        self._cost = 0.0


def _nobody(_error: int, _buffers: Sequence[memoryview]) -> None:
    raise AssertionError("a gather answers once")


def rows_of(array: Array, wants: Sequence[Want]) -> tuple[int, int]:
    return array.geometry.whole_groups(min([want[1] for want in wants]), max([want[2] for want in wants]))


def _outstanding(member: Member) -> int:
    return member.queue.outstanding if member.queue else 0


async def fetch(array: Array, wants: Sequence[Want]) -> Sequence[memoryview] | None:
    """A gather for a coroutine that holds the rows. None if the shards can be neither read nor worked out.

    A gather counts a member out for its whole span. A crosscheck then counts each sector alone.
    """
    if not wants:
        return ()
    if not (array.disputes.rows and array.disputes.touch(*rows_of(array, wants))):
        result: Future[Sequence[memoryview] | None] = Future(array.loop)
        Gather(array, wants, partial(_on_fetched, result), locked=True).start()
        if (found := await result) is not None:
            return found
    return await salvage(array, wants, _FOREGROUND)


def _on_fetched(result: Future[Sequence[memoryview] | None], error: int, found: Sequence[memoryview]) -> None:
    result.set(None if error else found)
