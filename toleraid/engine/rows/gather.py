"""Getting some shards of some rows, from their own members or from any k others: the hedged read.

The wanted shards are first asked of their members alone. If one is missing, fails, is late
or is expected to be, the gather *widens*: it follows the rows (see `locks.py`), asks other
members, and finishes with whichever comes first, the wanted shards or k of any kind.

`policy.ReadPlan` makes each decision, and this module carries it out.

Shards read before it followed the rows are combined with later ones only if no write to them ended
in between. Every read has its own buffer, so a loser that lands late harms nothing.
"""

import errno
from collections.abc import Sequence, Set
from math import inf
from typing import Any, Final

from toleraid.drives import Kind, Loop, MemberQueue, Pool, Priority, SubRequest, Timer
from toleraid.ondisk import Geometry
from toleraid.policy import Attempt, Candidate, Hedging, ReadPlan

from ..basics.events import Event
from ..basics.reports import Counters
from ..basics.tasks import Budget, Future, spawn
from ..members.member import Member
from ..members.roster import Roster
from .bands import ReadDone, Want, rows_of
from .codec import Codec
from .deadlines import Deadlines, Watched
from .locks import Follower, RangeLocks
from .trust import ParityTrust

_READ: Final = Kind.READ
_FOREGROUND: Final = Priority.FOREGROUND
_SPECULATIVE: Final = Priority.SPECULATIVE
_BUDGET_BYTES: Final = 32 << 20  # Apart from the writes', which may be stuck behind a hung member.


class Gatherer:
    """What hedged reads work with, and the memory and the timer that they share."""

    def __init__(
        self,
        loop: Loop,
        pool: Pool,
        geometry: Geometry,
        counters: Counters,
        roster: Roster,
        locks: RangeLocks,
        codec: Codec,
        hedging: Hedging,
        trust: ParityTrust,
    ) -> None:
        self.loop = loop
        self.pool = pool
        self.geometry = geometry
        self.counters = counters
        self.roster = roster
        self.locks = locks
        self.codec = codec
        self.hedging = hedging
        self.trust = trust
        self.budget = Budget(loop, _BUDGET_BYTES)
        self.deadlines = Deadlines(loop)
        self.on_read_error: Event[[Member, int, int]] = Event()


class ShardRead(SubRequest):
    __slots__ = ("member", "queue", "slot", "start", "attempt", "landed")
    member: Member
    queue: MemberQueue
    slot: int
    start: int
    attempt: Attempt
    landed: bool


class _Widening:
    __slots__ = ("start", "end", "follower", "claimed_bytes", "ready", "shards", "extra_bytes", "hedged")

    def __init__(self, start: int, end: int) -> None:
        self.start = start
        self.end = end
        self.follower: Follower | None = None
        self.claimed_bytes = 0
        self.ready = False
        self.shards: dict[int, ShardRead] = {}
        """By slot: reads of the whole span and of one version, landed or not."""
        self.extra_bytes = 0
        self.hedged = False


class Gather(Watched):
    """Calls `done` once, with 0 and a buffer for each want, or with EIO.

    `locked` says that the caller holds the rows.
    """

    __slots__ = (
        *("gatherer", "wants", "done", "_locked", "_results", "_unfinished", "_reads"),
        *("_failed", "_timer", "_timer_due", "_changes", "_widening", "_plan"),
    )

    def __init__(
        self,
        gatherer: Gatherer,
        wants: Sequence[Want],
        done: ReadDone,
        locked: bool = False,
    ) -> None:
        self.gatherer = gatherer
        self.wants = wants if isinstance(wants, list) else list(wants)
        self.done = done
        self._locked = locked
        self._results: list[Any] = [None] * len(wants)
        self._unfinished = len(wants)
        self._reads: list[ShardRead] = []
        self._failed: tuple[Member, ...] = ()
        self._timer: Timer | None = None
        self._timer_due = inf
        self._changes = gatherer.locks.changes
        self._widening: _Widening | None = None
        self._plan = ReadPlan(gatherer.hedging)

    def start(self) -> None:
        if self.gatherer.hedging.routes and self._may_be_late():
            self._route()
        gatherer, plan = self.gatherer, self._plan
        widen = plan.begin()
        for slot, start, end in self.wants:
            member = gatherer.roster.whole[slot] or self._source(slot, start, end)
            if member is None:
                widen = True
            elif plan.avoided and slot in plan.avoided:
                widen = True
                if plan.may_probe(member.pace, end - start, _queue_of(member).silent_seconds()):
                    plan.probe_with(self._ask(member, slot, start, end).attempt)
            elif not (plan.avoided and self.spans_stripes()):  # Then k members give all of its rows.
                self._ask(member, slot, start, end)
        if widen:
            self._widen()
        if (due := plan.next_deadline()) < self._timer_due:
            gatherer.deadlines.watch(self, due)

    def spans_stripes(self) -> bool:
        return False

    def on_failure(self) -> None:
        self.done(errno.EIO, ())

    def may_merge(self, read: ShardRead) -> bool:
        """Not where failing for a neighbour's bad sector would be taken for the loss of these rows."""
        return False

    def _source(self, slot: int, start: int, end: int) -> Member | None:
        members = self.gatherer.roster.writers[slot]
        return next((m for m in members if m not in self._failed and m.holds(start, end)), None)

    def _may_be_late(self) -> bool:
        for slot, start, end in self.wants:
            if member := self.gatherer.roster.whole[slot] or self._source(slot, start, end):
                queue = _queue_of(member)
                if self._plan.looks_late(member.pace, end - start, queue.outstanding, queue.silent_seconds()):
                    return True
        return False

    def _route(self) -> None:
        geometry = self.gatherer.geometry
        start, end = rows_of(geometry, self.wants)
        if self.gatherer.trust.may_reconstruct(start, end):
            must_decode = not all(self._source(*want) for want in self.wants)
            shards = float(len(self.wants))
            if self.spans_stripes():
                shards = sum([last - first for _, first, last in self.wants]) / (end - start)
            extra_reads = 0.0 if must_decode else max(0.0, geometry.data - shards)
            self._plan.route(self._candidates(start, end, set()), geometry.data, extra_reads)

    def _candidates(self, start: int, end: int, asked: Set[int]) -> list[Candidate]:
        wanted, candidates, now = {want[0] for want in self.wants}, [], self.gatherer.loop.now
        for slot in self.gatherer.geometry.slots_at(start):
            if slot not in asked and (member := self._source(slot, start, end)):
                ahead, silent_seconds = _queue_of(member).outstanding, _queue_of(member).silent_seconds()
                candidates.append(
                    self._plan.candidate(
                        slot, slot in wanted, member.pace, end - start, ahead, silent_seconds, now
                    )
                )
        return candidates

    def _ask(self, member: Member, slot: int, start: int, end: int, spare: bool = False) -> ShardRead:
        gatherer, queue, length = self.gatherer, _queue_of(member), end - start
        priority = _SPECULATIVE if spare else _FOREGROUND
        offset = gatherer.geometry.data_offset_bytes + start
        read = ShardRead(_READ, offset, length, (gatherer.pool.take(length),), priority, self._on_read)
        read.member, read.queue, read.slot, read.start = member, queue, slot, start
        read.attempt = self._plan.asking(member.pace, slot, length, queue.outstanding, gatherer.loop.now)
        read.landed = False
        read.may_merge = self.may_merge(read)
        self._reads.append(read)
        queue.submit(read)
        return read

    def _on_read(self, read: ShardRead, error: int) -> None:
        shows_its_pace = not (error or read.queue.met_a_discard(read.attempt.issued_at))
        self._plan.ended(read.attempt, shows_its_pace, self.gatherer.loop.now)
        if error:
            self.gatherer.on_read_error.emit(read.member, read.start, read.start + read.length)
        if self._plan.finished:
            return
        if error:
            self._failed += (read.member,)
            if self._widening:
                self._widening.shards.pop(read.slot, None)
            self._widen()
            self.set_timer()
        else:
            self._on_landed(read)

    def _on_landed(self, read: ShardRead) -> None:
        read.landed = True
        for index in range(len(self.wants)):
            if self._results[index] is None and self.wants[index][0] == read.slot:
                (_, start, end), buffer = self.wants[index], read.buffers[0]
                whole = end - start == read.length
                self._results[index] = buffer if whole else buffer[start - read.start : end - read.start]
                self._unfinished -= 1
                break
        if not self._unfinished:
            self._finish(True)
            self._plan.won_directly()
        elif self._widening and self._widening.ready:
            self._decode_if_possible(self._widening)

    def set_timer(self) -> None:
        if (due := self._plan.next_deadline()) < self._timer_due:
            if self._timer:
                self._timer.cancel()
            self._timer = self.gatherer.loop.call_later(due - self.gatherer.loop.now, self._on_deadline)
            self._timer_due = due

    def _on_deadline(self) -> None:
        self._timer, self._timer_due = None, inf
        plan, now = self._plan, self.gatherer.loop.now
        if overdue := plan.overdue(now):
            widening = self._widening
            start, end = (widening.start, widening.end) if widening else self._rows_waited_for()
            slow = plan.slow_slots().union([attempt.slot for attempt in overdue])
            shards = widening.shards if widening and widening.ready else self._covering(start, end)
            candidates = self._candidates(start, end, slow.union(shards))
            lacking = self.gatherer.geometry.data - len(shards.keys() - slow)
            if plan.is_time_to_hedge(overdue, candidates, lacking, now):
                self._widen()
        self.set_timer()

    def _rows_waited_for(self) -> tuple[int, int]:
        waiting = [want for want, result in zip(self.wants, self._results, strict=True) if result is None]
        return rows_of(self.gatherer.geometry, waiting)

    def _covering(self, start: int, end: int) -> dict[int, ShardRead]:
        return {
            read.slot: read
            for read in self._reads
            if read.start <= start and end <= read.start + read.length and read.member not in self._failed
        }

    def _widen(self) -> None:
        if self._widening:
            if self._widening.ready:
                self._recruit(self._widening)
            return
        start, end = self._rows_waited_for()
        if not self.gatherer.trust.may_reconstruct(start, end):
            if not self._ask_directly():
                self._finish(False)
            return
        self._widening = widening = _Widening(start, end)
        spawn(self._prepare(widening))

    async def _prepare(self, widening: _Widening) -> None:
        gatherer = self.gatherer
        if not self._locked:
            widening.follower = gatherer.locks.follow(widening.start, widening.end)
            await self._wait_for(widening.follower.hold.waiting)
            if self._plan.finished:
                return
        size = (widening.end - widening.start) * gatherer.geometry.slots
        await self._wait_for(gatherer.budget.claim(size))
        if self._plan.finished:
            gatherer.budget.release(size)
            return
        widening.claimed_bytes, widening.ready = size, True
        if widening.follower is None or gatherer.locks.unchanged_since(self._changes, widening.follower.hold):
            widening.shards = self._covering(widening.start, widening.end)
        if not self._decode_if_possible(widening):
            self._recruit(widening)
            self.set_timer()

    async def _wait_for(self, granted: Future[None] | None) -> None:
        if granted:
            self._ask_directly()  # Even a slow member may answer sooner than this.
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
        gatherer, shards, start, end = self.gatherer, widening.shards, widening.start, widening.end
        plan, k = self._plan, gatherer.geometry.data
        if not gatherer.trust.may_reconstruct(start, end):
            if not self._ask_directly():
                self._finish(False)
            return
        slow = plan.slow_slots()
        lacking = k - len(shards.keys() - slow)
        chosen = plan.choose(self._candidates(start, end, set(shards)), lacking)
        for index, slot in enumerate(chosen):
            member = self._source(slot, start, end)
            assert member
            shards[slot] = self._ask(
                member, slot, start, end, spare=gatherer.hedging.routes and index >= lacking
            )
            widening.extra_bytes += end - start
        if len(shards) < k and not self._ask_directly():
            self._finish(False)
        elif chosen and not widening.hedged:
            wanted_from = [m for slot, _, _ in self.wants for m in gatherer.roster.writers[slot][:1]]
            avoided = [m for m in wanted_from if m.slot in slow or m.slot in plan.avoided]
            for member in avoided:
                member.hedges += 1
            widening.hedged = bool(slow or avoided or gatherer.hedging.extra_at_once)
            gatherer.counters.hedges += widening.hedged

    def _decode_if_possible(self, widening: _Widening) -> bool:
        gatherer, start, end = self.gatherer, widening.start, widening.end
        landed = {slot: read for slot, read in widening.shards.items() if read.landed}
        if len(landed) < gatherer.geometry.data:
            return False
        follower = widening.follower
        # A halt may have cut a write short before we followed the rows.
        if not gatherer.trust.may_reconstruct(start, end):
            return self._do_without(widening, list(widening.shards))
        if follower is not None:
            if left_out := follower.left_out:
                follower.left_out = []
                return self._do_without(widening, left_out)
            for slot, found in landed.items():
                follower.bring_up_to_date(slot, found.start, found.buffers[0])
        waiting = [index for index, result in enumerate(self._results) if result is None]
        decoded = {self.wants[index][0]: gatherer.pool.take(end - start) for index in waiting}
        chunk_bytes = gatherer.geometry.chunk_bytes
        for stripe_start in range(start - start % chunk_bytes, end, chunk_bytes):
            first, last = max(start, stripe_start), min(end, stripe_start + chunk_bytes)
            have, want = {}, {}
            for shard, slot in enumerate(gatherer.geometry.slots_at(first)):
                if read := landed.get(slot):
                    have[shard] = read.buffers[0][first - read.start : last - read.start]
                elif slot in decoded:
                    want[shard] = decoded[slot][first - start : last - start]
            gatherer.codec.decode(first, have, want)
        for index in waiting:
            slot, first, last = self.wants[index]
            self._results[index] = decoded[slot][first - start : last - start]
        gatherer.counters.hedges_won += widening.hedged
        self._finish(True)
        return True

    def _do_without(self, widening: _Widening, slots: list[int]) -> bool:
        """Returns whether the gather has ended."""
        for slot in slots:
            widening.shards.pop(slot, None)
        if not self._decode_if_possible(widening):
            self._recruit(widening)
        return self._plan.finished

    def _finish(self, succeeded: bool) -> None:
        self._plan.finish(self.gatherer.loop.now)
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
        gatherer, widening = self.gatherer, self._widening
        wanted_bytes = sum([end - start for _, start, end in self.wants])
        asked_bytes = 0
        for read in self._reads:
            if read.done and read.queue.remove(read):
                gatherer.counters.removed_sub_requests += 1
                self._plan.removed(read.attempt, read.queue.silent_seconds())
            else:
                asked_bytes += read.length
        if widening:
            self._widening = None
            if widening.follower:
                gatherer.locks.unfollow(widening.follower)
            gatherer.budget.release(widening.claimed_bytes)
            gatherer.counters.extra_read_bytes += max(0, asked_bytes - wanted_bytes)
        self._plan.abandon_the_rest(
            widening.extra_bytes / wanted_bytes if widening and widening.hedged else 0.0
        )


def _nobody(_error: int, _buffers: Sequence[memoryview]) -> None:
    raise AssertionError("a gather answers once")


def _queue_of(member: Member) -> MemberQueue:
    assert member.queue
    return member.queue
