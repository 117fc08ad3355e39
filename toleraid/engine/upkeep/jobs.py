"""Stepping through rows in the background: flat out when the array is idle, gently when it is not."""

from collections import deque
from collections.abc import Awaitable, Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

from toleraid.drives import IDLE_SECONDS, Loop
from toleraid.ondisk import Geometry

from ..basics.reports import Counters, Progress, Work
from ..basics.settings import LiveSettings
from ..basics.tasks import Future, spawn
from ..members.roster import Roster
from ..rows.locks import BUCKET_BYTES
from .lifecycle import Lifecycle

_STEPS_AT_ONCE = 4
_GENTLE_STEP_BYTES = 256 << 10
_REST_PER_SECOND_WORKED = 3.0
_LONGEST_REST_SECONDS = 0.5
_RATE_WINDOW_SECONDS = 10.0


@dataclass
class Job:
    work: Work
    ranges: Iterable[tuple[int, int]]
    left_bytes: int
    """Of rows in use, like all its counts."""
    step: Callable[[int, int], Awaitable[bool]]
    """False means it cannot go on for now."""
    total_bytes: int = 0
    """Of the whole work, if some of it was done before."""
    to_clear: Sequence[bytearray] = ()
    """Region flags, cleared as each region is completed."""
    finish: Callable[[], Awaitable[None]] | None = None
    needless_until: Callable[[int, int], int] = min
    """How far from the start of some rows, up to their end, there is nothing to do."""
    on_done: Callable[[int], None] | None = None
    """Told the end of each step, in order."""
    step_bytes: int = BUCKET_BYTES
    gentle_step_bytes: int = _GENTLE_STEP_BYTES


class JobRunner:
    def __init__(
        self,
        loop: Loop,
        geometry: Geometry,
        settings: LiveSettings,
        counters: Counters,
        roster: Roster,
        lifecycle: Lifecycle,
        job: Job,
        interrupted: Callable[[], bool],
    ) -> None:
        self._loop = loop
        self._geometry = geometry
        self._settings = settings
        self._counters = counters
        self._roster = roster
        self._lifecycle = lifecycle
        self._job = job
        self._interrupted = interrupted
        self._in_flight: deque[tuple[int, int, bool, Future[bool]]] = deque()
        self._blocked = False
        self._done_bytes = 0
        self._history: deque[tuple[float, int]] = deque([(loop.now, 0)])
        self._requests_seen = self._requests()
        self._gentle_until = 0.0
        self._not_before = loop.now

    def progress(self) -> Progress:
        total = max(self._job.total_bytes, self._job.left_bytes)
        left = max(0, self._job.left_bytes - self._done_bytes)
        since, done_then = self._history[0]
        elapsed = self._loop.now - since
        rate = (self._done_bytes - done_then) / elapsed if elapsed > 0 else 0.0
        return Progress(self._job.work, total - left, total, rate, left / rate if rate else None)

    async def run(self) -> bool:
        """False if a step could not be done."""
        loop = self._loop
        for start, end, gentle, needed in self._steps():
            if needed and (limit := self._settings.current.background_bytes_per_second):
                self._not_before = max(self._not_before, loop.now - IDLE_SECONDS) + (end - start) / limit
            while loop.now < self._not_before - 1e-6 and not self._interrupted():
                await self._lifecycle.rest(min(self._not_before - loop.now, _LONGEST_REST_SECONDS))
                await self._collect(_STEPS_AT_ONCE)
            if self._blocked or self._interrupted():
                break
            began, succeeded = loop.now, Future[bool](loop)
            self._in_flight.append((start, end, needed, succeeded))
            spawn(self._step(start, end, needed, succeeded))
            await self._collect(0 if gentle else _STEPS_AT_ONCE - 1)
            if (
                gentle or loop.now == began
            ):  # However little a step waits for, the loop turns before the next.
                await self._lifecycle.rest(
                    min((loop.now - began) * _REST_PER_SECOND_WORKED, _LONGEST_REST_SECONDS)
                )
        await self._collect(0)
        self._roster.check()
        if self._job.finish:
            await self._job.finish()
        return not self._blocked

    def _steps(self) -> Iterator[tuple[int, int, bool, bool]]:
        for start, end in self._job.ranges:
            while start < end:
                gentle = self._clients_are_active()
                size = (
                    min(self._job.step_bytes, self._job.gentle_step_bytes) if gentle else self._job.step_bytes
                )
                stop = self._job.needless_until(start, end)
                if needed := stop == start:
                    stop = min(end, start - start % size + size)
                yield start, stop, gentle, needed
                start = stop

    def _requests(self) -> int:
        return self._counters.reads + self._counters.writes

    def _clients_are_active(self) -> bool:
        if (requests := self._requests()) != self._requests_seen:
            self._requests_seen, self._gentle_until = requests, self._loop.now + IDLE_SECONDS
        return self._loop.now < self._gentle_until

    async def _step(self, start: int, end: int, needed: bool, succeeded: Future[bool]) -> None:
        outcome = False
        try:
            outcome = not needed or await self._job.step(start, end)
        finally:
            succeeded.set(outcome)

    async def _collect(self, leave: int) -> None:
        """In order, so that reaching a region's end means all of it is done."""
        while self._in_flight and (len(self._in_flight) > leave or self._in_flight[0][3].done):
            start, end, needed, succeeded = self._in_flight.popleft()
            self._blocked |= not await succeeded
            if not self._blocked:
                self._on_done(start, end, needed)

    def _on_done(self, start: int, end: int, needed: bool) -> None:
        geometry, now = self._geometry, self._loop.now
        first = start // geometry.region_bytes
        last = geometry.regions if end == geometry.data_bytes else end // geometry.region_bytes
        for flags in self._job.to_clear:
            flags[first:last] = bytes(last - first)
        if self._job.on_done:
            self._job.on_done(end)
        self._done_bytes += needed * (end - start)
        if now - self._history[-1][0] >= 1:
            self._history.append((now, self._done_bytes))
            while now - self._history[0][0] > _RATE_WINDOW_SECONDS and len(self._history) > 2:
                self._history.popleft()
