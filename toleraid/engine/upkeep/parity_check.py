"""Checking the parity of an adopted array, from its first row to its last, and putting it right.

The data is what md's clients have always seen, so it is the parity that gives way. The check pauses while a
member is away, since the parity that is wrong may be that member's. It sets no intent bit: a member
that then left would have its data in the whole region rebuilt, from parity that is still wrong.
"""

from toleraid.drives import Loop, Priority
from toleraid.ondisk import Geometry

from ..basics.reports import Report
from ..basics.tasks import Pacer
from ..members.roster import Roster
from ..members.transfers import Transfers
from ..records.disputes import Disputes
from ..records.superblocks import Superblocks
from ..records.unchecked import Unchecked
from ..records.unsynced import Unsynced
from ..records.zones import Zones
from ..rows.locks import BUCKET_BYTES, RangeLocks
from ..rows.recomputing import ParityRecomputer
from ..rows.shards import ShardReader
from .jobs import Job, rows_in_use

_RECORD_EVERY_SECONDS = 30.0


class ParityCheck:
    def __init__(
        self,
        loop: Loop,
        geometry: Geometry,
        report: Report,
        roster: Roster,
        transfers: Transfers,
        zones: Zones,
        unsynced: Unsynced,
        unchecked: Unchecked,
        disputes: Disputes,
        superblocks: Superblocks,
        locks: RangeLocks,
        shards: ShardReader,
        recomputer: ParityRecomputer,
    ) -> None:
        self._loop = loop
        self._geometry = geometry
        self._report = report
        self._roster = roster
        self._transfers = transfers
        self._zones = zones
        self._unsynced = unsynced
        self._unchecked = unchecked
        self._disputes = disputes
        self._superblocks = superblocks
        self._locks = locks
        self._shards = shards
        self._recomputer = recomputer
        self._recorded_at = loop.now
        self._wrong_bytes = 0

    def job(self) -> Job | None:
        unchecked, zones = self._unchecked, self._zones
        if not unchecked.pending or self._unsynced.pending or not self._roster.is_complete:
            return None
        return Job(
            "check",
            lambda: [(unchecked.start, unchecked.end)],
            self._step,
            rows_in_use(zones),
            total_bytes=zones.used_bytes(0, unchecked.end),
            finish=self._finish,
            on_done=self._advance,
            step_bytes=min(BUCKET_BYTES, self._geometry.region_bytes),
        )

    def _advance(self, row: int) -> None:
        self._unchecked.start = row

    async def _step(self, start: int, end: int) -> bool:
        version = self._roster.version
        if self._loop.now > self._recorded_at + _RECORD_EVERY_SECONDS:
            await self._record()
        for rows in self._disputes.rows.gaps(start, end):  # The rest is not believed before a scrub.
            if not await self._is_sound(*rows) and not await self._put_right(*rows):
                return False
        return self._roster.is_complete and self._roster.version == version

    async def _is_sound(self, start: int, end: int) -> bool:
        """Without keeping readers out."""
        holds, pacer, is_sound = await self._locks.take(start, end, exclusive=False), Pacer(self._loop), True
        try:
            for rows in await self._shards.read_all(start, end, Priority.BACKGROUND):
                await pacer.after(len(rows.symbols))
                agree = rows.agree()
                self._wrong_bytes += (rows.end - rows.start) * self._geometry.data * (not agree)
                is_sound &= agree and len(rows.symbols) == rows.symbol_count
        finally:
            self._locks.release(*holds)
        return is_sound

    async def _put_right(self, start: int, end: int) -> bool:
        is_done = self._roster.is_complete and await self._recomputer.recompute(start, end)
        await self._transfers.flush(self._roster.serving)
        return is_done

    async def _record(self) -> None:
        unchecked, self._recorded_at = self._unchecked, self._loop.now
        start = unchecked.start
        await self._zones.outwait_blanking(0, start)  # Or a crash could bring back rows that were skipped.
        unchecked.for_superblock = max(unchecked.for_superblock, (start, unchecked.end))
        await self._superblocks.commit()

    async def _finish(self) -> None:
        await self._record()
        wrong_bytes, self._wrong_bytes = self._wrong_bytes, 0
        if wrong_bytes:
            self._report(
                "warning",
                f"The parity that md left was wrong within {wrong_bytes} bytes of the array. It was "
                "recomputed from the data, which is as md served it.",
            )
        if not self._unchecked.pending:
            self._report("info", "All parity has been checked, and every read can be hedged.")
