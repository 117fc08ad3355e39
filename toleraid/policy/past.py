"""What a drive has always taken, so that one that is slow by design can be told from one that limps."""

from collections.abc import Sequence
from math import inf
from typing import Final

from .typical import SIZE_CLASSES, size_class

_GAIN: Final = 1 / 32
_SEEK_SECONDS: Final = 0.015
"""A disk may take this long, however quickly its cache has served it so far."""
_MOST_SECONDS: Final = 0.25
"""No drive is designed to take longer."""


class Past:
    """The mean time of one drive's operations of each size, from those that had the drive to themselves."""

    __slots__ = ("kin", "_least_seconds", "_enough", "_seconds", "_counts")

    def __init__(self, spins: bool, enough: int) -> None:
        self.kin: Sequence[Past] = (self,)
        """Of every member of its family."""
        self._least_seconds = _SEEK_SECONDS if spins else 0.0
        self._enough = enough
        """Operations of a size that are taken on trust."""
        self._seconds = [0.0] * SIZE_CLASSES
        self._counts = [0] * SIZE_CLASSES

    def designed_seconds(self, length: int) -> float:
        """Its own past, unless another of its family has done better."""
        index = size_class(length)
        best = min([past._known_seconds(index) for past in self.kin])
        return max(self._least_seconds, min(_MOST_SECONDS, best))

    def learn(self, length: int, seconds: float, threshold: float) -> None:
        """A limp must not become its past, so it learns nothing from what took `threshold` times too long."""
        index = size_class(length)
        if seconds <= threshold * max(self._least_seconds, min(_MOST_SECONDS, self._known_seconds(index))):
            self._counts[index] += 1
            self._seconds[index] += (seconds - self._seconds[index]) * max(_GAIN, 1 / self._counts[index])

    def _known_seconds(self, index: int) -> float:
        """A size not known yet takes no longer than a larger one, or than its length in smaller ones."""
        if self._counts[index] >= self._enough:
            return self._seconds[index]
        least = inf
        for other in range(SIZE_CLASSES):
            if self._counts[other] >= self._enough:
                least = min(least, self._seconds[other] * (1 << max(0, index - other)))
        return least
