"""Rewriting what a member could not read. The drive then remaps the sector."""

from toleraid.drives import Loop, Priority
from toleraid.ondisk import Geometry

from ..basics.reports import Report
from ..basics.settings import LiveSettings
from ..basics.tasks import spawn
from ..members.member import Member
from ..members.roster import Roster
from ..members.transfers import Transfers
from ..rows.crosscheck import Crosschecker
from ..rows.locks import RangeLocks
from ..rows.rewriting import Rewriter
from .lifecycle import Lifecycle

_MOST_WAITING = 1024
"""For one member. An error beyond that is only counted; the next read or scrub finds it again."""
_REPORT_EVERY_SECONDS = 60.0


class Repairs:
    def __init__(
        self,
        loop: Loop,
        geometry: Geometry,
        settings: LiveSettings,
        report: Report,
        roster: Roster,
        transfers: Transfers,
        locks: RangeLocks,
        crosschecker: Crosschecker,
        rewriter: Rewriter,
        lifecycle: Lifecycle,
    ) -> None:
        self._loop = loop
        self._geometry = geometry
        self._settings = settings
        self._report = report
        self._roster = roster
        self._transfers = transfers
        self._locks = locks
        self._crosschecker = crosschecker
        self._rewriter = rewriter
        self._lifecycle = lifecycle
        self._waiting: dict[Member, dict[tuple[int, int], None]] = {}
        self._quiet_until: dict[Member | str, float] = {}

    @property
    def busy(self) -> bool:
        return bool(self._waiting)

    def on_read_error(self, member: Member, start: int, end: int) -> None:
        if member.queue is None:
            return
        member.read_errors += 1
        start, end = self._geometry.whole_groups(start, end)
        if member not in self._waiting:
            self._waiting[member] = {(start, end): None}
            spawn(self._work_through(member))
        elif len(self._waiting[member]) < _MOST_WAITING:
            self._waiting[member][start, end] = None

    def on_lost_row(self, row: int) -> None:
        geometry = self._geometry
        if not self._roster.halted and self._may_report("lost"):
            self._report(
                "error",
                f"A row of the stripe at byte {geometry.stripe_start(row)} has too few readable shards, "
                "or shards that disagree. "
                "Its lost blocks give I/O errors until they are rewritten; other data is safe.",
            )

    def on_guessed_row(self, row: int) -> None:
        if self._may_report("guessed"):
            offset = self._geometry.stripe_start(row)
            self._report(
                "warning",
                f"The two parities that md left disagree in the stripe at byte {offset}. A block that cannot "
                "be read there was taken from the first, as md would have done, and may be wrong.",
            )

    async def _work_through(self, member: Member) -> None:
        waiting = self._waiting[member]
        try:
            while waiting and await self._transfers.probe(member) and not self._settings.current.read_only:
                rows = next(iter(waiting))
                if await self._repair(member, *rows) and self._may_report(member):
                    self._report(
                        "warning", f"{member} could not read some sectors; they were rewritten from parity."
                    )
                del waiting[rows]
        finally:
            del self._waiting[member]
            self._roster.news.notify()

    async def _repair(self, member: Member, start: int, end: int) -> bool:
        slot = member.slot
        self._roster.check()
        if slot is None or member.queue is None or self._lifecycle.stopping:
            return False
        holds = await self._locks.take(start, end, exclusive=False)
        try:
            found = (
                await self._crosschecker.true_contents(
                    [slot], start, end, Priority.BACKGROUND, repairing=True
                )
            )[slot]
            known = found.unknown.gaps(start, end)
            return True in [
                await self._rewriter.sectors(member, first, found.cut(first, last)) for first, last in known
            ]
        finally:
            self._locks.release(*holds)

    def _may_report(self, subject: Member | str) -> bool:
        now = self._loop.now
        if now < self._quiet_until.get(subject, now):
            return False
        self._quiet_until = {each: until for each, until in self._quiet_until.items() if until > now}
        self._quiet_until[subject] = now + _REPORT_EVERY_SECONDS
        return True
