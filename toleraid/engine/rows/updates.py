"""The order in which rows are changed, and what a crash at each point leaves behind.

1. Lock the rows, and set their intent bit in memory.
2. Wait until that bit, the dirty flag and any member's failure are durable.   Nothing has changed.
3. Journal mode: log each member's new sectors durably.   Recovery rolls the write forward if every
   current member logged it, and otherwise nothing was written in place.
4. Wait for failures in step 3 to be durable, or recovery would expect the failed member's record.
5. Show the new sectors to reads that follow the rows, and write in place.   Journal mode replays this;
   bitmap mode resyncs the region.
6. Wait for failures in step 5 to be durable. Only now may the write be acknowledged.
"""

from __future__ import annotations

from collections.abc import Awaitable, Sequence

from toleraid.drives import Priority
from toleraid.ondisk import Geometry

from ..basics.flags import units_of
from ..basics.tasks import Future
from ..members.extents import Extent, Placed
from ..members.roster import Roster
from ..members.transfers import FailedWrite, Transfers
from ..records.bitmaps import IntentBitmap
from ..records.checkpoints import Checkpoints
from ..records.journal import Journal
from ..records.losses import Losses
from ..records.stale import StaleRanges
from ..records.superblocks import Superblocks
from .failed_writes import FailedWrites
from .locks import Hold, RangeLocks


class RowUpdater:
    def __init__(
        self,
        geometry: Geometry,
        roster: Roster,
        transfers: Transfers,
        intent: IntentBitmap,
        journal: Journal,
        superblocks: Superblocks,
        checkpoints: Checkpoints,
        stale: StaleRanges,
        losses: Losses,
        locks: RangeLocks,
        failed_writes: FailedWrites,
    ) -> None:
        self._geometry = geometry
        self._roster = roster
        self._transfers = transfers
        self._intent = intent
        self._journal = journal
        self._superblocks = superblocks
        self._checkpoints = checkpoints
        self._stale = stale
        self._losses = losses
        self._locks = locks
        self._failed_writes = failed_writes

    def update(self, start: int, end: int) -> RowUpdate:
        """`async with` one of these around every change to what rows hold.

        Rows that can be read may be changed only by `store`, or after `conceal`.
        """
        return RowUpdate(self, start, end, units_of(start, end, self._geometry.region_bytes))

    async def _begin(self, update: RowUpdate) -> RowUpdate:
        self._roster.check()
        self._superblocks.mark_dirty()
        update.intents = [self._intent.enter(region) for region in update.regions]
        update.holds = await self._locks.take(update.start, update.end, exclusive=True)
        return update

    def _end(self, update: RowUpdate) -> None:
        self._locks.release(*update.holds)
        for region in update.regions:
            self._intent.leave(region)

    async def conceal(self, update: RowUpdate) -> None:
        await self._locks.conceal(update.holds)

    async def permitted(self, update: RowUpdate) -> None:
        """Steps 1 and 2."""
        for durable in update.intents:
            if durable:
                await durable
        await self._superblocks.agreed()

    async def store(
        self, update: RowUpdate, extents: Sequence[Extent], undo: Sequence[Extent] | None = None
    ) -> int:
        """Returns 0 or an errno. Either way the rows are consistent afterwards, unless Halted is raised."""
        await self.permitted(update)
        placed = self._roster.place(extents)
        logged = self._journal.append(placed) if self._journal.enabled else None
        try:
            error = await logged if logged else 0
            await self._superblocks.agreed()
            if not error and (failures := await self._write_in_place(update, extents, placed)):
                await self.conceal(update)
                if await self._failed_writes.absorb(failures):
                    placed = []  # Nothing is healed, least of all what was just marked.
                else:
                    error = failures[0].error
                    await self._failed_writes.reconcile(update.start, update.end, extents, undo, failures)
            await self._superblocks.agreed()
        finally:
            if logged:
                self._journal.finish(logged)
        if error:
            # A later write to these rows must not find this one's records still able to replay.
            await self._checkpoints.cover_everything()
        else:
            await self._stale.heal(placed)
            self._losses.note_written(extents)
        return error

    def _write_in_place(
        self, update: RowUpdate, extents: Sequence[Extent], placed: Sequence[Placed]
    ) -> Future[list[FailedWrite]]:
        written = [extent.slot for extent in extents]
        parities = self._geometry.slots_at(update.start)[self._geometry.data :]
        self._locks.show(update.holds, extents, [slot for slot in parities if slot not in written])
        is_large = len(extents) >= self._geometry.slots
        return self._transfers.write_rows(placed, Priority.BULK if is_large else Priority.FOREGROUND)


class RowUpdate:
    """Holds the rows, and their intent bits."""

    __slots__ = ("start", "end", "regions", "holds", "intents", "_updater")

    def __init__(self, updater: RowUpdater, start: int, end: int, regions: range) -> None:
        self.start = start
        self.end = end
        self.regions = regions
        self.holds: list[Hold] = []
        self.intents: list[Future[None] | None] = []
        self._updater = updater

    def __aenter__(self) -> Awaitable[RowUpdate]:
        return self._updater._begin(self)

    async def __aexit__(self, *_: object) -> None:
        self._updater._end(self)
