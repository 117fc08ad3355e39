"""How much of one drive's time background work has had, and whether it is owed more."""

from math import inf
from typing import Final

LEAST_FRACTION: Final = 0.05
_MOST_DEBT_SECONDS: Final = 0.1
"""Idle time that the background has used counts against its share, but only this much of it."""
_OVERDUE_SECONDS: Final = 0.05
_GAIN: Final = 1 / 16
_MOST_RISE: Final = 1.05
_CLIENTS_A_STEP: Final = 2.0


class Share:
    """Credit is earned while the drive has background work, and is spent as that is served."""

    def __init__(self) -> None:
        self.fraction = LEAST_FRACTION
        """Of the drive's time, however busy clients keep it."""
        self.served_seconds = 0.0
        self._wanted_seconds = 0.0
        self._credit = 0.0
        self._wanted_since: float | None = None
        self._per_byte = 0.0
        """The seconds that background work takes at its best, with the drive to itself."""
        self._client_seconds = 0.0

    @property
    def step_bytes(self) -> float:
        """Enough to pay for the seek that a client costs it, and no more, since the next one waits for it."""
        if self.comes_first or not self._per_byte:
            return inf
        return _CLIENTS_A_STEP * self._client_seconds / self._per_byte

    @property
    def comes_first(self) -> bool:
        """Only the operator's least rate asks for more than half."""
        return self.fraction > 0.5

    def served_client(self, seconds: float) -> None:
        self._client_seconds += _GAIN * (seconds - self._client_seconds) if self._client_seconds else seconds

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
            self._per_byte = min(seconds / length, _MOST_RISE * self._per_byte or inf)
        elif length:
            seconds = max(seconds, self._per_byte * length)
        self.served_seconds += seconds
        self._credit = max(-_MOST_DEBT_SECONDS, self._credit - seconds)

    def _earn(self, now: float) -> None:
        if self._wanted_since is not None:
            seconds, self._wanted_since = now - self._wanted_since, now
            self._wanted_seconds += seconds
            self._credit = min(2 * _OVERDUE_SECONDS, self._credit + seconds * self.fraction)
