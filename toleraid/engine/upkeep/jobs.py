"""Stepping through rows in the background, and telling what holds that back.

A job keeps enough steps under way that each drive has work whenever clients leave it idle. The drives'
queues decide when that work is served: see `drives/queue.py`.
"""

from collections import deque
from collections.abc import Awaitable, Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from toleraid.drives import LEAST_FRACTION, Loop
from toleraid.ondisk import Geometry

from ..basics.reports import Limit, Progress, Work
from ..basics.settings import LiveSettings
from ..basics.tasks import Future, Pacer, spawn
from ..members.member import Member
from ..members.roster import Roster
from ..records.zones import Zones
from ..rows.locks import BUCKET_BYTES
from .lifecycle import Lifecycle

_WINDOW_BYTES = 64 << 20
"""Of all members, in the steps under way. A drive that a client interrupts falls behind, and catches up."""
_FEWEST_STEPS_AT_ONCE, _MOST_STEPS_AT_ONCE = 4, 8
_LONGEST_REST_SECONDS = 0.5
_MOST_BURST_SECONDS = 0.1
_SAMPLE_SECONDS, _RATE_WINDOW_SECONDS = 1.0, 10.0
_MOST_FRACTION = 0.9
_STANDS_OUT = 1.5

Rows = Callable[[int, int], int]


class Interest(NamedTuple):
    """Which rows a job has anything to do in. Each takes the start and end of some rows."""

    needless_until: Rows
    """How far from their start, up to their end, there is nothing to do."""
    needless_from: Rows
    """From where to their end there is nothing to do."""
    work_bytes: Rows


def _length(start: int, end: int) -> int:
    return end - start


ALL_ROWS = Interest(min, max, _length)


def rows_in_use(zones: Zones) -> Interest:
    return Interest(zones.blank_until, zones.blank_from, zones.used_bytes)


@dataclass
class Job:
    work: Work
    ranges: Callable[[], Iterable[tuple[int, int]]]
    step: Callable[[int, int], Awaitable[bool]]
    """False means it cannot go on for now."""
    interest: Interest = ALL_ROWS
    total_bytes: int = 0
    """Of the whole work, if some of it was done before."""
    to_clear: Sequence[bytearray] = ()
    """Region flags, cleared as each region is completed."""
    finish: Callable[[], Awaitable[None]] | None = None
    on_done: Callable[[int], None] | None = None
    """Told the end of each step, in order."""
    step_bytes: int = BUCKET_BYTES
    least_step_bytes: int = 128 << 10
    """Both are powers of two. Among clients, quick drives get shorter steps."""


class _Step(NamedTuple):
    start: int
    end: int
    work_bytes: int
    succeeded: Future[bool]


class _Sample(NamedTuple):
    """The sums of a job so far."""

    at: float
    done_bytes: int
    drives: dict[Member, tuple[float, float]]
    """For how long each has had background work, and how much of that it spent on it."""


class JobRunner:
    def __init__(
        self,
        loop: Loop,
        geometry: Geometry,
        settings: LiveSettings,
        roster: Roster,
        lifecycle: Lifecycle,
        job: Job,
        interrupted: Callable[[], bool],
    ) -> None:
        self._loop = loop
        self._geometry = geometry
        self._settings = settings
        self._roster = roster
        self._lifecycle = lifecycle
        self._job = job
        self._interrupted = interrupted
        fitting = _WINDOW_BYTES // (BUCKET_BYTES * geometry.slots)
        self._steps_at_once = max(_FEWEST_STEPS_AT_ONCE, min(_MOST_STEPS_AT_ONCE, fitting))
        self._in_flight: deque[_Step] = deque()
        self._blocked = False
        self._left_bytes = job.total_bytes
        self._done_bytes = 0
        self._not_before = loop.now
        self._fraction = 0.0
        self._history = deque([self._sample()])

    def progress(self) -> Progress:
        total = max(self._job.total_bytes, self._left_bytes)
        left = max(0, self._left_bytes - self._done_bytes)
        then, now = self._history[0], self._sample()
        rate = (now.done_bytes - then.done_bytes) / (now.at - then.at) if now.at > then.at else 0.0
        seconds_left = left / rate if rate else None
        return Progress(self._job.work, total - left, total, rate, seconds_left, *self._limit(then, now))

    def give_way(self, start: int, end: int) -> None:
        """A write waits for these rows. If a step holds them, that step has become a client's business."""
        if any(step.start < end and start < step.end for step in self._in_flight):
            for member in self._roster.serving:
                if member.queue:
                    member.queue.hurry_background()

    async def run(self) -> bool:
        """False if a step could not be done."""
        await self._measure_work()
        self._set_share(self._guaranteed_fraction())
        try:
            for start, end, is_needed in self._steps():
                work_bytes = self._job.interest.work_bytes(start, end)
                if is_needed:
                    await self._keep_to_the_limit(end - start)
                if self._blocked or self._interrupted():
                    break
                self._in_flight.append(step := _Step(start, end, work_bytes, Future(self._loop)))
                spawn(self._take(step, is_needed))
                await self._collect(self._steps_at_once - 1)
                await Pacer(self._loop).give_way()  # A step may wait for no drive at all.
            await self._collect(0)
        finally:
            self._set_share(LEAST_FRACTION)
        self._roster.check()
        if self._job.finish:
            await self._job.finish()
        return not self._blocked

    async def _measure_work(self) -> None:
        left_bytes, pacer = 0, Pacer(self._loop)
        for start, end in self._job.ranges():
            left_bytes += self._job.interest.work_bytes(start, end)
            await pacer.after(1)
        self._left_bytes = left_bytes

    def _steps(self) -> Iterator[tuple[int, int, bool]]:
        interest = self._job.interest
        for start, end in self._job.ranges():
            while start < end:
                stop = interest.needless_until(start, end)
                if is_needed := stop == start:
                    size = self._step_bytes()
                    stop = interest.needless_from(start, min(end, start - start % size + size))
                yield start, stop, is_needed
                start = stop

    def _step_bytes(self) -> int:
        queues = [member.queue for member in self._roster.serving if member.queue]
        wanted = sorted([queue.share.step_bytes for queue in queues if queue.has_clients])
        size = self._job.step_bytes
        while wanted and size > max(self._job.least_step_bytes, wanted[len(wanted) // 2]):
            size //= 2
        return size

    async def _keep_to_the_limit(self, size: int) -> None:
        loop = self._loop
        if limit := self._settings.current.background_bytes_per_second:
            self._not_before = max(self._not_before, loop.now - _MOST_BURST_SECONDS) + size / limit
        while loop.now < self._not_before - 1e-6 and not self._interrupted():
            await self._lifecycle.rest(min(self._not_before - loop.now, _LONGEST_REST_SECONDS))
            await self._collect(self._steps_at_once)

    async def _take(self, step: _Step, is_needed: bool) -> None:
        outcome = False
        try:
            outcome = not is_needed or await self._job.step(step.start, step.end)
        finally:
            step.succeeded.set(outcome)

    async def _collect(self, leave: int) -> None:
        """In order, so that reaching a region's end means all of it is done."""
        in_flight = self._in_flight
        while in_flight and (len(in_flight) > leave or in_flight[0].succeeded.done):
            self._blocked |= not await in_flight[0].succeeded
            step = in_flight.popleft()
            if not self._blocked:
                self._on_done(step)

    def _on_done(self, step: _Step) -> None:
        geometry, history = self._geometry, self._history
        first = step.start // geometry.region_bytes
        last = geometry.regions if step.end == geometry.data_bytes else step.end // geometry.region_bytes
        for flags in self._job.to_clear:
            flags[first:last] = bytes(last - first)
        if self._job.on_done:
            self._job.on_done(step.end)
        self._done_bytes += step.work_bytes
        if self._loop.now - history[-1].at >= _SAMPLE_SECONDS:
            history.append(self._sample())
            self._follow_the_least_rate(history[-2], history[-1])
            while self._loop.now - history[0].at > _RATE_WINDOW_SECONDS and len(history) > 2:
                history.popleft()

    def _guaranteed_fraction(self) -> float:
        """Work that restores redundancy gets a tenth of a busy drive, and half with no parity left."""
        if self._job.work not in ("rebuild", "resync"):
            return LEAST_FRACTION
        parity = self._geometry.parity
        lacking = parity if self._job.work == "resync" else min(parity, parity - self._roster.redundancy)
        return 0.1 + 0.4 * lacking / parity

    def _follow_the_least_rate(self, then: _Sample, now: _Sample) -> None:
        settings = self._settings.current
        wanted = settings.least_background_bytes_per_second
        wanted = min(wanted, settings.background_bytes_per_second or wanted)
        shortfall = wanted * (now.at - then.at) / max(1, now.done_bytes - then.done_bytes)
        fraction = self._fraction * max(0.9, min(2.0, 1.1 * shortfall))
        self._set_share(max(self._guaranteed_fraction(), min(_MOST_FRACTION, fraction)))

    def _set_share(self, fraction: float) -> None:
        self._fraction = fraction
        for member in self._roster.members:
            if member.drive:
                member.drive.share.fraction = fraction

    def _sample(self) -> _Sample:
        now = self._loop.now
        shares = {member: member.queue.share for member in self._roster.serving if member.queue}
        drives = {m: (share.wanted_seconds(now), share.served_seconds) for m, share in shares.items()}
        return _Sample(now, self._done_bytes, drives)

    def _limit(self, then: _Sample, now: _Sample) -> tuple[Limit | None, str | None]:
        """Going by the drive that has had work for the longest, since the others wait for it."""
        elapsed = now.at - then.at
        spent = {
            member: (wanted - then.drives[member][0], served - then.drives[member][1])
            for member, (wanted, served) in now.drives.items()
            if member in then.drives
        }
        if not spent or not elapsed:
            return None, None
        for member in spent:
            if member.queue and member.queue.longest_wait() > _SAMPLE_SECONDS:
                return "member", member.path
        if now.at <= self._not_before:
            return "rate_limit", None
        last = max(spent, key=spent.__getitem__)
        wanted, served = spent[last]
        if wanted < elapsed / 2:
            return "processor", None
        if served > _STANDS_OUT * sorted(served for _, served in spent.values())[(len(spent) - 1) // 2]:
            return "member", last.path
        return "clients" if served < 0.95 * wanted else "drives", None
