"""Choosing the background work, most urgent first, and starting over whenever the members change."""

from collections.abc import Callable, Sequence

from toleraid.drives import Loop

from ..basics.reports import Progress
from ..basics.settings import LiveSettings
from ..members.roster import Roster
from ..records.superblocks import Superblocks
from .jobs import Job, JobRunner
from .lifecycle import Lifecycle
from .membership import Membership
from .promotion import Promotion
from .scrub import Scrub

_RETRY_SECONDS, _LONGEST_RETRY_SECONDS = 10.0, 6 * 3600.0

MakeJob = Callable[[], Job | None]


class Scheduler:
    def __init__(
        self,
        loop: Loop,
        settings: LiveSettings,
        roster: Roster,
        superblocks: Superblocks,
        lifecycle: Lifecycle,
        membership: Membership,
        promotion: Promotion,
        scrub: Scrub,
        restoring: Sequence[MakeJob],
        retrying: MakeJob,
        pace: Callable[[Job, Callable[[], bool]], JobRunner],
    ) -> None:
        """`restoring` is in order of urgency. `retrying` comes last, and less often each time."""
        self.postponed: dict[MakeJob, float] = {}
        """Work that could not be finished, and when to try again."""
        self._loop = loop
        self._settings = settings
        self._roster = roster
        self._superblocks = superblocks
        self._lifecycle = lifecycle
        self._membership = membership
        self._promotion = promotion
        self._scrub = scrub
        self._restoring = restoring
        self._retrying = retrying
        self._pace = pace
        self._runner: JobRunner | None = None
        self._settled_at_version = self._postponed_at_version = -1
        self._retry_seconds = _RETRY_SECONDS
        self._rescheduled = False

    def progress(self) -> Progress | None:
        return self._runner.progress() if self._runner else None

    def give_way(self, start: int, end: int) -> None:
        if self._runner:
            self._runner.give_way(start, end)

    def reschedule(self) -> None:
        self._settled_at_version, self._rescheduled = -1, True
        self._roster.news.notify()

    async def settle(self) -> None:
        """Tries postponed work once more, and returns when nothing but a scrub is left that can be done."""
        if self.postponed or self._retrying():
            self.postponed.clear()
            self.reschedule()
        await self._roster.news.until(
            lambda: self._settled_at_version == self._roster.version or not self._lifecycle.running
        )

    async def run(self) -> None:
        while self._lifecycle.running:
            self._rescheduled = False
            if not self._settings.current.read_only and await self._restore_redundancy():
                continue
            if self._settled_at_version != self._roster.version:
                self._settled_at_version = self._roster.version
                self._roster.news.notify()
            if self._scrub.running:
                await self._do(self._scrub.job())
            else:
                await self._roster.news.within(1.0)

    async def _restore_redundancy(self) -> bool:
        """Does one piece of work, if there is any."""
        if await self._membership.take_a_spare() or await self._promotion.promote_one():
            return True
        if self._postponed_at_version != self._roster.version:  # Other members may lose, or find, blocks.
            self._postponed_at_version = self._roster.version
            self.postponed.pop(self._retrying, None)
        for make_job in *self._restoring, self._retrying:
            if self._loop.now >= self.postponed.get(make_job, 0) and (job := make_job()):
                self._settled_at_version = -1
                self.postponed.pop(make_job, None)
                if not self._superblocks.activated:
                    await self._superblocks.commit()
                if not await self._do(job):
                    self.postponed[make_job] = self._loop.now + _RETRY_SECONDS
                elif make_job is self._retrying and not self._rescheduled and make_job():
                    # What is left is probably lost, and each try makes a drive search a bad sector.
                    self.postponed[make_job] = self._loop.now + self._retry_seconds
                    self._retry_seconds = min(2 * self._retry_seconds, _LONGEST_RETRY_SECONDS)
                return True
        return False

    async def _do(self, job: Job) -> bool:
        version, scrub = self._roster.version, self._scrub.running

        def interrupted() -> bool:
            spare_due = job.work != "rebuild" and self._membership.vacancy() is not None
            return (
                not self._lifecycle.running
                or self._roster.version != version
                or self._rescheduled
                or spare_due
                or (job.work == "scrub" and self._scrub.running is not scrub)
            )

        self._runner = self._pace(job, interrupted)
        try:
            return await self._runner.run()
        finally:
            self._runner = None
