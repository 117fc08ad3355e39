"""The order in which rows are changed, and what a crash at each point leaves behind.

1. Lock the rows, and set their intent bit in memory.
2. Wait until that bit, the dirty flag and any member's failure are durable.   Nothing has changed.
3. Journal mode: log each member's new sectors durably.   Recovery rolls the write forward if every
   current member logged it, and otherwise nothing was written in place.
4. Wait for failures in step 3 to be durable, or recovery would expect the failed member's record.
5. Write in place.   Journal mode replays this; bitmap mode resyncs the region.
6. Wait for failures in step 5 to be durable. Only now may the write be acknowledged.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from toleraid.drives import Priority

from .flags import units_of
from .locks import Hold
from .refusals import absorb, reconcile
from .tasks import Future
from .transfers import Extent

if TYPE_CHECKING:
    from .array import Array


class Change:
    """`async with` one of these around every change to what rows hold."""

    __slots__ = ("_array", "_start", "_end", "_regions", "_holds", "_intents")

    def __init__(self, array: Array, start: int, end: int) -> None:
        self._array = array
        self._start = start
        self._end = end
        self._regions = units_of(start, end, array.geometry.region_bytes)
        self._holds: list[Hold] = []
        self._intents: list[Future[None] | None] = []

    async def __aenter__(self) -> Change:
        array = self._array
        array.roster.check()
        self._intents = [array.intent.enter(region) for region in self._regions]
        self._holds = await array.locks.take(self._start, self._end, exclusive=True)
        return self

    async def __aexit__(self, *_: object) -> None:
        self._array.locks.release(*self._holds)
        for region in self._regions:
            self._array.intent.leave(region)

    async def permitted(self) -> None:
        for durable in self._intents:
            if durable:
                await durable
        await self._array.superblocks.agreed()

    async def store(self, extents: Sequence[Extent], undo: Sequence[Extent] | None = None) -> int:
        """Returns 0 or an errno. Either way the rows are consistent afterwards, unless Halted is raised."""
        array = self._array
        await self.permitted()
        placed = array.roster.place(extents)
        logged = array.journal.append(placed) if array.journaling else None
        try:
            error = await logged if logged else 0
            await array.superblocks.agreed()
            if not error and (refusals := await array.transfers.write_rows(placed, Priority.FOREGROUND)):
                if await absorb(array, refusals):
                    placed = []  # Nothing is healed, least of all what was just marked.
                else:
                    error = refusals[0].error
                    await reconcile(array, self._start, self._end, extents, undo, refusals)
            await array.superblocks.agreed()
        finally:
            if logged:
                array.journal.finish(logged)
        if error:
            # A later write to these rows must not find this one's records still able to replay.
            await array.checkpoints.cover_everything()
        else:
            await array.stale.heal(placed)
        return error
