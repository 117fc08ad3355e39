"""Putting pending writes in place: at once if a client waits, and otherwise in the background.

A stripe is placed by one task at a time, which takes all that is pending there, joined, and with only the
newest of any byte. So overlapping writes land in their order. Background stripes rest a moment, for more to
join, and then go in ascending order, so few at a time that reads hardly notice, until they fall behind.
"""

from collections import deque
from collections.abc import Awaitable, Callable, Sequence
from functools import partial
from math import inf
from typing import Final

from toleraid.drives import Loop, Pool
from toleraid.ondisk import Geometry

from ..basics.events import Event
from ..basics.tasks import Signal, spawn, together
from ..members.roster import Roster
from ..records.copies import Copies
from .copier import Copier
from .in_place import InPlace
from .payload import Payload
from .pending import Entry, Pending, Segment, Stripe, between, newest_bytes

_REST_SECONDS: Final = 0.025
_LONGEST_REST_SECONDS: Final = 0.25
_FEWEST_AT_ONCE: Final = 2
_GAIN: Final = 1 / 8
_BEHIND_SECONDS: Final = 1.5
_BEHIND_FULLNESS: Final = 0.25
_RETRY_SECONDS: Final = 1.0
_LONGEST_RETRY_SECONDS: Final = 30.0


class Placer:
    def __init__(
        self,
        loop: Loop,
        pool: Pool,
        geometry: Geometry,
        roster: Roster,
        copies: Copies,
        copier: Copier,
        pending: Pending,
        in_place: InPlace,
    ) -> None:
        self.on_placed: Event[[Entry]] = Event()
        """It is in place, or overwritten by a write that is as safe."""
        self.on_refused: Event[[Entry, int]] = Event()
        self._loop = loop
        self._pool = pool
        self._stripe_bytes = geometry.stripe_bytes
        self._most_at_once = 2 * geometry.slots
        self._roster = roster
        self._copies = copies
        self._copier = copier
        self._pending = pending
        self._in_place = in_place
        self._waiting: dict[Stripe, float] = {}
        """Since when, oldest first."""
        self._hurried_at = -inf
        self._seconds_each = 0.0
        """Between the ends of placements, at the present pace."""
        self._sweep: deque[Stripe] = deque()
        self._refused: dict[Stripe, None] = {}
        self._moving: dict[Stripe, float] = {}
        """When each placement began, but for those that a straggler holds up."""
        self._in_background: dict[Stripe, None] = {}
        """The stripes in `_moving` that no client waits for."""
        self._moving_small: dict[Stripe, None] = {}
        """The stripes in `_moving` whose newest write is a small one."""
        self._zeroing: list[range] = []
        self._behind_zeroing: dict[Stripe, None] = {}
        self._ended = Signal(loop)
        self._ticking = self._dispatching = False

    @property
    def is_busy(self) -> bool:
        """Whether small writes give the drives as much work as they can use. A copy passes large ones."""
        return len(self._moving_small) >= self._most_at_once or self._arrears() >= 1

    def is_barred(self, stripe: Stripe) -> bool:
        return any(stripe.number in numbers for numbers in self._zeroing)

    def place_now(self, stripe: Stripe) -> None:
        stripe.is_wanted = True
        if not stripe.is_being_placed:
            self._start(stripe)

    def place_soon(self, stripe: Stripe) -> None:
        if stripe.is_being_placed:
            return
        oldest, newest = stripe.entries[0], stripe.entries[-1]
        stripe.due = min(self._loop.now + _REST_SECONDS, oldest.arrived_at + _LONGEST_REST_SECONDS)
        if oldest.start % self._stripe_bytes == 0 == newest.end % self._stripe_bytes:
            stripe.due = 0.0  # A sequential writer has filled it.
        self._waiting.setdefault(stripe, self._loop.now)
        self._dispatch_soon()

    def retry_refused(self) -> None:
        for stripe in self._refused:
            self._waiting.setdefault(stripe, self._loop.now)

    def hurry(self) -> None:
        """Something waits for all that is pending now."""
        self._hurried_at = self._loop.now
        for stripe in self._waiting:
            stripe.due = 0.0
        self._dispatch_soon()

    async def overwrite(self, first: int, last: int, work: Callable[[], Awaitable[int]], before: int) -> int:
        """`work` overwrites these stripes' pending writes `before` that number. Later ones wait for it."""
        self._zeroing.append(numbers := range(first, last))
        try:
            stripes = self._pending.stripes
            while any(stripe.is_being_placed for stripe in between(stripes, first, last)):
                await self._ended.wait()
            error = await work()
            for stripe in () if error else between(stripes, first, last):
                for entry in [entry for entry in stripe.entries if entry.sequence < before]:
                    self.on_placed.emit(entry)
        finally:
            self._zeroing.remove(numbers)
        held_back, self._behind_zeroing = self._behind_zeroing, {}
        for stripe in held_back:
            self._resume(stripe)
        return error

    def _resume(self, stripe: Stripe) -> None:
        if stripe.entries and stripe.is_wanted:
            self.place_now(stripe)
        elif stripe.entries:
            self.place_soon(stripe)

    def _dispatch_soon(self) -> None:
        if not self._dispatching:
            self._dispatching = True
            self._loop.before_wait(self._dispatch)

    def _dispatch(self) -> None:
        self._dispatching = False
        waiting = self._waiting
        while waiting and len(self._in_background) < self._allowed_at_once():
            if not self._sweep:
                piled_up = 2 * len(waiting) >= self._most_at_once
                due = [stripe for stripe in waiting if piled_up or stripe.due <= self._loop.now]
                if not due:
                    break
                self._sweep.extend(sorted(due, key=_number_of))
            if (stripe := self._sweep.popleft()) in waiting:
                self._start(stripe)
        self._keep_ticking()

    def _arrears(self) -> float:
        """How far the background has fallen behind, by the time and the room that it needs. 1 is too far."""
        if not self._waiting:
            return 0.0
        seconds = len(self._waiting) * max(
            self._seconds_each, self._copies.timing.typical_seconds() / self._most_at_once
        )
        return max(seconds / _BEHIND_SECONDS, self._copier.fullness / _BEHIND_FULLNESS)

    def _allowed_at_once(self) -> float:
        since = next(iter(self._waiting.values()))
        if since <= self._hurried_at:
            return self._most_at_once
        arrears = min(1.0, max(self._arrears(), (self._loop.now - since) / _BEHIND_SECONDS))
        return _FEWEST_AT_ONCE + (self._most_at_once - _FEWEST_AT_ONCE) * arrears**3

    def _keep_ticking(self) -> None:
        if not self._ticking and (self._waiting or self._moving) and not self._roster.halted:
            self._ticking = True
            self._loop.call_later(_REST_SECONDS / 2, self._tick)

    def _tick(self) -> None:
        self._ticking = False
        if self._copies.has_straggler():
            began_by = self._loop.now - 2 * self._copies.timing.allowed_seconds()
            for stripe in [stripe for stripe, began in self._moving.items() if began < began_by]:
                self._stop_counting(stripe)
        self._dispatch()

    def _stop_counting(self, stripe: Stripe) -> None:
        self._moving.pop(stripe, None)
        self._in_background.pop(stripe, None)
        self._moving_small.pop(stripe, None)

    def _start(self, stripe: Stripe) -> None:
        self._waiting.pop(stripe, None)
        self._refused.pop(stripe, None)
        if not stripe.entries or self._roster.halted:
            return
        if self._zeroing and self.is_barred(stripe):
            self._behind_zeroing[stripe] = None
            return
        if not stripe.is_wanted:
            self._in_background[stripe] = None
        if stripe.entries[-1].is_small:
            self._moving_small[stripe] = None
        stripe.is_being_placed, stripe.is_wanted = True, False
        self._moving[stripe] = self._loop.now
        self._keep_ticking()
        spawn(self._place(stripe))

    async def _place(self, stripe: Stripe) -> None:
        entries = stripe.entries.copy()
        refused: list[Entry] = []
        try:
            if len(entries) > 1 or entries[0].left is not None:
                start = stripe.number * self._stripe_bytes
                runs = _adjoining(newest_bytes(entries, start, start + self._stripe_bytes))
                await together(self._loop, map(partial(self._place_run, entries, refused), runs))
            else:
                entry = entries[0]
                error = await self._in_place.write(entry.start, entry.end - entry.start, entry.payload)
                if error:
                    self._refuse(entry, error, refused)
                elif entry.is_pending:
                    self.on_placed.emit(entry)
        finally:
            stripe.is_being_placed = False
            if stripe in self._moving:
                seconds = (self._loop.now - self._moving[stripe]) / len(self._moving)
                self._seconds_each += _GAIN * (seconds - self._seconds_each)
            self._stop_counting(stripe)
            self._ended.notify()
        self._pending.drop_if_empty(stripe)
        if stripe.entries:
            self._go_on_with(stripe, entries, refused)
        if self._waiting:
            self._dispatch_soon()

    def _go_on_with(self, stripe: Stripe, taken: list[Entry], refused: list[Entry]) -> None:
        if stripe.is_wanted or any(entry.is_pending and not entry.done for entry in taken):
            self.place_now(stripe)
        elif any(entry.done and entry not in refused for entry in stripe.entries):
            self.place_soon(stripe)
        elif refused:
            seconds = min(_LONGEST_RETRY_SECONDS, max(_RETRY_SECONDS, 2 * stripe.patience_seconds))
            stripe.patience_seconds, stripe.due = seconds, self._loop.now + seconds
            self._refused[stripe] = None
            self._loop.call_later(seconds, partial(self._retry, stripe, stripe.due))

    def _retry(self, stripe: Stripe, due: float) -> None:
        if stripe in self._refused and stripe.due == due:
            self._waiting.setdefault(stripe, self._loop.now)
            self._dispatch_soon()

    async def _place_run(self, entries: list[Entry], refused: list[Entry], run: Sequence[Segment]) -> None:
        start, end, last = run[0][0], run[-1][1], run[-1][2]
        if len(run) == 1:
            payload = last.payload.part(start - last.start, end - start)
        else:
            payload = Payload(self._pool)
            for first, stop, entry in run:
                for view in entry.views(first, stop):
                    payload.add(view)
        error = await self._in_place.write(start, end - start, payload)
        if error and len(run) > 1:  # None must fail for the sake of a neighbour's rows.
            for segment in run:
                await self._place_run(entries, refused, [segment])
            return
        if error:
            self._refuse(last, error, refused)
            # A write that stays, safe in its copies, makes those beneath it needless.
            entries = entries[: entries.index(last)] if last.is_pending else []
        for entry in entries:
            if entry.is_pending and entry.discard(start, end):
                self.on_placed.emit(entry)

    def _refuse(self, entry: Entry, error: int, refused: list[Entry]) -> None:
        if entry.is_pending:
            refused.append(entry)
            self.on_refused.emit(entry, error)


def _number_of(stripe: Stripe) -> int:
    return stripe.number


def _adjoining(segments: list[Segment]) -> list[list[Segment]]:
    runs: list[list[Segment]] = []
    for segment in segments:
        if runs and runs[-1][-1][1] == segment[0]:
            runs[-1].append(segment)
        else:
            runs.append([segment])
    return runs
