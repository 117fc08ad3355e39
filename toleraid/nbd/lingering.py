"""Waiting awake for the rest of a write.

A client stops in the middle of a large payload each time its send buffer is full, and goes on as soon as it
is woken. Asking the socket again costs far less than a turn of the loop for each of those gaps.
"""

from typing import Final

from toleraid.drives import Polling

_TURNS_OFF_AFTER_A_MISS: Final = 16


class Lingering:
    """The gaps of one turn share the time of one poll, so a trickle holds up nobody for longer.

    Times are those of `time.monotonic`, since the loop's clock does not move within a turn.
    """

    def __init__(self, polling: Polling) -> None:
        self._polling = polling
        self._seconds_left = 0.0
        self._turns_off = 0
        self._has_paid = False
        self.in_gap = False
        self._gap_began = 0.0

    def begin_turn(self, now: float) -> None:
        self._seconds_left = 0.0 if self._turns_off or self._polling.is_paused(now) else self._polling.seconds
        self._turns_off = max(self._turns_off - 1, 0)
        self._has_paid = self.in_gap = False

    def goes_on(self, now: float) -> bool:
        """The socket is empty: whether to ask it again."""
        if not self._seconds_left:
            return False
        if not self.in_gap:
            self.in_gap, self._gap_began = True, now
        if now - self._gap_began < self._seconds_left:
            return True
        self._polling.polled(self._gap_began, now)
        if not self._has_paid:
            self._turns_off = _TURNS_OFF_AFTER_A_MISS
        return False

    def end_gap(self, now: float) -> None:
        """The socket had more."""
        self._seconds_left = max(self._seconds_left - (now - self._gap_began), 0.0)
        self._has_paid, self.in_gap = True, False
