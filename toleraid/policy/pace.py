"""How one member's reads compare with those of its peers."""

from math import inf
from typing import Final

from .past import Past

SILENT_SECONDS: Final = 0.5
"""A drive that holds work and ends none for this long has stalled."""
STANDBY_SECONDS: Final = 5.0
"""The least idle time after which a disk can be set to stop."""
SPIN_UP_SECONDS: Final = 16.0
"""A disk takes up to 15 s to start again."""
_BACKLOG_SECONDS: Final = 2.0
_LONGEST_WINDOW: Final = 63
_MEMORY_SECONDS: Final = 10.0


class Pace:
    __slots__ = (
        *("slowness", "suspect", "reading", "probing", "abandoned", "past"),
        *("heard_at", "woke_at", "awake_at"),
        *("in_question", "_at_fault", "_against", "_last_fault", "_quiet_from", "_quiet_until"),
        *("_ratios", "_turn", "_streak", "_last_late", "_last_end"),
    )

    def __init__(self) -> None:
        self.slowness = 1.0
        """Its reads take this many times as long as a typical member's would, behind the same queue."""
        self.suspect = False
        """It has been late for a while. Whether that is a fault is for `limps` to say."""
        self.reading = 0
        """Hedged reads that it has been asked for, and has not ended."""
        self.probing = False
        self.abandoned = 0
        """Reads it still holds that nobody waits for."""
        self.past: Past | None = None
        """Of its reads, if the members are of several families."""
        self.heard_at = -inf
        """When it last ended a read, a write or a flush."""
        self.woke_at = -inf
        """When its last stall ended."""
        self.awake_at = -inf
        """When it should have worked off what queued up while it left standby."""
        self.in_question = False
        """Only then need a timely read be weighed."""
        self._at_fault = False
        self._against = 0
        """Reads in a row that speak against `_at_fault`."""
        self._last_fault = self._quiet_from = self._quiet_until = -inf
        self._ratios = [1.0]
        self._turn = 0
        self._streak = 0
        """Reads in a row that speak against `suspect`."""
        self._last_late = self._last_end = -inf

    @property
    def limps(self) -> bool:
        """It is slow by its own fault. This is what the operator is told."""
        return self._at_fault and (self.suspect or self.past is not None)

    def heard(self, issued_at: float, now: float) -> bool:
        """An operation has ended. False if it waited for a disk to start, and so says nothing of its pace."""
        if now - self.heard_at > SILENT_SECONDS:
            self._quiet_from, self._quiet_until = self.heard_at, now
        self.heard_at = now
        # The first to end after a stall may be one that was only just issued.
        if self._quiet_until - issued_at > SILENT_SECONDS:
            self.woke_at = self._quiet_until
            if issued_at - self._quiet_from > STANDBY_SECONDS:
                self.awake_at = self.woke_at + _BACKLOG_SECONDS
        return now >= self.awake_at

    def weigh(self, at_fault: bool, clears: bool, issued_at: float, now: float, repeats: int) -> None:
        """A read that is not `at_fault` may have been excused by its queue, and then `clears` nobody.

        Reads that were in the drive together count once.
        """
        if at_fault == self._at_fault:
            self._against = 0
        elif clears or (at_fault and issued_at >= self._last_fault):
            self._against += 1
            if at_fault:
                self._last_fault = now
            if self._against >= repeats:
                self._at_fault, self._against = at_fault, 0
        self.in_question = self._at_fault or self._against > 0

    def is_outdated(self, now: float) -> bool:
        return not self.reading and now - self._last_end > _MEMORY_SECONDS

    def observe(
        self, ratio: float, late: bool, issued_at: float, now: float, repeats: int, together: float
    ) -> bool:
        """A read took `ratio` times the typical. True if that many in a row now contradict `suspect`.

        Reads that sat through the same stall count once. After a short one they end `together`.
        """
        if late:
            if issued_at < self._last_late and (
                now - self._last_late <= together or issued_at < self.woke_at < now
            ):
                return False
            self._last_late = now
        elif issued_at - self._last_end > _MEMORY_SECONDS:
            self._forget()
        self._last_end = now
        # The median of a window this long follows `repeats` reads in a row, and ignores a stall.
        window, ratios = min(2 * repeats - 1, _LONGEST_WINDOW), self._ratios
        if len(ratios) != window:
            self._ratios = ratios = [self.slowness] * window
        self._turn = (self._turn + 1) % window
        ratios[self._turn] = ratio
        self.slowness = sorted(ratios)[window // 2]
        self._streak = self._streak + 1 if late != self.suspect else 0
        return self._streak >= repeats

    def judge(self, suspect: bool) -> None:
        self.suspect, self._streak = suspect, 0

    def acquit(self) -> None:
        """It has shown in another way that it is quick again."""
        self._forget()
        self.judge(False)
        self._at_fault, self._against = False, 0

    def _forget(self) -> None:
        self.slowness, self._ratios = 1.0, [1.0]
