"""The host-side queue of one member.

A drive cannot be told to drop what it has started, so it is given only what it can do soon, and the rest
waits here, where it can still be removed or overtaken.

Background work gets the time that clients leave idle, and among clients a *turn* whenever its `Share` allows.
"""

import errno
from collections import OrderedDict, deque
from collections.abc import Callable, Sequence
from enum import Enum, auto
from functools import partial
from math import inf
from typing import Any, Final, Protocol

from .device import Device, Kind, Op
from .intake import Intake
from .latencies import latencies_by_kind
from .loop import Loop, Timer
from .share import Share


class Priority(Enum):
    URGENT = auto()
    """Metadata, which many requests wait for. There are few, so they skip the queue."""
    FOREGROUND = auto()
    SPECULATIVE = auto()
    """A client's read that may not be needed. It is held back, in its place, where that costs nothing."""
    BULK = auto()
    """Part of a large write. However many of these wait, clients' other operations get every other place."""
    BACKGROUND = auto()
    """Rebuilds, scrubs and the like. No client waits for it."""


_URGENT: Final = Priority.URGENT
_FOREGROUND: Final = Priority.FOREGROUND
_BULK: Final = Priority.BULK
_BACKGROUND: Final = Priority.BACKGROUND
_READ: Final = Kind.READ
_FLUSH: Final = Kind.FLUSH
_DISCARD: Final = Kind.DISCARD
_CLIENTS_GONE_SECONDS: Final = 1.0
_DEPTH_BETWEEN_CLIENTS: Final = 2
"""Enough to keep a disk streaming. One that chooses the nearest serves all of them before a client."""
_BULK_AMONG_OTHERS: Final = 8
"""The drive has its own queue, in which a small request would wait for all of them."""
_TURN: Final = 4
"""Background operations that go together, so that they share a seek."""
_LONGEST_DISCARD_SECONDS: Final = 10.0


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
        self.share = Share()
        self.latencies = latencies_by_kind()
        """The time that operations spent at the drive."""
        self._reads, self._writes, self._flushes = self.latencies.values()
        self._loop = loop
        self._foreground: OrderedDict[SubRequest, None] = OrderedDict()
        self._bulk: deque[SubRequest] = deque()
        self._is_bulk_next = False
        self._bulk_in_flight = 0
        self._background: deque[SubRequest] = deque()
        self._started_at: dict[SubRequest, float] = {}
        self._intake = Intake(device.depth)
        self._needed_waiting = 0
        """The sub-requests in `_foreground` that are not speculative."""
        self._background_in_flight = self._turn_left = 0
        self._turn_timer: Timer | None = None
        self._client_seen_at = self._small_seen_at = self._last_end = -inf
        self._discard: SubRequest | None = None
        self._discard_ended_at = -inf
        self._behind_discard: list[SubRequest] = []
        """Writes to the range that it may yet destroy."""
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

    @property
    def has_clients(self) -> bool:
        """Whether the next is likely soon. That says nothing of how busy the drive is."""
        return self._loop.now - self._client_seen_at < _CLIENTS_GONE_SECONDS

    @property
    def is_discarding(self) -> bool:
        """False also once a discard has taken so long that the drive may be hung."""
        discard = self._discard
        return discard is not None and self._loop.now - self._started_at[discard] < _LONGEST_DISCARD_SECONDS

    def met_a_discard(self, since: float) -> bool:
        """Whether an operation that began then may have waited for one, which is not the drive's fault."""
        return since < self._discard_ended_at or (self._discard is not None and self.is_discarding)

    def longest_wait(self) -> float:
        """Seconds for which the drive has held its oldest operation, since any discard ended."""
        return self.oldest()[0]

    def oldest(self) -> tuple[float, int]:
        """Likewise, with the length of that operation."""
        for request, started_at in self._started_at.items():
            return self._loop.now - max(started_at, self._discard_ended_at), request.length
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
        if request.kind is _DISCARD:
            assert self.outstanding == 1, "a discard must overtake no write"
            self._discard = request
            self._start(request)
        elif self._discard is not None and request.kind is not _READ and request.overlaps(self._discard):
            self._behind_discard.append(request)
        else:
            self._admit(request)

    def _admit(self, request: SubRequest) -> None:
        priority = request.priority
        if priority is _URGENT:
            self._start(request)
        elif priority is _BACKGROUND:
            self._background.append(request)
            self.share.want(True, self._loop.now)
            self._dispatch()
        elif priority is _BULK:
            self._client_seen_at = self._loop.now
            self._bulk.append(request)
            self._dispatch()
        else:
            self._client_seen_at = self._small_seen_at = self._loop.now
            is_first = priority is _FOREGROUND and not self._foreground
            if is_first and len(self._started_at) < self._most_with_clients():
                self._start(request)
            else:
                self._foreground[request] = None
                self._needed_waiting += priority is _FOREGROUND
                self._dispatch()

    def remove(self, request: SubRequest) -> bool:
        """Drops a client's sub-request, unless the drive already has it."""
        if request not in self._foreground:
            return False
        del self._foreground[request]
        request.done = None
        self._needed_waiting -= request.priority is _FOREGROUND
        self.outstanding -= 1
        return True

    def hurry_background(self) -> None:
        """A client has come to wait for the background work that is here now."""
        self._turn_left = len(self._background)
        self._dispatch()

    def hurry(self, request: SubRequest) -> None:
        """Moves a foreground sub-request to the head of the queue, if it is still waiting."""
        if request in self._foreground:
            self._foreground.move_to_end(request, last=False)

    def shut(self) -> None:
        """Fails everything, now and from now on. What the drive holds stays `in_flight` until it ends."""
        self._shut = True
        abandoned = [
            *self._started_at,
            *self._foreground,
            *self._bulk,
            *self._background,
            *self._behind_discard,
        ]
        self._behind_discard.clear()
        self._foreground.clear()
        self._bulk.clear()
        self._background.clear()
        self._needed_waiting = self._turn_left = 0
        self.share.want(False, self._loop.now)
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
        while self._background and self._may_start_background():
            self._turn_left = max(0, self._turn_left - 1)
            self._background_in_flight += 1
            self._start(self._background.popleft())
        while (self._foreground or self._bulk) and len(self._started_at) < self._depth_for_clients():
            if self._bulk and (self._is_bulk_next or not self._foreground) and self._may_start_bulk():
                request, self._is_bulk_next = self._bulk.popleft(), False
                self._bulk_in_flight += 1
            elif self._foreground:
                request, self._is_bulk_next = self._foreground.popitem(last=False)[0], True
                self._needed_waiting -= request.priority is _FOREGROUND
            else:
                break
            self._start(request)
        if self._foreground or self._bulk:
            self._silent_since = min(self._silent_since, self._loop.now)

    def _may_start_bulk(self) -> bool:
        is_alone = self._loop.now - self._small_seen_at > _CLIENTS_GONE_SECONDS
        return is_alone or self._bulk_in_flight < _BULK_AMONG_OTHERS

    def _most_with_clients(self) -> int:
        """A drive that keeps choosing clients over the background's turn is left with less to choose from."""
        if self.share.comes_first or (self._background_in_flight and self.share.is_overdue(self._loop.now)):
            return min(self._intake.most, self._background_in_flight + 1)
        return self._intake.most

    def _depth_for_clients(self) -> int:
        if self._needed_waiting or self._bulk or not self._intake.takes_turns:
            return self._most_with_clients()
        # With half of a long queue, a drive that can reorder after all gets to show it.
        return min(self._most_with_clients(), max(1, self.outstanding // 2))

    def _may_start_background(self) -> bool:
        in_flight = self._background_in_flight
        if in_flight and len(self._started_at) >= self.device.depth:
            return False
        if self._turn_left:
            return True
        if self.outstanding == in_flight + len(self._background):
            return in_flight < (_DEPTH_BETWEEN_CLIENTS if self.has_clients else self._intake.most)
        if in_flight and not self.share.comes_first:
            return False
        if (seconds := self.share.seconds_to_turn(self._loop.now)) < 1e-6:
            self._turn_left = min(_TURN, len(self._background))
        elif self._turn_timer is None:  # The client's operation may be one that never ends.
            self._turn_timer = self._loop.call_later(seconds, self._on_turn_due)
        return self._turn_left > 0

    def _on_turn_due(self) -> None:
        self._turn_timer = None
        self._dispatch()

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
        if request is self._newest:
            self._newest = None
        self._silent_since = inf
        if kind is _DISCARD:
            self._on_discarded()
        else:
            self._measure(request, error, started_at, overtook)
        self._last_end = now
        self.outstanding -= 1
        if request.priority is _BULK:
            self._bulk_in_flight -= 1
        elif request.priority is _BACKGROUND:
            self._background_in_flight -= 1
            self.share.want(self._background_in_flight > 0 or bool(self._background), now)
        if self.outstanding > len(self._started_at):
            self._dispatch()
        if self._closed and not self._started_at:
            self.device.close()
        request.finish(errno.ENODEV if self._shut else error)

    def _measure(self, request: SubRequest, error: int, started_at: float, overtook: bool) -> None:
        now, kind = self._loop.now, request.kind
        latencies = self._reads if kind is _READ else self._flushes if kind is _FLUSH else self._writes
        latencies.record(now - started_at, request.length)
        if self.met_a_discard(started_at):
            return
        if request.had_company:
            self._intake.served_in_company(started_at, now, overtook)
        else:
            self._intake.served_alone(started_at, now)
        if self.watcher:
            self.watcher.served(request, error, started_at, now)
        seconds = now - max(started_at, self._last_end)
        if request.priority is _BACKGROUND:
            alone = self._client_seen_at < started_at and len(self._started_at) < self._background_in_flight
            self.share.served(seconds, request.length * bool(request.buffers), alone, now)
        else:
            self.share.served_client(seconds)

    def _on_discarded(self) -> None:
        self._discard, self._discard_ended_at = None, self._loop.now
        writes, self._behind_discard = self._behind_discard, []
        for write in writes:
            self._admit(write)
