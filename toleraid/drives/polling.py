"""When to wait awake. Sleeping, and waking with cold caches, takes longer than a fast drive does."""

from typing import Final

_QUICK_TURNS_TO_BEGIN: Final = 16
_QUICK_TURNS_FOR_A_SLOW: Final = 4
_SHORTEST_PAUSE_SECONDS: Final = 0.002
_LONGEST_PAUSE_SECONDS: Final = 1.0
_POLLS_TO_FORGET: Final = 50


class Polling:
    def __init__(self) -> None:
        self.seconds = 0.0
        """How long one poll may last. 0 is never to poll."""
        self._quick_turns = 0
        self._paused_until = 0.0
        self._pause_seconds = 0.0
        self._undisturbed_polls = 0

    def pays(self, now: float) -> bool:
        return self._quick_turns >= _QUICK_TURNS_TO_BEGIN and not self.is_paused(now)

    def is_paused(self, now: float) -> bool:
        return now < self._paused_until

    def turned(self, seconds: float) -> None:
        """Work and wait together. A turn with much work in it hardly feels the cost of a sleep."""
        if seconds < self.seconds:
            self._quick_turns = min(self._quick_turns + 1, 2 * _QUICK_TURNS_TO_BEGIN)
        else:
            self._quick_turns = max(self._quick_turns - _QUICK_TURNS_FOR_A_SLOW, 0)

    def polled(self, began: float, now: float) -> None:
        """A poll that overran lost its core. While that goes on we sleep, which gets it back sooner."""
        if now - began <= 2 * self.seconds:
            self._undisturbed_polls += 1
            return
        again = self._undisturbed_polls < _POLLS_TO_FORGET
        longer = min(4 * self._pause_seconds, _LONGEST_PAUSE_SECONDS) if again else 0.0
        self._pause_seconds = max(longer, _SHORTEST_PAUSE_SECONDS)
        self._paused_until, self._undisturbed_polls = now + self._pause_seconds, 0
