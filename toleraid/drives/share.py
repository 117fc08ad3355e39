"""How much of one drive's time background work has had, and whether it is owed more."""

from typing import Final

LEAST_FRACTION: Final = 0.05
_MOST_DEBT_SECONDS: Final = 0.1
"""Idle time that the background has used counts against its share, but only this much of it."""
_OVERDUE_SECONDS: Final = 0.05
_GAIN: Final = 1 / 8


class Share:
    """Credit is earned while the drive has background work, and is spent as that is served."""

    __slots__ = ("fraction", "_wanted_seconds", "served_seconds", "_credit", "_wanted_since", "_per_byte")

    def __init__(self) -> None:
        self.fraction = LEAST_FRACTION
        """Of the drive's time, however busy clients keep it."""
        self.served_seconds = 0.0
        self._wanted_seconds = 0.0
        self._credit = 0.0
        self._wanted_since: float | None = None
        self._per_byte = 0.0
        """The seconds that background work takes with the drive to itself."""

    def wanted_seconds(self, now: float) -> float:
        """For how long in all the drive has had background work, served or not."""
        self._earn(now)
        return self._wanted_seconds

    def want(self, is_wanted: bool, now: float) -> None:
        self._earn(now)
        self._wanted_since = now if is_wanted else None

    def seconds_to_turn(self, now: float) -> float:
        """0 if it is the background's turn."""
        self._earn(now)
        return max(0.0, -self._credit / self.fraction)

    def is_overdue(self, now: float) -> bool:
        """The drive is passing over the background work that it holds, in favour of clients."""
        self._earn(now)
        return self._credit >= _OVERDUE_SECONDS

    def served(self, seconds: float, length: int, alone: bool, now: float) -> None:
        """`seconds` is since the drive last ended anything: too little, if it does several things at once."""
        self._earn(now)
        if alone and length:
            self._per_byte += _GAIN * (min(seconds / length, 2 * self._per_byte or 1e-9) - self._per_byte)
        elif length:
            seconds = max(seconds, self._per_byte * length)
        self.served_seconds += seconds
        self._credit = max(-_MOST_DEBT_SECONDS, self._credit - seconds)

    def _earn(self, now: float) -> None:
        if self._wanted_since is not None:
            seconds, self._wanted_since = now - self._wanted_since, now
            self._wanted_seconds += seconds
            self._credit = min(2 * _OVERDUE_SECONDS, self._credit + seconds * self.fraction)
