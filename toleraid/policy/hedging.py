"""Deciding that a read is late, and that a member is slow.

A read is late once it has taken `slowdown_threshold` times the recent median of reads of its
size. Three guards keep load and noise from passing for a slow drive, because a hedge costs up to
k more reads:

- a read that joined a longer queue than usual is allowed more time in proportion;
- while most members are late, nobody is blamed and hedges are put off;
- hedges that gained nothing run up a debt, which stretches every deadline until it is repaid.
"""

from collections.abc import Sequence
from typing import Final

from .settings import Policy, ReadSettings
from .typical import Typical

# Debt is counted in reads: a wasted hedge adds the bytes it read over the bytes that were wanted.
_WASTE_ALLOWED_PER_READ: Final = 0.01
_MOST_CREDIT: Final = 18.0
_DEBT_PER_DOUBLING: Final = 18.0
_MOST_DEBT: Final = 4 * _DEBT_PER_DOUBLING
_REFUND_FOR_A_WIN: Final = 0.25
_MOST_STRETCH_FOR_BLAME: Final = 2.0


class Pace:
    """How one member's reads have been going."""

    __slots__ = ("suspect", "behind", "probing", "abandoned", "streak", "last_strike")

    def __init__(self) -> None:
        self.suspect = False
        self.behind = False
        """Its latest read was late."""
        self.probing = False
        self.abandoned = 0
        """Reads it still holds that nobody waits for."""
        self.streak = 0
        """Reads in a row that speak against `suspect`."""
        self.last_strike = float("-inf")


class Hedging:
    def __init__(self, settings: ReadSettings, parity: int) -> None:
        self.paces: Sequence[Pace] = ()
        """Of the members now serving."""
        self._parity = parity
        self._typical = Typical()
        self._debt = -_MOST_CREDIT
        self._patience = 1.0
        self.blame_share = 1.0
        """Of its allowed time, after which a read that ends counts against its member."""
        self.configure(settings)

    def configure(self, settings: ReadSettings) -> None:
        self.settings = settings
        self.may_assist = settings.policy in (Policy.COST, Policy.ASSISTED)
        self.around_suspects = settings.policy is Policy.ADAPTIVE or self.may_assist
        self.on_deadline = settings.policy is Policy.REACTIVE or self.around_suspects
        self.extra_at_once = (
            min(settings.extra_reads, self._parity) if settings.policy is Policy.PROACTIVE else 0
        )

    def follow(self, paces: Sequence[Pace]) -> None:
        self.paces = paces

    def record(self, length: int, ahead: int, seconds: float) -> None:
        self._typical.record(length, ahead, seconds)

    def typical_seconds(self, length: int) -> float:
        return self._typical.of(length).median_seconds

    def allowed_seconds(self, pace: Pace, length: int, ahead: int) -> float:
        """For a read that finds `ahead` operations before it on its member."""
        size, settings = self._typical.of(length), self.settings
        seconds = size.median_seconds * settings.slowdown_threshold
        if seconds < settings.hedge_floor_seconds:
            seconds = settings.hedge_floor_seconds
        # Drives serve a few at a time, so a queue only counts once it is well past the usual.
        crowding = 0.75 * (ahead + 2) / (size.median_ahead + 2)
        if crowding > 1 and not pace.suspect:
            seconds *= crowding
        return seconds * self._patience

    def on_time(self, pace: Pace) -> None:
        pace.behind = False
        pace.streak = pace.streak + 1 if pace.suspect else 0
        if pace.streak >= self.settings.slowdown_repeats:
            pace.suspect, pace.streak = False, 0

    def late(self, pace: Pace, issued_at: float, now: float) -> None:
        pace.behind = True
        if pace.suspect:
            pace.streak = 0
        # Reads that sat through the same hiccup count once.
        elif issued_at >= pace.last_strike and not self.most_are_late():
            pace.last_strike = now
            pace.streak += 1
            if pace.streak >= self.settings.slowdown_repeats:
                pace.suspect, pace.streak = True, 0

    def most_are_late(self) -> bool:
        return sum(pace.behind for pace in self.paces) > max(self._parity, len(self.paces) // 2)

    def earn(self) -> None:
        """A request was made, and with it a little room for waste."""
        if self._debt > 0:
            self._add_debt(-_WASTE_ALLOWED_PER_READ)
        elif self._debt > -_MOST_CREDIT:
            self._debt -= _WASTE_ALLOWED_PER_READ

    def settle(self, cost: float, length: int, seconds_saved: float) -> None:
        """Judges a hedge that read `cost` times the wanted bytes, now that its straggler has ended."""
        paid_off = seconds_saved >= self.typical_seconds(length)
        self._add_debt(-cost * _REFUND_FOR_A_WIN if paid_off else cost)

    def _add_debt(self, amount: float) -> None:
        self._debt = max(-_MOST_CREDIT, min(_MOST_DEBT, self._debt + amount))
        self._patience = 2 ** max(0.0, self._debt / _DEBT_PER_DOUBLING)
        # However much noise has stretched the deadlines, a limping drive must still be noticed.
        self.blame_share = min(1.0, _MOST_STRETCH_FOR_BLAME / self._patience)
