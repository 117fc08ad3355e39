"""What an operation of some size usually takes, pooled over all members."""

from typing import Final

_SIZE_CLASSES: Final = 19  # 4 KiB to 1 GiB, by powers of two.
_WINDOW: Final = 64
_REFRESH_EVERY: Final = 16
_UNMEASURED_SECONDS: Final = 0.025


class SizeClass:
    __slots__ = ("median_seconds", "median_ahead", "seconds", "ahead")

    def __init__(self) -> None:
        self.median_seconds = _UNMEASURED_SECONDS
        self.median_ahead = 0
        """Operations that one finds before it on its member."""
        self.seconds: list[float] = []
        self.ahead: list[int] = []


class Typical:
    """A slow member completes few operations, so it hardly moves these medians."""

    def __init__(self) -> None:
        self._classes = [SizeClass() for _ in range(_SIZE_CLASSES)]

    def of(self, length: int) -> SizeClass:
        return self._classes[((length - 1) >> 12).bit_length()]

    def record(self, length: int, ahead: int, seconds: float) -> None:
        index = (length - 1 >> 12).bit_length()
        size = self._classes[index]
        size.seconds.append(seconds)
        size.ahead.append(ahead)
        count = len(size.seconds)
        if count < _REFRESH_EVERY or not count % _REFRESH_EVERY:
            del size.seconds[:-_WINDOW], size.ahead[:-_WINDOW]
            middle = (len(size.seconds) - 1) // 2
            size.median_seconds = sorted(size.seconds)[middle]
            size.median_ahead = sorted(size.ahead)[middle]
            self._lend(index)

    def _lend(self, measured: int) -> None:
        """Sizes not seen yet borrow a generous estimate from this one."""
        seconds = self._classes[measured].median_seconds
        ceiling = max(2 * seconds, _UNMEASURED_SECONDS)
        for index, size in enumerate(self._classes):
            if index > measured:
                seconds *= 2
            if not size.seconds:
                size.median_seconds = min(seconds, ceiling)
