"""A layer that makes a real drive slow on purpose."""

from collections import deque
from dataclasses import dataclass
from functools import partial
from random import Random

from .device import Completion, Device, Op
from .loop import Loop

_JITTER = 0.25


@dataclass(frozen=True)
class Behaviour:
    """The default adds nothing."""

    latency_seconds: float = 0.0
    """Added to every operation, give or take a quarter."""
    bytes_per_second: int = 0
    """Adds the time to transfer each operation at this rate. 0 adds none."""
    slowdown: float = 1.0
    """Multiplies both."""
    stall_chance: float = 0.0
    stall_seconds: float = 0.0
    width: int = 64
    """How many operations are served at a time."""
    hung: bool = False
    """Holds every operation until this is turned off."""


class EmulatedDevice(Device):
    """Delays first and transfers afterwards, so a late operation really does land late."""

    def __init__(self, loop: Loop, inner: Device, behaviour: Behaviour, rng: Random) -> None:
        super().__init__(inner.path, inner.size_bytes, inner.depth, inner.can_unmap)
        self._loop = loop
        self._inner = inner
        self._behaviour = behaviour
        self._rng = rng
        self._waiting: deque[tuple[Op, Completion]] = deque()
        self._in_service = 0

    def behave(self, behaviour: Behaviour) -> None:
        self._behaviour = behaviour
        self._serve()

    def start(self, op: Op, completed: Completion) -> None:
        self._waiting.append((op, completed))
        self._serve()

    def close(self) -> None:
        self._inner.close()

    def _serve(self) -> None:
        behaviour, rng = self._behaviour, self._rng
        while self._waiting and self._in_service < behaviour.width and not behaviour.hung:
            op, completed = self._waiting.popleft()
            seconds = behaviour.latency_seconds * rng.uniform(1 - _JITTER, 1 + _JITTER)
            if behaviour.bytes_per_second and op.buffers:
                seconds += op.length / behaviour.bytes_per_second
            seconds *= behaviour.slowdown
            if rng.random() < behaviour.stall_chance:
                seconds += behaviour.stall_seconds
            if seconds:
                self._in_service += 1
                self._loop.call_later(seconds, partial(self._release, op, completed))
            else:
                self._inner.start(op, completed)

    def _release(self, op: Op, completed: Completion) -> None:
        self._in_service -= 1
        self._inner.start(op, completed)
        self._serve()
