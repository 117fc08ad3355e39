"""What an operation of some size usually takes, pooled over all members."""

from typing import Final

SIZE_CLASSES: Final = 19  # 4 KiB to 1 GiB, by powers of two.
_WINDOW: Final = 64
_REFRESH_EVERY: Final = 16
_UNMEASURED_SECONDS: Final = 0.025


def size_class(length: int) -> int:
    return ((length - 1) >> 12).bit_length()


class SizeClass:
    __slots__ = ("median_seconds", "median_ahead", "least_seconds", "crowding", "seconds", "ahead")

    def __init__(self) -> None:
        self.median_seconds = _UNMEASURED_SECONDS
        self.median_ahead = 0
        """Operations that one finds before it on its member."""
        self.least_seconds = 0.0
        self.crowding = 0.5
        """What each operation ahead adds: 0 on drives that serve them all at once, 1 if they take turns."""
        self.seconds: list[float] = []
        self.ahead: list[int] = []

    def seconds_behind(self, ahead: int) -> float:
        """A straight line through the medians, and level where it would be quicker than any we have seen."""
        more = self.crowding * (ahead - self.median_ahead) / (self.median_ahead + 1)
        return max(self.least_seconds, self.median_seconds * (1 + more))

    def refresh(self) -> None:
        del self.seconds[:-_WINDOW], self.ahead[:-_WINDOW]
        seconds, ahead, middle = sorted(self.seconds), sorted(self.ahead), (len(self.seconds) - 1) // 2
        self.least_seconds, self.median_seconds = seconds[0], seconds[middle]
        self.median_ahead = usual = ahead[middle]
        # The slope comes from those that found a longer queue than usual, and weighs as much as they do.
        if ahead[-1] > usual and self.median_seconds:
            slopes = sorted(
                [
                    (self.seconds[at] / self.median_seconds - 1) / (n - usual)
                    for at, n in enumerate(self.ahead)
                    if n > usual
                ]
            )
            crowding = min(1.0, max(0.0, slopes[len(slopes) // 2] * (usual + 1)))
            self.crowding += (crowding - self.crowding) * len(slopes) / _WINDOW


class Typical:
    """A slow member completes few operations, so it hardly moves these medians."""

    def __init__(self) -> None:
        self._classes = [SizeClass() for _ in range(SIZE_CLASSES)]
        self._last_length, self._last = 1, self._classes[0]

    def of(self, length: int) -> SizeClass:
        if length != self._last_length:  # A read asks many times, and most are of one size.
            self._last_length, self._last = length, self._classes[size_class(length)]
        return self._last

    def record(self, length: int, ahead: int, seconds: float) -> None:
        size = self.of(length)
        size.seconds.append(seconds)
        size.ahead.append(ahead)
        count = len(size.seconds)
        if count < _REFRESH_EVERY or not count % _REFRESH_EVERY:
            size.refresh()
            self._lend(self._classes.index(size))

    def _lend(self, measured: int) -> None:
        """Sizes not seen yet borrow a generous estimate from this one."""
        seconds = self._classes[measured].median_seconds
        ceiling = max(2 * seconds, _UNMEASURED_SECONDS)
        for index, size in enumerate(self._classes):
            if index > measured:
                seconds *= 2
            if not size.seconds:
                size.median_seconds = min(seconds, ceiling)
