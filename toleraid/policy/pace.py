"""How one member's reads compare with those of its peers."""

from math import inf
from typing import Final

_LONGEST_WINDOW: Final = 63
_MEMORY_SECONDS: Final = 10.0


class Pace:
    __slots__ = (
        *("slowness", "suspect", "reading", "probing", "abandoned"),
        *("_ratios", "_turn", "_streak", "_last_late", "_last_end"),
    )

    def __init__(self) -> None:
        self.slowness = 1.0
        """Its reads take this many times as long as a typical member's would, behind the same queue."""
        self.suspect = False
        """It has been late for a while. This is what the operator is told."""
        self.reading = 0
        """Hedged reads that it has been asked for, and has not ended."""
        self.probing = False
        self.abandoned = 0
        """Reads it still holds that nobody waits for."""
        self._ratios = [1.0]
        self._turn = 0
        self._streak = 0
        """Reads in a row that speak against `suspect`."""
        self._last_late = self._last_end = -inf

    def is_outdated(self, now: float) -> bool:
        return not self.reading and now - self._last_end > _MEMORY_SECONDS

    def observe(
        self, ratio: float, late: bool, issued_at: float, now: float, repeats: int, together: float
    ) -> bool:
        """A read took `ratio` times the typical. True if that many in a row now contradict `suspect`.

        Reads that sat through the same stall count once. They end within `together` seconds of each other.
        """
        if late:
            if issued_at < self._last_late and now - self._last_late <= together:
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

    def _forget(self) -> None:
        self.slowness, self._ratios = 1.0, [1.0]
