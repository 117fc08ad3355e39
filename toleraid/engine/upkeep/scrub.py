"""Crosschecking every row, counting what is found, and mending what is certain."""

from collections.abc import Iterator, Sequence

from toleraid.drives import Priority
from toleraid.ondisk import SECTOR_BYTES, Geometry

from ..basics.flags import ranges_with
from ..basics.ranges import RangeSet
from ..basics.reports import Report, ScrubResult
from ..basics.settings import LiveSettings
from ..members.roster import Roster
from ..records.disputes import Disputes
from ..records.superblocks import Superblocks
from ..records.unsynced import Unsynced
from ..records.zones import Zones
from ..rows.crosscheck import Crosschecker, Verdict
from ..rows.locks import RangeLocks
from ..rows.rewriting import Rewriter
from ..rows.updates import RowUpdater
from .jobs import Job

_OFFSETS_LISTED = 32


class Scrub:
    def __init__(
        self,
        geometry: Geometry,
        settings: LiveSettings,
        report: Report,
        roster: Roster,
        zones: Zones,
        unsynced: Unsynced,
        disputes: Disputes,
        superblocks: Superblocks,
        locks: RangeLocks,
        crosschecker: Crosschecker,
        rewriter: Rewriter,
        updater: RowUpdater,
    ) -> None:
        self.latest: ScrubResult | None = None
        """Of the running scrub, or the last one."""
        self._geometry = geometry
        self._settings = settings
        self._report = report
        self._roster = roster
        self._zones = zones
        self._unsynced = unsynced
        self._disputes = disputes
        self._superblocks = superblocks
        self._locks = locks
        self._crosschecker = crosschecker
        self._rewriter = rewriter
        self._updater = updater
        self._next_row = 0

    @property
    def is_running(self) -> bool:
        return self.latest is not None and not self.latest.finished

    @property
    def _result(self) -> ScrubResult:
        assert self.latest
        return self.latest

    def begin(self, repair: bool) -> None:
        self.latest, self._next_row = ScrubResult(repair), 0
        self._roster.news.notify()

    def job(self) -> Job:
        geometry, resume_at = self._geometry, self._next_row
        zones, unit = self._zones.touched(range(geometry.zones)), geometry.zone_bytes
        last_row = min((zones.rfind(1) + 1) * unit, geometry.data_bytes)

        def left() -> Iterator[tuple[int, int]]:
            for start, end in ranges_with(zones, 1, unit, geometry.data_bytes, first=resume_at // unit):
                yield max(start, resume_at), end

        async def finish() -> None:
            if self._next_row >= last_row:
                await self._conclude()

        total = self._zones.used_bytes(0, geometry.data_bytes)
        return Job(
            "scrub",
            left(),
            total - self._zones.used_bytes(0, resume_at) if resume_at else total,
            self._step,
            total_bytes=total,
            finish=finish,
            needless_until=self._zones.blank_until,
            on_done=self._advance,
        )

    def _advance(self, row: int) -> None:
        self._next_row = row

    async def _conclude(self) -> None:
        result, superblocks = self._result, self._superblocks
        for rows in list(
            self._disputes.rows
        ):  # A crash in a trim, or joining them, leaves some in blank rows.
            await self._zones.outwait_blanking(*rows)
            for start, end in self._zones.blank_within(*rows):
                self._disputes.settle(start, end)
        if tuple(self._disputes.rows) != superblocks.latest.disputed or superblocks.busy:
            await superblocks.commit()
        result.finished = True
        self._report(
            "warning" if result.mismatches or result.unreadable else "info",
            f"Scrub is complete: {result.mismatches} mismatched rows, {result.repaired} repaired, "
            f"{result.unattributed} not attributable to a member, {result.unreadable} unreadable.",
        )
        self._roster.news.notify()

    async def _step(self, start: int, end: int) -> bool:
        if self._unsynced.doubts(start, end):
            self._result.unchecked_bytes += end - start
            return True
        holds = await self._locks.take(start, end, exclusive=False)
        try:
            verdicts = await self._crosschecker.check(start, end, Priority.BACKGROUND)
            for verdict in verdicts:
                self._count(verdict)
                if verdict.agree and verdict.decodable:
                    await self._mend(verdict)
        finally:
            self._locks.release(*holds)
        sound = [verdict for verdict in verdicts if verdict.agree]
        if self._result.repair and (wrong := [verdict.rows for verdict in verdicts if verdict.wrong]):
            sound += await self._repair(wrong[0].start, wrong[-1].end)
        self._settle_disputes(sound)
        return True

    def _count(self, verdict: Verdict) -> None:
        result, rows, length = self._result, verdict.rows, verdict.rows.end - verdict.rows.start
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
        self._result.repaired += len(repaired)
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
