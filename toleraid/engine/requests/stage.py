"""When a write in journal mode is acknowledged, and what a crash then leaves behind.

Each write takes a sequence number, and is pending until it is in place. It is acknowledged at the first of:

1. A copy of it is durable on m + 1 members.   A start finds it there, and lays the copies over the array in
   their order. Until it is in place, reads get it from memory. If the members refuse it, it is *kept*.
2. It is in place, and no older copy of those bytes could be replayed.   The journal answers for it.

A small write tries the first way, unless small writes have saturated the drives. Any other tries the second,
and the first as well once a member holds it up.
"""

from collections.abc import Awaitable, Callable
from functools import partial
from math import inf
from typing import Final

from toleraid.drives import Loop, Timer
from toleraid.ondisk import SECTOR_BYTES, Geometry

from ..basics.reports import Counters
from ..basics.tasks import spawn
from ..members.roster import Roster
from ..records.copies import Copies
from ..records.stage_order import StageOrder
from ..records.superblocks import Superblocks
from .backlog import Backlog
from .copier import Copier
from .in_place import worst_of
from .payload import Payload
from .pending import Entry, Pending
from .placing import Placer
from .replayable import Replayable

_SMALL_BYTES: Final = 64 << 10
_SATURATED_SECONDS: Final = 0.5
_PRESSED: Final = 0.5
"""The fullness from which clients are slowed."""
_MOST_PATIENCE: Final = 64.0


class Stage:
    def __init__(
        self,
        loop: Loop,
        geometry: Geometry,
        counters: Counters,
        roster: Roster,
        superblocks: Superblocks,
        order: StageOrder,
        copies: Copies,
        pending: Pending,
        replayable: Replayable,
        copier: Copier,
        placer: Placer,
        backlog: Backlog,
    ) -> None:
        self._loop = loop
        self._chunk_bytes, self._stripe_bytes = geometry.chunk_bytes, geometry.stripe_bytes
        self._small_bytes = min(_SMALL_BYTES, geometry.stripe_bytes - 1)  # A whole stripe needs no reads.
        self._counters = counters
        self._roster = roster
        self._superblocks = superblocks
        self._order = order
        self._copies = copies
        self._pending = pending
        self._replayable = replayable
        self._copier = copier
        self._placer = placer
        self._backlog = backlog
        self._unanswered: dict[Entry, float] = {}
        """How long each may take, given those ahead of it."""
        self._unanswered_bytes = self._overwrites = 0
        self._saturated_until = -inf
        self._timer: Timer | None = None
        self._timer_due = inf

    @property
    def is_pressed(self) -> bool:
        return self._copier.fullness >= _PRESSED

    def absorbs(self, seconds: float) -> bool:
        """Whether clients are spared a member's stall: none has waited that long, nor has to."""
        oldest = next(iter(self._unanswered), None)
        return (
            self._copier.is_open
            and self._superblocks.is_agreed
            and not self._overwrites
            and (oldest is None or self._loop.now - oldest.arrived_at < seconds)
        )

    async def write(self, offset: int, length: int, payload: Payload) -> int:
        size = self._stripe_bytes
        if not length:
            return 0
        if offset % size + length <= size:
            error = await self._begin(offset, offset + length, payload, length)
        else:
            starts = range(offset - offset % size, offset + length, size)
            error = await worst_of(
                self._loop, map(partial(self._begin_part, offset, length, payload), starts)
            )
        if not self._superblocks.is_agreed:
            await self._superblocks.agreed()
        return error

    async def overwrite(self, first: int, last: int, work: Callable[[], Awaitable[int]]) -> int:
        """Gives its place in the order to work that replaces whole stripes, and waits for every member."""
        start, end, sequence = first * self._stripe_bytes, last * self._stripe_bytes, self._order.next
        self._overwrites += 1
        try:
            error = await self._placer.overwrite(first, last, work, sequence)
            if not error and (older := self._replayable.newest_beneath(sequence, start, end)) is not None:
                error = await self._backlog.make_void(older)
        finally:
            self._overwrites -= 1
        return error

    def on_placed(self, entry: Entry) -> None:
        self._backlog.finish(entry)
        if not entry.done:
            self._answer_in_place(entry)

    def on_refused(self, entry: Entry, error: int) -> None:
        if entry.done:
            self._backlog.keep(entry, error)
        else:
            self._backlog.finish(entry)
            self._answer(entry, error)

    def on_halted(self) -> None:
        for entry in list(self._unanswered):
            self._answer(entry, self._roster.halted)

    def _begin_part(self, offset: int, length: int, payload: Payload, stripe_start: int) -> Awaitable[int]:
        start, end = max(offset, stripe_start), min(offset + length, stripe_start + self._stripe_bytes)
        return self._begin(start, end, payload.part(start - offset, end - start), length)

    def _begin(self, start: int, end: int, payload: Payload, request_bytes: int) -> Entry:
        entry = Entry(self._loop, self._order.next, start, end, payload)
        if self._roster.halted:
            entry.set(self._roster.halted)
            return entry
        self._order.begin()
        self._pending.add(entry)
        self._unanswered[entry] = allowed = self._allowed_seconds(end - start)
        self._unanswered_bytes += end - start
        self._review_by(self._loop.now + allowed)
        entry.is_small = request_bytes <= self._small_bytes
        if entry.is_small and self._gains_by_a_copy() and self._copier.may_copy(entry):
            self._copier.copy(entry, self._on_copied)
        else:
            self._placer.place_now(self._pending.stripe_of(entry))
        return entry

    def _gains_by_a_copy(self) -> bool:
        """Not where small writes saturate the drives, as it only adds work. That lasts between bursts."""
        if self._placer.is_busy:
            self._saturated_until = self._loop.now + _SATURATED_SECONDS
        return (
            self._loop.now > self._saturated_until or self._copies.has_straggler()
        ) and not self.is_pressed

    def _on_copied(self, entry: Entry, held: bool) -> None:
        if entry.done:
            return
        if held:
            self._answer(entry, 0)
            if entry.is_pending:
                self._counters.staged_writes += 1
                self._backlog.stage(entry)
        elif entry.is_pending:
            self._placer.place_now(self._pending.stripe_of(entry))
        else:
            self._answer_in_place(entry)

    def _answer_in_place(self, entry: Entry) -> None:
        """Over an older copy it needs a copy of its own, or for that one to be void."""
        older = self._replayable.newest_beneath(entry.sequence, entry.start, entry.end)
        if older is None:
            self._answer(entry, 0)
        elif self._order.floor <= older and not entry.is_replayable and self._copier.may_copy(entry):
            self._copier.copy(entry, self._on_copied)
        elif not entry.copies_owed:
            spawn(self._answer_once_void(entry, older))

    async def _answer_once_void(self, entry: Entry, older: int) -> None:
        error = await self._backlog.make_void(older)
        if not entry.done:
            self._answer(entry, error)

    def _answer(self, entry: Entry, error: int) -> None:
        del self._unanswered[entry]
        self._unanswered_bytes -= entry.end - entry.start
        entry.set(error)

    def _allowed_seconds(self, length: int) -> float:
        """Waiting behind other writes is load, which a copy would add to."""
        each_member_bytes = SECTOR_BYTES + min(self._chunk_bytes, length)
        stripes_ahead = self._unanswered_bytes / self._stripe_bytes
        return self._copies.timing.allowed_seconds(each_member_bytes) * (1 + stripes_ahead / 2)

    def _patience(self) -> float:
        """It grows as the stage fills, so clients slow down gradually."""
        left = max(0.01, 1 - self._copier.fullness) / (1 - _PRESSED)
        return min(_MOST_PATIENCE, max(1.0, 1 / (left * left)))

    def _review_by(self, due: float) -> None:
        if due < self._timer_due:
            if self._timer:
                self._timer.cancel()
            self._timer, self._timer_due = self._loop.call_later(due - self._loop.now, self._review), due

    def _review(self) -> None:
        """Each late write tries the other way too."""
        self._timer, self._timer_due, now = None, inf, self._loop.now
        for entry, allowed in list(self._unanswered.items()) if self._copies.has_straggler() else ():
            if entry.done or now - entry.arrived_at < allowed * self._patience():
                continue
            # Once it is in place, a later write may be answered over it, and must know of any copy by then.
            if (
                (entry.is_pending or entry.is_replayable)
                and not entry.copies_owed
                and self._copier.may_copy(entry)
            ):
                self._counters.write_hedges += 1
                self._copier.copy(entry, self._on_copied)
            elif entry.is_pending:
                self._placer.place_now(self._pending.stripe_of(entry))
        if self._unanswered:
            least_waited = now - next(reversed(self._unanswered)).arrived_at
            self._review_by(now + max(self._copies.timing.typical_seconds() / 2, least_waited / 8))
