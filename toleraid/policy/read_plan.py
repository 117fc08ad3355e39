"""The decisions of one hedged read: whom to ask, when a member is late, and whom to ask next.

The engine carries them out, and reports what happens. A member is known here by its slot and its `Pace`.
"""

from collections.abc import Sequence
from math import inf
from typing import Final

from .hedging import Hedging, Pace

_PUT_OFF_FACTOR: Final = 3
_ROUNDING_SECONDS: Final = 1e-7  # Or a timer could fire for ever without time moving.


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
    """A member that could be asked for its shard."""

    __slots__ = ("slot", "pace", "outstanding", "wanted")

    def __init__(self, slot: int, pace: Pace, outstanding: int, wanted: bool) -> None:
        self.slot = slot
        self.pace = pace
        self.outstanding = outstanding
        self.wanted = wanted


class ReadPlan:
    __slots__ = ("finished", "_hedging", "_attempts", "_put_off", "_finished_at", "_cost", "_stuck_in_queue")

    def __init__(self, hedging: Hedging) -> None:
        self.finished = False
        self._hedging = hedging
        self._attempts: list[Attempt] = []
        self._put_off = False
        self._finished_at = self._cost = 0.0
        self._stuck_in_queue: Attempt | None = None

    # What to do.

    def begin(self) -> bool:
        """Whether to read other shards from the start."""
        self._hedging.earn()
        return self._hedging.extra_at_once > 0

    def goes_around(self, pace: Pace) -> bool:
        return pace.suspect and self._hedging.around_suspects

    def may_probe(self, pace: Pace) -> bool:
        """A member that reads go around is still asked for one at a time, to see if it has recovered."""
        return not pace.probing

    def next_deadline(self) -> float:
        due = inf
        if self._hedging.on_deadline and not self.finished:
            for attempt in self._attempts:
                if attempt.pending and not attempt.late:
                    due = min(due, attempt.issued_at + attempt.allowed)
        return due

    def is_time_to_hedge(self, now: float) -> bool:
        """At a deadline. While most members are late it is load, and the first deadline is put off."""
        waiting = [attempt for attempt in self._attempts if attempt.pending and not attempt.late]
        overdue = [a for a in waiting if a.issued_at + a.allowed <= now + _ROUNDING_SECONDS]
        for attempt in overdue:
            attempt.pace.behind = True
        if overdue and not self._put_off and self._hedging.most_are_late():
            self._put_off = True
            for attempt in self._attempts:
                attempt.allowed *= _PUT_OFF_FACTOR
            return False
        for attempt in overdue:
            attempt.late = True
            self._hedging.late(attempt.pace, attempt.issued_at, now)
        return bool(overdue)

    def slow_slots(self) -> set[int]:
        """Those that have been asked, and are not expected soon."""
        return {a.slot for a in self._attempts if a.pending and (a.late or a.probe)}

    def choose(self, candidates: Sequence[Candidate], lacking: int) -> list[int] | None:
        """The slots to ask, for so many more shards. None if too few are quick for a detour to help yet."""
        extra, slow = self._hedging.extra_at_once, self.slow_slots()
        needed = max(0, lacking + extra)
        quick = [c for c in candidates if c.slot not in slow and not self.goes_around(c.pace)]
        if len(quick) >= needed:
            return [candidate.slot for candidate in sorted(quick, key=_reluctance)[:needed]]
        if extra or any(attempt.late for attempt in self._attempts):
            return [candidate.slot for candidate in candidates]
        return None

    # What happened.

    def asking(self, pace: Pace, slot: int, length: int, outstanding: int, now: float) -> Attempt:
        ahead = outstanding - pace.abandoned
        attempt = Attempt(pace, slot, length, ahead, now, self._hedging.allowed_seconds(pace, length, ahead))
        self._attempts.append(attempt)
        return attempt

    def probe_with(self, attempt: Attempt) -> None:
        attempt.probe = attempt.pace.probing = True

    def ended(self, attempt: Attempt, succeeded: bool, now: float) -> None:
        """Also after the read has finished."""
        hedging, pace = self._hedging, attempt.pace
        attempt.pending = False
        if attempt.probe:
            pace.probing = False
        if succeeded:
            seconds = now - attempt.issued_at
            hedging.record(attempt.length, attempt.ahead, seconds)
            if seconds > attempt.allowed * hedging.blame_share:
                hedging.late(pace, attempt.issued_at, now)
            elif pace.behind or pace.streak or pace.suspect:
                hedging.on_time(pace)
        if self.finished:
            pace.abandoned -= 1
            if attempt.late or attempt.probe:
                self._settle(attempt, now - self._finished_at)

    def finish(self, now: float) -> None:
        self.finished, self._finished_at = True, now

    def removed(self, attempt: Attempt) -> None:
        """From its member's queue, before the drive had it."""
        attempt.pending = False
        attempt.pace.probing &= not attempt.probe
        if attempt.late and not attempt.pace.suspect:
            self._stuck_in_queue = attempt

    def abandon_the_rest(self, hedge_cost: float) -> None:
        """`hedge_cost` is the bytes that a hedge read, over those that were wanted."""
        for attempt in self._attempts:
            attempt.pace.abandoned += attempt.pending
        if not self._hedging.extra_at_once:
            self._cost = hedge_cost
        if self._stuck_in_queue:
            self._settle(self._stuck_in_queue, 0.0)  # That is load.

    def won_by(self, attempt: Attempt) -> None:
        """The wanted shards came first, so any hedge was wasted."""
        if self._cost:
            self._settle(attempt, 0.0)

    def _settle(self, straggler: Attempt, seconds_saved: float) -> None:
        self._hedging.settle(self._cost, straggler.length, seconds_saved)
        self._cost = 0.0


def _reluctance(candidate: Candidate) -> tuple[bool, bool, int]:
    return not candidate.wanted, candidate.pace.behind, candidate.outstanding
