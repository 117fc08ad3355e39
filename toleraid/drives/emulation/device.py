"""A layer that makes a real drive slow on purpose."""

import errno
from collections import deque
from dataclasses import dataclass
from functools import partial
from random import Random
from typing import Literal

from ..device import SECTOR_BYTES, Completion, Device, Kind, Layer, Op
from ..loop import Loop
from .mechanics import Mechanics, failing_sectors
from .slowdowns import Episodes, rare_slowdown

Pattern = Literal["steady", "rare", "periodic"]

_JITTER = 0.25
_POISON = b"\xde\xad" * (SECTOR_BYTES // 2)
_MISSES_REMEMBERED = 64


@dataclass(frozen=True)
class Behaviour:
    """The default adds nothing."""

    latency_seconds: float = 0.0
    """Added to every operation, give or take a quarter."""
    bytes_per_second: int = 0
    """Adds the time to transfer each operation at this rate. 0 adds none."""
    rpm: int = 0
    """Adds a hard disk's seek, rotation and transfer. It serves one operation at a time, nearest first."""
    seek_seconds: float = 0.0085
    """That disk's mean seek."""
    slowdown: float = 1.0
    """Multiplies all those."""
    pattern: Pattern = "steady"
    """Multiplies them again: `rare` by a draw for each operation, `periodic` for reads in episodes."""
    stall_chance: float = 0.0
    stall_seconds: float = 0.0
    sector_failure: float = 0.0
    """The chance that a sector cannot be read at the first pass."""
    correlation: float = 1.0
    """Multiplies that chance for the sector after a failure."""
    retry_seconds: float = 0.025
    """Added once to a read with any such sectors."""
    fast_fail: bool = False
    """A read may ask to miss those sectors instead."""
    width: int = 64
    """How many operations are served at a time."""
    hung: bool = False
    """Holds every operation until this is turned off."""


class EmulatedDevice(Layer):
    """Delays first and transfers afterwards, so a late operation really does land late."""

    def __init__(self, loop: Loop, inner: Device, behaviour: Behaviour, rng: Random) -> None:
        super().__init__(inner)
        self._loop = loop
        self._rng = rng
        self._waiting: deque[tuple[Op, Completion]] = deque()
        self._in_service = 0
        self._mechanics: Mechanics | None = None
        self._episodes: Episodes | None = None
        self._missed_lately: deque[int] = deque(maxlen=_MISSES_REMEMBERED)
        self.behave(behaviour)

    @property
    def can_fail_fast(self) -> bool:
        return self._behaviour.fast_fail or self._inner.can_fail_fast

    def behave(self, behaviour: Behaviour) -> None:
        self._behaviour = behaviour
        if not behaviour.rpm:
            self._mechanics = None
        elif not self._mechanics:
            self._mechanics = Mechanics(self.size_bytes, self._rng)
        if behaviour.pattern != "periodic":
            self._episodes = None
        elif not self._episodes:
            # With a generator of their own, the episodes do not depend on the load.
            self._episodes = Episodes(self._loop.now, Random(self._rng.random()))
        self._serve()

    def start(self, op: Op, completed: Completion) -> None:
        self._waiting.append((op, completed))
        self._serve()

    def _serve(self) -> None:
        behaviour, waiting = self._behaviour, self._waiting
        width = 1 if self._mechanics else behaviour.width
        while waiting and self._in_service < width and not behaviour.hung:
            index, seconds = 0, 0.0
            if self._mechanics:
                index, seconds = self._mechanics.serve_nearest(
                    [op for op, _ in waiting], self._loop.now, behaviour.rpm, behaviour.seek_seconds
                )
            op, completed = waiting[index]
            del waiting[index]
            seconds = self._delay(op, seconds)
            if behaviour.sector_failure and op.kind is Kind.READ and (failing := self._failing(op)):
                if op.fast_fail and behaviour.fast_fail:
                    completed = partial(self._miss, failing, completed)
                else:
                    seconds += behaviour.retry_seconds
            if seconds:
                self._in_service += 1
                self._loop.call_later(seconds, partial(self._release, op, completed))
            else:
                self._inner.start(op, completed)

    def _delay(self, op: Op, seconds: float) -> float:
        behaviour, rng = self._behaviour, self._rng
        seconds += behaviour.latency_seconds * rng.uniform(1 - _JITTER, 1 + _JITTER)
        if behaviour.bytes_per_second and op.buffers:
            seconds += op.length / behaviour.bytes_per_second
        seconds *= behaviour.slowdown
        if behaviour.pattern == "rare":
            seconds *= rare_slowdown(rng)
        elif self._episodes and op.kind is Kind.READ:
            seconds *= self._episodes.slowdown(self._loop.now)
        if rng.random() < behaviour.stall_chance:
            seconds += behaviour.stall_seconds
        return seconds

    def _failing(self, op: Op) -> int:
        """Failures pass, except that reading a missed sector again with retries on does take a retry."""
        behaviour, sectors = self._behaviour, op.length // SECTOR_BYTES
        failing = failing_sectors(self._rng, sectors, behaviour.sector_failure, behaviour.correlation)
        if not op.fast_fail:
            for offset in [at for at in self._missed_lately if op.offset <= at < op.offset + op.length]:
                self._missed_lately.remove(offset)
                failing |= 1 << (offset - op.offset) // SECTOR_BYTES
        return failing

    def _miss(self, failing: int, completed: Completion, op: Op, error: int) -> None:
        if not error:
            op.missed, error = failing, errno.ETIME
            for sector in range(failing.bit_length()):
                if failing >> sector & 1:
                    op.buffers[0][sector * SECTOR_BYTES : (sector + 1) * SECTOR_BYTES] = _POISON
                    self._missed_lately.append(op.offset + sector * SECTOR_BYTES)
        completed(op, error)

    def _release(self, op: Op, completed: Completion) -> None:
        self._in_service -= 1
        self._inner.start(op, completed)
        self._serve()
