"""Choosing the background work, most urgent first, and starting over whenever the members change."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

from toleraid.drives import Priority

from .flags import runs
from .rebuild import rebuild_job, stale_job
from .reports import Progress
from .scrub import Scrub
from .sweep import Job, Sweep

if TYPE_CHECKING:
    from .array import Array

_RETRY_SECONDS, _LONGEST_RETRY_SECONDS = 10.0, 6 * 3600.0
_INITIALISE_STEP_BYTES = 8 << 20


class Background:
    def __init__(self, array: Array) -> None:
        self.scrub: Scrub | None = None
        self.postponed: dict[Callable[[Array], Job | None], float] = {}
        """Work that could not be finished, and when to try again."""
        self._array = array
        self._sweep: Sweep | None = None
        self._settled_at_version = -1
        self._retry_seconds = _RETRY_SECONDS
        self._think_again = False

    def progress(self) -> Progress | None:
        return self._sweep.progress() if self._sweep else None

    def think_again(self) -> None:
        self._settled_at_version, self._think_again = -1, True
        self._array.changed.notify()

    async def settle(self) -> None:
        """Tries postponed work once more, and returns when nothing but a scrub is left that can be done."""
        array = self._array
        if self.postponed or any(member.stale for member in array.roster.serving):
            self.postponed.clear()
            self.think_again()
        await array.changed.until(
            lambda: self._settled_at_version == array.roster.version or not array.running
        )

    async def run(self) -> None:
        array = self._array
        while array.running:
            self._think_again = False
            if not array.settings.read_only and await self._restore_redundancy():
                continue
            if self._settled_at_version != array.roster.version:
                self._settled_at_version = array.roster.version
                array.changed.notify()
            if self.scrub and not self.scrub.result.finished:
                await self._do(self.scrub.job())
            else:
                await array.changed.within(1.0)

    async def _restore_redundancy(self) -> bool:
        """Does one piece of work, if there is any."""
        array = self._array
        if await array.membership.take_a_spare() or await array.membership.promote_one():
            return True
        for make_job in _resync_job, rebuild_job, _initialise_job, stale_job:
            if array.loop.now >= self.postponed.get(make_job, 0) and (job := make_job(array)):
                self._settled_at_version = -1
                self.postponed.pop(make_job, None)
                if not array.superblocks.activated:
                    await array.superblocks.commit()
                if not await self._do(job):
                    self.postponed[make_job] = array.loop.now + _RETRY_SECONDS
                elif make_job is stale_job and not self._think_again and stale_job(array):
                    # What is left is probably lost, and each try makes a drive search a bad sector.
                    self.postponed[make_job] = array.loop.now + self._retry_seconds
                    self._retry_seconds = min(2 * self._retry_seconds, _LONGEST_RETRY_SECONDS)
                return True
        return False

    async def _do(self, job: Job) -> bool:
        array, version = self._array, self._array.roster.version

        def interrupted() -> bool:
            spare_due = job.work != "rebuild" and array.membership.vacancy() is not None
            return not array.running or array.roster.version != version or self._think_again or spare_due

        self._sweep = Sweep(array, job, interrupted)
        try:
            return await self._sweep.run()
        finally:
            self._sweep = None


def _resync_job(array: Array) -> Job | None:
    return array.resync.job()


def _initialise_job(array: Array) -> Job | None:
    geometry, zones = array.geometry, array.zones
    if not zones.blank:
        return None

    async def step(start: int, end: int) -> bool:
        return not await zones.initialise(start, end, Priority.BACKGROUND)

    async def finish() -> None:
        if not zones.blank:
            array.report("info", "The first sync is complete.")

    return Job(
        "initialise",
        runs(zones.flags, 0, geometry.zone_bytes, geometry.data_bytes),
        zones.blank * geometry.zone_bytes,
        step,
        finish=finish,
        step_bytes=max(geometry.zone_bytes, _INITIALISE_STEP_BYTES),
        gentle_step_bytes=geometry.zone_bytes,
    )
