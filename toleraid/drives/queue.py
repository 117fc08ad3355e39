"""The host-side queue of one member.

A drive cannot be told to drop what it has started, so it is given only what it can do soon, and the rest
waits here, where it can still be removed or overtaken.
"""

import errno
from collections import OrderedDict
from collections.abc import Callable, Sequence
from enum import Enum, auto
from functools import partial
from math import inf
from typing import Any, Final, Protocol

from .device import Device, Kind, Op
from .intake import Intake
from .latencies import latencies_by_kind
from .loop import Loop


class Priority(Enum):
    URGENT = auto()
    """Metadata, which many requests wait for. There are few, so they skip the queue."""
    FOREGROUND = auto()
    SPECULATIVE = auto()
    """A client's read that may not be needed. It is held back, in its place, where that costs nothing."""
    BACKGROUND = auto()
    """One at a time while there are clients. That one may always be in flight: it can hold a lock."""


_URGENT: Final = Priority.URGENT
_FOREGROUND: Final = Priority.FOREGROUND
_BACKGROUND: Final = Priority.BACKGROUND
_READ: Final = Kind.READ
_FLUSH: Final = Kind.FLUSH
IDLE_SECONDS: Final = 0.1
"""Without a client, after which background work may fill the drive."""


class SubRequest(Op):
    __slots__ = ("priority", "had_company", "done")

    def __init__(
        self,
        kind: Kind,
        offset: int,
        length: int,
        buffers: Sequence[memoryview],
        priority: Priority,
        done: Callable[[Any, int], None],
    ) -> None:
        super().__init__(kind, offset, length, buffers)
        self.priority = priority
        self.had_company = False
        self.done: Callable[[Any, int], None] | None = done
        """Called once with this sub-request and 0 or an errno, unless it is removed first."""

    def finish(self, error: int) -> None:
        if done := self.done:
            self.done = None
            done(self, error)


class Watcher(Protocol):
    def served(self, op: Op, error: int, started_at: float, now: float) -> None: ...


class MemberQueue:
    def __init__(self, loop: Loop, device: Device) -> None:
        self.device = device
        self.outstanding = 0
        """Waiting here or held by the drive."""
        self.watcher: Watcher | None = None
        self.latencies = latencies_by_kind()
        """The time that operations spent at the drive."""
        self._reads, self._writes, self._flushes = self.latencies.values()
        self._loop = loop
        self._foreground: OrderedDict[SubRequest, None] = OrderedDict()
        self._background: OrderedDict[SubRequest, None] = OrderedDict()
        self._started_at: dict[SubRequest, float] = {}
        self._intake = Intake(device.depth)
        self._needed_waiting = 0
        """Those in `_foreground` that are not speculative."""
        self._background_in_flight = 0
        self._client_seen_at = -inf
        self._newest: SubRequest | None = None
        """The last to be started, until it ends."""
        self._silent_since = inf
        self._shut = self._closed = False

    @property
    def in_flight(self) -> int:
        """What the drive still holds, abandoned or not."""
        return len(self._started_at)

    @property
    def is_shut(self) -> bool:
        return self._shut

    @property
    def is_occupied(self) -> bool:
        """Whether a speculative read would have to wait here."""
        return self.outstanding >= (1 if self._intake.takes_turns else self._intake.most)

    def longest_wait(self) -> float:
        """Seconds for which the drive has held its oldest operation."""
        return self.oldest()[0]

    def oldest(self) -> tuple[float, int]:
        """Likewise, with the length of that operation."""
        for request, started_at in self._started_at.items():
            return self._loop.now - started_at, request.length
        return 0.0, 0

    def oldest_kind(self) -> Kind | None:
        return next((request.kind for request in self._started_at), None)

    def silent_seconds(self) -> float:
        """For how long the drive has owed us a sign of life.

        One stalled operation may hold up nothing but itself, so the clock starts when another is given
        to the drive, or has to wait for it.
        """
        return max(0.0, self._loop.now - self._silent_since)

    def is_waiting(self, request: SubRequest) -> bool:
        return request in self._foreground

    def held_since(self, request: SubRequest) -> float | None:
        return self._started_at.get(request)

    def oldest_in_background(self) -> SubRequest | None:
        return next((request for request in self._started_at if request.priority is _BACKGROUND), None)

    def submit(self, request: SubRequest) -> None:
        if self._shut:
            self._loop.call_soon(partial(request.finish, errno.ENODEV))
            return
        self.outstanding += 1
        priority = request.priority
        if priority is _URGENT:
            self._start(request)
        elif priority is _BACKGROUND:
            self._background[request] = None
            self._dispatch()
        else:
            self._client_seen_at = self._loop.now
            if priority is _FOREGROUND and not self._foreground and len(self._started_at) < self._intake.most:
                self._start(request)
            else:
                self._foreground[request] = None
                self._needed_waiting += priority is _FOREGROUND
                self._dispatch()

    def remove(self, request: SubRequest) -> bool:
        """Drops a sub-request, unless the drive already has it."""
        waiting = self._background if request.priority is _BACKGROUND else self._foreground
        if request not in waiting:
            return False
        del waiting[request]
        request.done = None
        self._needed_waiting -= request.priority is _FOREGROUND
        self.outstanding -= 1
        return True

    def hurry(self, request: SubRequest) -> None:
        """Moves a foreground sub-request to the head of the queue, if it is still waiting."""
        if request in self._foreground:
            self._foreground.move_to_end(request, last=False)

    def shut(self) -> None:
        """Fails everything, now and from now on. What the drive holds stays `in_flight` until it ends."""
        self._shut = True
        abandoned = [*self._started_at, *self._foreground, *self._background]
        self._foreground.clear()
        self._background.clear()
        self._needed_waiting = 0
        self.outstanding = len(self._started_at)

        def fail_all() -> None:
            for request in abandoned:
                request.finish(errno.ENODEV)

        self._loop.call_soon(fail_all)

    def reopen(self) -> bool:
        """Undoes `shut`, unless the drive still holds something that could land on top of a newer write."""
        if not self._started_at and not self._closed:
            self._shut = False
            self.device.forgive()
        return not self._shut

    def close(self) -> None:
        """Shuts for good, and lets go of the drive as soon as it holds nothing."""
        if not self._closed:
            self._closed = True
            self.shut()
            if not self._started_at:
                self.device.close()

    def _dispatch(self) -> None:
        while True:
            held = len(self._started_at)
            if self._foreground and held < self._depth_for_clients():
                request = self._foreground.popitem(last=False)[0]
                self._needed_waiting -= request.priority is _FOREGROUND
            elif self._background and (not self._background_in_flight or held < self._depth_for_background()):
                request = self._background.popitem(last=False)[0]
                self._background_in_flight += 1
            else:
                break
            self._start(request)
        if self._foreground:
            self._silent_since = min(self._silent_since, self._loop.now)

    def _depth_for_clients(self) -> int:
        intake = self._intake
        if self._needed_waiting or not intake.takes_turns:
            return intake.most
        # With half of a long queue, a drive that can reorder after all gets to show it.
        return min(intake.most, max(1, self.outstanding // 2))

    def _depth_for_background(self) -> int:
        """A disk that chooses the nearest would serve a sequential stream for ever, and no client."""
        alone = self.outstanding == self._background_in_flight + len(self._background)
        idle = alone and self._loop.now - self._client_seen_at > IDLE_SECONDS
        return self._intake.most if idle else 0

    def _start(self, request: SubRequest) -> None:
        now = self._loop.now
        if self._newest and self._silent_since > now:
            self._silent_since = now
        request.had_company = bool(self._started_at)
        self._started_at[request], self._newest = now, request
        self.device.start(request, self._completed)

    def _completed(self, request: Op, error: int) -> None:
        assert isinstance(request, SubRequest)
        overtook = request.had_company and request is not next(iter(self._started_at))
        started_at, now, kind = self._started_at.pop(request), self._loop.now, request.kind
        if request.had_company:
            self._intake.served_in_company(started_at, now, overtook)
        else:
            self._intake.served_alone(started_at, now)
        if request is self._newest:
            self._newest = None
        self._silent_since = inf
        if self.watcher:
            self.watcher.served(request, error, started_at, now)
        latencies = self._reads if kind is _READ else self._flushes if kind is _FLUSH else self._writes
        latencies.record(now - started_at, request.length)
        self.outstanding -= 1
        if request.priority is _BACKGROUND:
            self._background_in_flight -= 1
        if self.outstanding > len(self._started_at):
            self._dispatch()
        if self._closed and not self._started_at:
            self.device.close()
        request.finish(errno.ENODEV if self._shut else error)
