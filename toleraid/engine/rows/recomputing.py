"""Recomputing the parity of rows in which it is in doubt, from their data as it is found."""

from toleraid.drives import Loop, Priority
from toleraid.ondisk import Geometry

from ..basics.events import Event
from ..basics.tasks import Pacer
from ..members.member import Member
from ..members.roster import Roster
from ..records.disputes import Disputes
from ..records.stale import StaleRanges
from ..records.unsynced import Unsynced
from ..records.zones import Zones
from .crosscheck import Crosschecker, Verdict
from .locks import RangeLocks
from .rewriting import Rewriter
from .shards import ShardReader


class ParityRecomputer:
    def __init__(
        self,
        loop: Loop,
        geometry: Geometry,
        roster: Roster,
        zones: Zones,
        unsynced: Unsynced,
        disputes: Disputes,
        stale: StaleRanges,
        locks: RangeLocks,
        shards: ShardReader,
        crosschecker: Crosschecker,
        rewriter: Rewriter,
    ) -> None:
        self.blocked = False
        """It has met a torn row that needs a member who is gone."""
        self.on_read_error: Event[[Member, int, int]] = Event()
        self._loop = loop
        self._geometry = geometry
        self._roster = roster
        self._zones = zones
        self._unsynced = unsynced
        self._disputes = disputes
        self._stale = stale
        self._locks = locks
        self._shards = shards
        self._crosschecker = crosschecker
        self._rewriter = rewriter

    async def recompute(self, start: int, end: int) -> bool:
        """False if it cannot be done for now."""
        holds = await self._locks.take(start, end, exclusive=True)
        await self._locks.conceal(holds)
        try:
            return await self.recompute_held(start, end)
        finally:
            self._locks.release(*holds)

    async def recompute_held(self, start: int, end: int) -> bool:
        """Likewise, of rows that the caller has locked and concealed."""
        if self._zones.are_blank(start, end):
            return True
        pacer = Pacer(self._loop)
        for rows in await self._shards.read_all(start, end, Priority.BACKGROUND):
            await pacer.after(len(rows.symbols))
            if len(rows.data()) == rows.code.data and not self._disputes.touch(rows.start, rows.end):
                if not await self._rewriter.parity(rows, rows.data(), Priority.BACKGROUND):
                    return False
                continue
            for verdict in await self._crosschecker.judge(rows, pacer):
                if not await self._settle(verdict):
                    return False
        return True

    async def _settle(self, verdict: Verdict) -> bool:
        rows = verdict.rows
        if len(data := verdict.values(range(rows.code.data))) == rows.code.data:
            for symbol in verdict.unreadable:
                self.on_read_error.emit(rows.members[symbol], rows.start, rows.end)
            return await self._rewriter.parity(rows, data, Priority.BACKGROUND)
        if self._roster.redundancy < self._geometry.parity and not self._unsynced.forced:
            # Giving up the parity would lose what the operator may still choose to guess.
            self.blocked = True
            return False
        return await self._stale.give_up_parity(rows.start, rows.end)
