"""Deciding that a member keeps writes waiting.

Going on without a member costs redundancy, so the bar is far higher than for a hedged read: it must
have been late without a break for a stretch of time, and then lose a race against its peers.
"""

from collections import defaultdict
from collections.abc import Hashable
from typing import Final

from .past import Past
from .typical import Typical

_FLOOR_SECONDS: Final = 0.001
_WORTH_A_PARITY: Final = 2.0
"""Writes must become this many times quicker."""
_MOST_AHEAD: Final = 3  # A drive may serve all that it holds at once.
_STEP_UP: Final = 1.1
_STEP_DOWN: Final = _STEP_UP ** (-1 / 9)


class WritePace:
    """How one member's writes and flushes have been going."""

    __slots__ = ("pending", "late_seconds", "last_late_end", "last_late_seconds", "high_seconds", "past")

    def __init__(self) -> None:
        self.pending: dict[Hashable, tuple[float, float]] = {}
        """When each began, and how long it is allowed; oldest first."""
        self.late_seconds = 0.0
        """Time spent in late operations since the last timely one."""
        self.last_late_end = float("-inf")
        self.last_late_seconds = 0.0
        self.high_seconds = 0.0
        """About one operation in ten takes longer."""
        self.past: Past | None = None
        """Of its durable writes, if the members are of several families."""


class Race:
    """What one member's time is held against, when all are given the same write."""

    def __init__(self, usual_seconds: float, remaining_seconds: float, designed_seconds: float) -> None:
        self.usual_seconds = usual_seconds
        """In which half of its peers finished."""
        self.remaining_seconds = remaining_seconds
        """Of the slowest peer that writes would still wait for, if this member were set aside."""
        self.designed_seconds = designed_seconds


class WriteLateness:
    def __init__(self, threshold: float, patience_seconds: float) -> None:
        self._typical: defaultdict[Hashable, Typical] = defaultdict(Typical)
        self.configure(threshold, patience_seconds)

    def configure(self, threshold: float, patience_seconds: float) -> None:
        self._threshold = threshold
        self._patience_seconds = patience_seconds

    def typical(self, kind: Hashable) -> Typical:
        return self._typical[kind]

    def began(
        self, pace: WritePace, key: Hashable, kind: Hashable, length: int, ahead: int, now: float
    ) -> None:
        size = self._typical[kind].of(length)
        # A dedicated parity drive is not slow for having been given the longest queue.
        crowding = 2 * (ahead + 2) / (size.median_ahead + 2)
        pace.pending[key] = now, max(_FLOOR_SECONDS, size.median_seconds * max(self._threshold, crowding))

    def ended(
        self, pace: WritePace, key: Hashable, kind: Hashable, length: int, ahead: int, now: float
    ) -> None:
        began, allowed = pace.pending.pop(key)
        self._typical[kind].record(length, ahead, now - began)
        high = pace.high_seconds or now - began
        pace.high_seconds = high * (_STEP_UP if now - began > high else _STEP_DOWN)
        if now - began > allowed:
            pace.late_seconds += now - max(began, pace.last_late_end)
            pace.last_late_end, pace.last_late_seconds = now, now - began
        else:
            pace.late_seconds = 0.0

    def learn(self, past: Past, length: int, seconds: float) -> None:
        past.learn(length, seconds, self._threshold)

    def stuck(self, pace: WritePace, now: float) -> Hashable | None:
        """One operation that has used up our patience by itself."""
        for key, (began, allowed) in pace.pending.items():
            if now - began <= self._patience_seconds:
                break
            if now - began > allowed:
                return key
        return None

    def shares_stall(self, peer: WritePace, peer_holds_seconds: float, began: float, now: float) -> bool:
        """Whether a peer has had a comparable wait since one that `began` on another member."""
        ended = peer.last_late_seconds if peer.last_late_end > began else 0.0
        return max(ended, peer_holds_seconds) * self._threshold > now - began

    def limps(self, pace: WritePace) -> bool:
        return pace.late_seconds >= self._patience_seconds

    def seconds_to_overtake(self, designed_seconds: float, depth: int) -> float:
        """How long a drive may hold one operation. One that is slow by design may first serve all others."""
        return max(self._patience_seconds, self._threshold * designed_seconds * depth)

    def seconds_to_lose(self, race: Race, served: int) -> float:
        """How long a member may take in a race before it is slow. It has `served` other operations first."""
        late = self._threshold * max(race.usual_seconds, race.designed_seconds * (1 + served))
        worth_it = _WORTH_A_PARITY * race.remaining_seconds * (1 + min(served, _MOST_AHEAD))
        return max(_FLOOR_SECONDS, late, worth_it)

    def seconds_to_win(self, race: Race, _served: int) -> float:
        """Stricter, so that a member near a threshold does not come and go."""
        timely = (1 + self._threshold) / 2 * max(race.usual_seconds, race.designed_seconds)
        return max(_FLOOR_SECONDS, timely, (1 + _WORTH_A_PARITY) / 2 * race.remaining_seconds)
