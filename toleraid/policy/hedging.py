"""When a member would answer a read, and what it costs to ask others instead.

One estimate serves every decision:

    expected = the member's slowness x what a typical member takes behind that queue + any undue silence

A detour's price is the delay that its extra reads bring to later ones, so it rises with the load.
"""

from collections.abc import Sequence
from typing import Final

from .pace import Pace
from .past import Past
from .settings import Policy, ReadSettings
from .typical import Typical
from .waste import Waste

_GAIN: Final = 1 / 256
_STALL_FACTOR: Final = 1.5  # Times the threshold: a read that a hedge would have beaten.
_SPARE_AT_RISK: Final = 0.01
_BUSY: Final = 0.3
"""The load of disks that are about 40% busy. Beyond it, a detour's price rises by the queues alone."""
_MOST_PRICE: Final = 1.0
_MOST_PATIENCE_TO_ROUTE: Final = 1.5
_READS_IN_ANY_OPERATION: Final = 4  # What is ahead of a read may be a long write, or a flush.


class Hedging:
    def __init__(self, settings: ReadSettings, parity: int) -> None:
        self.paces: Sequence[Pace] = ()
        """Of the members now serving."""
        self.waste = Waste()
        self._parity = parity
        self._typical = Typical()
        self._load = 0.0
        """How long reads lately waited for others, over how long they took themselves."""
        self._stall_chance = 0.0
        self.configure(settings)

    def configure(self, settings: ReadSettings) -> None:
        self.settings = settings
        self.may_assist = settings.policy in (Policy.COST, Policy.ASSISTED)
        self.routes = settings.policy is Policy.ADAPTIVE or self.may_assist
        self.on_deadline = settings.policy is Policy.REACTIVE or self.routes
        self.extra_at_once = (
            min(settings.extra_reads, self._parity) if settings.policy is Policy.PROACTIVE else 0
        )
        self._threshold = settings.slowdown_threshold
        self._repeats = settings.slowdown_repeats
        self._least_seconds = settings.hedge_floor_seconds / settings.slowdown_threshold

    def follow(self, paces: Sequence[Pace]) -> None:
        self.paces = paces

    # Estimates. `ahead` is the number of operations that a read finds before it on its member.

    def usual_seconds(self, length: int) -> float:
        return max(self._least_seconds, self._typical.of(length).median_seconds)

    def typical_seconds(self, length: int, ahead: int) -> float:
        return max(self._least_seconds, self._typical.of(length).seconds_behind(ahead))

    def expected_seconds(self, pace: Pace, length: int, ahead: int, silent_seconds: float) -> float:
        seconds = pace.slowness * self.typical_seconds(length, ahead)
        # A drive that has been stuck for some time is likely to stay so for as long again.
        return seconds + silent_seconds if self.is_stuck(pace, length, silent_seconds) else seconds

    def is_stuck(self, pace: Pace, length: int, silent_seconds: float) -> bool:
        if silent_seconds <= self._least_seconds:
            return False
        return silent_seconds > self.allowed_seconds(length, 0) * max(1.0, pace.slowness)

    def late_seconds(self, length: int) -> float:
        """However much noise has stretched the deadlines, reads must still go around a limping drive."""
        return (
            self._threshold * min(_MOST_PATIENCE_TO_ROUTE, self.waste.patience) * self.usual_seconds(length)
        )

    def allowed_seconds(self, length: int, ahead: int) -> float:
        """For a typical member. Only a queue that is longer than usual changes it."""
        seconds = max(self.usual_seconds(length), self.typical_seconds(length, ahead))
        return self._threshold * self.waste.patience * seconds

    def price(self, limping: bool) -> float:
        """Of each second that extra reads take. A sound member's long queue is load, which they add to."""
        if limping:
            return min(_BUSY, self._load)
        return min(_MOST_PRICE, _BUSY + self._load / 2)

    def price_when_late(self) -> float:
        """Higher than `price` on a busy array: the drive still has the read, so it is not relieved."""
        return self._load if self.routes else 0.0

    def spares_for(self, reads: int) -> int:
        """Enough that it is unlikely that more of these stall, if the array has time for them."""
        spares, stalls = 0, reads * self._stall_chance
        risk = stalls if self.routes and self._load < _BUSY else 0.0
        while risk > _SPARE_AT_RISK and spares < self._parity:
            spares += 1
            risk *= stalls / (spares + 1)  # Poisson's next term.
        return spares

    def shuns(self, pace: Pace) -> bool:
        """Whether reads go around it as a rule."""
        return self.routes and pace.suspect

    # Evidence.

    def record(self, pace: Pace, length: int, ahead: int, issued_at: float, now: float) -> None:
        if not pace.heard(issued_at, now):
            return
        seconds, typical = now - issued_at, self.typical_seconds(length, ahead)
        alone = self.typical_seconds(length, 0) if ahead else typical
        ratio, waited = seconds / typical if typical else 1.0, typical / alone - 1 if alone else 0.0
        self._load += _GAIN * (max(0.0, waited) - self._load)
        stalled = ratio > _STALL_FACTOR * self._threshold * max(1.0, pace.slowness)
        self._stall_chance += _GAIN * (stalled - self._stall_chance)
        self._typical.record(length, ahead, seconds)
        late = ratio > self._threshold
        if pace.observe(ratio, late, issued_at, now, self._repeats, self._threshold * alone):
            pace.judge(not pace.suspect and self._stands_out(pace))
        if (past := pace.past) is not None:
            departs = self._departs(pace, past, length, ahead, seconds, ratio)
            pace.weigh(departs, not (departs or ahead), issued_at, now, self._repeats)
            if not ahead:
                past.learn(length, seconds, self._threshold)
        elif late or pace.in_question:
            # The queue that we gave it is not its fault, even if it serves one operation at a time.
            at_fault = late and seconds > self._threshold * alone * (ahead + 1)
            pace.weigh(at_fault, not late, issued_at, now, self._repeats)

    def _departs(self, pace: Pace, past: Past, length: int, ahead: int, seconds: float, ratio: float) -> bool:
        """Whether a read took longer than its drive's design explains, while its family was not as late."""
        designed = max(self._least_seconds, past.designed_seconds(length))
        if seconds <= self._threshold * designed * (1 + _READS_IN_ANY_OPERATION * ahead):
            return False
        others = [peer for peer in self.paces if peer is not pace]
        kin = [peer for peer in others if peer.past in past.kin]
        return any(ratio > self._threshold * peer.slowness for peer in kin or others)

    def _stands_out(self, pace: Pace) -> bool:
        """While most members are as late, it is load."""
        alike = sum([peer.slowness * self._threshold > pace.slowness for peer in self.paces])
        return alike <= max(self._parity, len(self.paces) // 2)
