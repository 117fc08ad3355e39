"""The decisions of one hedged read: whom to ask, when a member is late, and whom to ask next.

The engine carries them out, and reports what happens. A member is known here by its slot and its `Pace`.
"""

from collections.abc import Sequence
from math import fsum, inf
from typing import Final

from .hedging import Hedging
from .pace import Pace

_ROUNDING_SECONDS: Final = 1e-7  # Or a timer could fire for ever without time moving.
_CLEARLY: Final = 1.25
"""Estimates that differ by less are alike."""
_FIRST_LOOK_SECONDS: Final = 0.25
"""However long a read is expected to take, its member may hang meanwhile."""
_UNKNOWN: Final = Pace()


class Attempt:
    """One member's share of the read."""

    __slots__ = ("pace", "slot", "length", "ahead", "issued_at", "allowed", "pending", "late", "probe")

    def __init__(self, pace: Pace, slot: int, length: int, ahead: int, now: float, allowed: float) -> None:
        self.pace = pace
        self.slot = slot
        self.length = length
        self.ahead = ahead
        self.issued_at = now
        self.allowed = allowed
        self.pending = True
        self.late = self.probe = False


class Candidate:
    """A member that could be asked for its shard of all the rows."""

    __slots__ = ("slot", "wanted", "seconds", "limping")

    def __init__(self, slot: int, wanted: bool, seconds: float, limping: bool) -> None:
        self.slot = slot
        self.wanted = wanted
        self.seconds = seconds
        """After which it is expected to answer."""
        self.limping = limping
        """It would be late even with no queue."""


class ReadPlan:
    __slots__ = ("finished", "avoided", "_hedging", "_attempts", "_finished_at", "_cost", "_lost_to_load")

    def __init__(self, hedging: Hedging) -> None:
        self.finished = False
        self.avoided: Sequence[int] = ()
        """The wanted slots that it goes around from the start."""
        self._hedging = hedging
        self._attempts: list[Attempt] = []
        self._finished_at = self._cost = 0.0
        self._lost_to_load = False

    # What to do.

    def begin(self) -> bool:
        """Whether to read other shards from the start."""
        self._hedging.waste.earn()
        return self._hedging.extra_at_once > 0

    def looks_late(self, pace: Pace, length: int, ahead: int, silent_seconds: float) -> bool:
        """Only then is it worth asking `route`."""
        hedging = self._hedging
        return hedging.routes and (
            hedging.expected_seconds(pace, length, ahead, silent_seconds) > hedging.late_seconds(length)
        )

    def candidate(
        self, slot: int, wanted: bool, pace: Pace, length: int, ahead: int, silent_seconds: float, now: float
    ) -> Candidate:
        if not wanted and pace.is_outdated(now):
            pace = _UNKNOWN  # Only wanted members are probed, so a dedicated parity drive might never be.
        seconds = self._hedging.expected_seconds(pace, length, ahead, silent_seconds)
        return Candidate(slot, wanted, seconds, self.looks_late(pace, length, 0, silent_seconds))

    def route(self, candidates: Sequence[Candidate], k: int, extra_reads: float) -> None:
        """Goes around wanted members if the k quickest would answer sooner, by more than their price."""
        ranked = sorted(candidates, key=_seconds)
        if not (behind := [candidate for candidate in ranked[k:] if candidate.wanted]):
            return
        last, detour_seconds = behind[-1], ranked[k - 1].seconds
        work_seconds = extra_reads * fsum([candidate.seconds for candidate in ranked[:k]]) / k
        if last.seconds > detour_seconds + work_seconds * self._hedging.price(last.limping):
            self.avoided = [c.slot for c in behind if c.seconds > detour_seconds * _CLEARLY]

    def may_probe(self, pace: Pace, length: int, silent_seconds: float) -> bool:
        """A member that reads go around is still asked for one at a time, to see if it has recovered."""
        return not pace.probing and (not pace.reading or self._hedging.is_stuck(pace, length, silent_seconds))

    def next_deadline(self) -> float:
        due = inf
        if self._hedging.on_deadline and not self.finished:
            for attempt in self._attempts:
                if attempt.pending and not attempt.late:
                    due = min(due, attempt.issued_at + attempt.allowed)
        return due

    def overdue(self, now: float) -> list[Attempt]:
        waiting = [attempt for attempt in self._attempts if attempt.pending and not attempt.late]
        return [a for a in waiting if a.issued_at + a.allowed <= now + _ROUNDING_SECONDS]

    def is_time_to_hedge(
        self, overdue: Sequence[Attempt], candidates: Sequence[Candidate], lacking: int, now: float
    ) -> bool:
        """Whether `lacking` more shards would come sooner than these, which may take as long again.

        If not, their deadlines are put off. So it is when more members are late than could stand in: load.
        """
        waited, patience = now - min([attempt.issued_at for attempt in overdue]), 0.0
        if len(candidates) < lacking:
            patience = inf if not candidates else waited * _CLEARLY
        elif lacking > 0:
            seconds = sorted([candidate.seconds for candidate in candidates])[:lacking]
            patience = seconds[-1] + fsum(seconds) * self._hedging.price_when_late()
        for attempt in overdue:
            if waited < patience:  # The queues will have changed by then, so look again before.
                attempt.allowed = max(min(patience, 2 * waited), waited * _CLEARLY, 10 * _ROUNDING_SECONDS)
            else:
                attempt.late = True
        return waited >= patience

    def slow_slots(self) -> set[int]:
        """Those that have been asked, and are not expected soon."""
        return {a.slot for a in self._attempts if a.pending and (a.late or a.slot in self.avoided)}

    def choose(self, candidates: Sequence[Candidate], lacking: int) -> list[int]:
        """The slots to ask, for so many more shards. Any beyond that number are spares."""
        hedging, shunned = self._hedging, self.slow_slots().union(self.avoided)
        ranks = sorted([(c.slot in shunned, not c.wanted, c.seconds, c.slot, c.limping) for c in candidates])
        count = max(0, lacking + hedging.extra_at_once)
        spares = ranks[count : count + hedging.spares_for(count)] if shunned else []
        sound_spares = [slot for is_shunned, _, _, slot, limping in spares if not (is_shunned or limping)]
        return [slot for _, _, _, slot, _ in ranks[:count]] + sound_spares

    # What happened.

    def asking(self, pace: Pace, slot: int, length: int, ahead: int, now: float) -> Attempt:
        hedging = self._hedging
        if hedging.routes:  # We have chosen it, knowing how slow it is.
            allowed = hedging.allowed_seconds(length, ahead) * max(1.0, pace.slowness)
            allowed = min(allowed, max(_FIRST_LOOK_SECONDS, hedging.late_seconds(length)))
        else:  # A queue that it has by being late excuses nothing.
            allowed = hedging.allowed_seconds(length, 0 if pace.suspect else ahead - pace.abandoned)
        attempt = Attempt(pace, slot, length, ahead, now, allowed)
        pace.reading += 1
        self._attempts.append(attempt)
        return attempt

    def probe_with(self, attempt: Attempt) -> None:
        attempt.probe = attempt.late = attempt.pace.probing = True

    def ended(self, attempt: Attempt, shows_its_pace: bool, now: float) -> None:
        """Also after the read has finished."""
        self._let_go(attempt)
        if shows_its_pace:
            self._hedging.record(attempt.pace, attempt.length, attempt.ahead, attempt.issued_at, now)
        if self.finished:
            attempt.pace.abandoned -= 1
            if attempt.late:
                self._settle(now - self._finished_at >= self._hedging.usual_seconds(attempt.length))

    def finish(self, now: float) -> None:
        self.finished, self._finished_at = True, now

    def removed(self, attempt: Attempt, silent_seconds: float) -> None:
        """From its member's queue, before the drive had it."""
        self._let_go(attempt)
        limping = attempt.pace.suspect or self._hedging.is_stuck(attempt.pace, attempt.length, silent_seconds)
        self._lost_to_load |= attempt.late and not limping

    def abandon_the_rest(self, hedge_cost: float) -> None:
        """`hedge_cost` is the bytes that a hedge read, over those that were wanted."""
        for attempt in self._attempts:
            attempt.pace.abandoned += attempt.pending
        if any(attempt.late for attempt in self._attempts):
            self._cost = hedge_cost
        if self._lost_to_load:
            self._settle(False)

    def won_directly(self) -> None:
        """The wanted shards came first, so any hedge was wasted."""
        if self._cost:
            self._settle(False)

    def _let_go(self, attempt: Attempt) -> None:
        attempt.pending = False
        attempt.pace.reading -= 1
        if attempt.probe:
            attempt.pace.probing = False

    def _settle(self, paid_off: bool) -> None:
        self._hedging.waste.settle(self._cost, paid_off)
        self._cost = 0.0


def _seconds(candidate: Candidate) -> float:
    return candidate.seconds
