"""Crosschecking every row, counting what is found, and mending what is certain.

The superblock says how far a scrub has come, so the next run takes it up from there.
"""

from collections.abc import Awaitable, Callable, Sequence
from functools import partial

from toleraid.drives import Loop, Priority
from toleraid.ondisk import SECTOR_BYTES, Geometry, ScrubMark

from ..basics.ranges import RangeSet
from ..basics.reports import Report, ScrubResult
from ..basics.settings import LiveSettings
from ..basics.tasks import spawn
from ..members.roster import Roster
from ..members.transfers import Transfers
from ..records.disputes import Disputes
from ..records.superblocks import Superblocks
from ..records.unchecked import Unchecked
from ..records.unsynced import Unsynced
from ..records.zones import Zones
from ..rows.crosscheck import Crosschecker, Verdict
from ..rows.locks import RangeLocks
from ..rows.rewriting import Rewriter
from ..rows.updates import RowUpdater
from .jobs import Job, rows_in_use

_OFFSETS_LISTED = 32
_MOST_RUNS_SETTLED = 16
_RECORD_EVERY_SECONDS = 30.0
_COUNTS = ScrubMark._fields[1:]


class Scrub:
    def __init__(
        self,
        loop: Loop,
        geometry: Geometry,
        settings: LiveSettings,
        report: Report,
        roster: Roster,
        transfers: Transfers,
        zones: Zones,
        unsynced: Unsynced,
        unchecked: Unchecked,
        disputes: Disputes,
        superblocks: Superblocks,
        locks: RangeLocks,
        crosschecker: Crosschecker,
        rewriter: Rewriter,
        updater: RowUpdater,
        check_spares: Callable[[], Awaitable[None]],
    ) -> None:
        self.latest: ScrubResult | None = None
        """Of the running scrub, or the last one."""
        self.was_resumed = False
        self._loop = loop
        self._geometry = geometry
        self._settings = settings
        self._report = report
        self._roster = roster
        self._transfers = transfers
        self._zones = zones
        self._unsynced = unsynced
        self._unchecked = unchecked
        self._disputes = disputes
        self._superblocks = superblocks
        self._locks = locks
        self._crosschecker = crosschecker
        self._rewriter = rewriter
        self._updater = updater
        self._check_spares = check_spares
        self._next_row = self._spare_checks = 0
        self._recorded_at = 0.0

    @property
    def running(self) -> ScrubResult | None:
        return self.latest if self.latest and not (self.latest.finished or self.latest.cancelled) else None

    def begin(self, repair: bool) -> None:
        self._start(ScrubResult(repair), 0)
        self._record()

    def resume(self) -> None:
        if (mark := self._superblocks.scrub) and not self._settings.current.read_only:
            self._start(ScrubResult(**{name: getattr(mark, name) for name in _COUNTS}), mark.next_row)
            self.was_resumed = True
            self._report("info", "The scrub that was interrupted goes on.")

    def cancel(self) -> None:
        assert self.latest
        self.latest.cancelled, self._superblocks.scrub = True, None
        self._record()
        self._report("info", "The scrub was cancelled.")
        self._roster.news.notify()

    async def save(self) -> None:
        """With its findings so far."""
        superblocks = self._superblocks
        if superblocks.busy or (
            superblocks.scrub != superblocks.latest.scrub and superblocks.leaves_none_behind
        ):
            await superblocks.commit()

    def _start(self, result: ScrubResult, row: int) -> None:
        self.latest, self.was_resumed, self._recorded_at = result, False, self._loop.now
        self._next_row = row
        self._advance(result, row)
        spawn(self._read_spares())
        self._roster.news.notify()

    def _record(self) -> None:
        self._recorded_at = self._loop.now
        if self._superblocks.leaves_none_behind:
            self._superblocks.commit_soon()

    async def _read_spares(self) -> None:
        self._spare_checks += 1
        try:
            await self._check_spares()
        finally:
            self._spare_checks -= 1
            self._roster.news.notify()

    def job(self) -> Job:
        geometry, resume_at, result = self._geometry, self._next_row, self.running
        assert result

        async def finish() -> None:
            if self._next_row < geometry.data_bytes or result is not self.running:
                return
            if self._spare_checks:
                await self._roster.news.within(1.0)
            else:
                await self._conclude(result)

        return Job(
            "scrub",
            lambda: [(resume_at, geometry.data_bytes)],
            partial(self._step, result),
            rows_in_use(self._zones),
            total_bytes=self._zones.used_bytes(0, geometry.data_bytes),
            finish=finish,
            on_done=partial(self._advance, result),
        )

    def _advance(self, result: ScrubResult, row: int) -> None:
        if result is self.running:
            self._settle_blank(self._next_row, row)
            self._next_row = row
            self._superblocks.scrub = ScrubMark(row, *(getattr(result, name) for name in _COUNTS))
            if self._loop.now > self._recorded_at + _RECORD_EVERY_SECONDS:
                self._record()

    def _settle_blank(self, start: int, end: int) -> None:
        """A crash in a trim leaves disputes in blank rows, and so does joining them."""
        for first, last in self._disputes.rows.within(start, end):
            for _ in range(_MOST_RUNS_SETTLED):
                if not (blank := self._zones.first_settled_blank(first, last)):
                    break
                self._disputes.settle(*blank)
                first = blank[1]

    async def _conclude(self, result: ScrubResult) -> None:
        self._settle_blank(0, self._geometry.data_bytes)
        if result is self.running:
            self._superblocks.scrub = None
        await self.save()
        result.finished = True
        self._report(
            "warning" if result.mismatches or result.unreadable else "info",
            f"Scrub is complete: {result.mismatches} mismatched rows, {result.repaired} repaired, "
            f"{result.unattributed} not attributable to a member, {result.unreadable} unreadable.",
        )
        self._roster.news.notify()

    async def _step(self, result: ScrubResult, start: int, end: int) -> bool:
        awaits_check = self._unchecked.touch(start, end) and not self._disputes.touch(start, end)
        if awaits_check or self._unsynced.doubts(start, end):
            result.unchecked_bytes += end - start
            return True
        holds = await self._locks.take(start, end, exclusive=False)
        try:
            if self._disputes.touch(start, end):  # A power cut could undo the write that mended them.
                await self._transfers.flush(self._roster.serving)
            verdicts = await self._crosschecker.check(start, end, Priority.BACKGROUND)
            for verdict in verdicts:
                self._count(result, verdict)
                if verdict.agree and verdict.decodable:
                    await self._mend(verdict)
        finally:
            self._locks.release(*holds)
        sound = [verdict for verdict in verdicts if verdict.agree]
        if result.repair and (wrong := [verdict.rows for verdict in verdicts if verdict.wrong]):
            sound += (repaired := await self._repair(wrong[0].start, wrong[-1].end))
            result.repaired += len(repaired)
        self._settle_disputes(sound)
        return True

    def _count(self, result: ScrubResult, verdict: Verdict) -> None:
        rows, length = verdict.rows, verdict.rows.end - verdict.rows.start
        if self._zones.are_blank(rows.start, rows.end):
            return
        if rows.spare < 0 or (verdict.agree and not verdict.decodable):
            result.unreadable += length // SECTOR_BYTES
        elif rows.spare == 0:
            result.unchecked_bytes += length
        else:
            result.checked_bytes += length
        result.mismatches += not verdict.agree
        for member in dict.fromkeys(rows.members[symbol] for symbol in verdict.wrong):
            result.wrong_members[member.path] = result.wrong_members.get(member.path, 0) + 1
        if not verdict.agree and not verdict.wrong:
            result.unattributed += 1
            offset, offsets = self._geometry.stripe_start(rows.start), result.unattributed_offsets
            if len(offsets) < _OFFSETS_LISTED and offset not in offsets:
                offsets.append(offset)

    async def _repair(self, start: int, end: int) -> list[Verdict]:
        """As an update, so that a replacement with a copy of the damage is mended too, now or on return."""
        async with self._updater.update(start, end) as update:
            await self._updater.permitted(update)
            await self._updater.conceal(update)
            verdicts = await self._crosschecker.check(start, end, Priority.BACKGROUND)
            repaired = [verdict for verdict in verdicts if verdict.wrong and await self._mend(verdict)]
            await self._superblocks.agreed()
        return repaired

    async def _mend(self, verdict: Verdict) -> bool:
        """Rewrites the wrong symbols, and any that could not be read."""
        rows = verdict.rows
        if self._settings.current.read_only:
            return False
        for symbol in verdict.unreadable:
            rows.members[symbol].read_errors += 1
        mended = True
        for symbol, data in verdict.values([*verdict.wrong, *verdict.unreadable]).items():
            extent, found_on = rows.extent(symbol, data), rows.members[symbol]
            peers = self._roster.writers[extent.slot] if symbol in verdict.wrong else []
            copies = [m for m in peers if m is not found_on and m.has_caught_up(extent.start, extent.end)]
            for member in found_on, *copies:
                mended &= await self._rewriter.sectors(member, extent.start, data)
        return mended

    def _settle_disputes(self, sound: Sequence[Verdict]) -> None:
        """Only where every member was heard: the one that is away may be the one that is wrong."""
        whole = [v.rows for v in sound if v.rows.spare > 0 and len(v.rows.members) == v.rows.symbol_count]
        for start, end in RangeSet((rows.start, rows.end) for rows in whole):
            self._disputes.settle(start, end)
