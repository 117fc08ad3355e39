"""Writing one band, or zeroing whole rows, within a bound on memory. Each gives 0 or an errno."""

import errno
from typing import Final

from toleraid.drives import Kind, Loop
from toleraid.ondisk import Geometry

from ..basics.events import Event
from ..basics.tasks import Budget
from ..members.extents import Extent
from ..members.roster import Roster
from ..records.disputes import Disputes
from ..records.stale import StaleRanges
from ..records.unsynced import Unsynced
from ..records.zones import Zones
from .failed_writes import FailedWrites
from .parity import BandWrite, ParityPlanner
from .updates import RowUpdater

_BUDGET_BYTES: Final = 48 << 20

BLANK: Final = -1
"""In place of an errno: nothing was done, since some of the rows became blank before they were locked."""


class RowWriter:
    def __init__(
        self,
        loop: Loop,
        geometry: Geometry,
        roster: Roster,
        zones: Zones,
        unsynced: Unsynced,
        disputes: Disputes,
        stale: StaleRanges,
        failed_writes: FailedWrites,
        updater: RowUpdater,
        planner: ParityPlanner,
    ) -> None:
        self.on_lost_row: Event[[int]] = Event()
        self._geometry = geometry
        self._roster = roster
        self._zones = zones
        self._unsynced = unsynced
        self._disputes = disputes
        self._stale = stale
        self._failed_writes = failed_writes
        self._updater = updater
        self._planner = planner
        self.budget = Budget(loop, _BUDGET_BYTES)

    def may_refuse(self, start: int, end: int) -> bool:
        """Whether there is reason to fear an error from a write to these rows."""
        roster = self._roster
        return (
            self._failed_writes.is_short_of_space()
            or self._unsynced.doubts(start, end)
            or self._disputes.touch(start, end)
            or (None in roster.whole and any(member.stale.overlaps(start, end) for member in roster.serving))
        )

    async def write(self, write: BandWrite) -> int | None:
        """None if some of what it needs cannot be read, and each of its groups must be tried alone."""
        start, end = write.start, write.end
        claim = (end - start) * (2 * self._geometry.slots - len(write.band))
        if granted := self.budget.claim(claim, len(write.band) < self._geometry.data):
            await granted
        try:
            async with self._updater.update(start, end) as update:
                if self._zones.are_blank(start, end):
                    return BLANK
                extents = await self._planner.with_parity(write)
                if extents is None and not self._geometry.halves(start, end):
                    extents = await self._unprotected(write)
                if extents is not None:
                    # Half a write beside damage would leave two things wrong with the row.
                    wary = self._failed_writes.is_short_of_space() or self._disputes.touch(start, end)
                    error = await self._failed_writes.reserve(extents) if wary else 0
                    return error or await self._updater.store(update, extents, write.undo)
        finally:
            self.budget.release(claim)
        self._roster.check()
        if self._geometry.halves(start, end):
            return None
        self.on_lost_row.emit(start)
        return errno.EIO

    async def zero(self, start: int, end: int, kind: Kind) -> int:
        """Zeros are their own parity, so every member simply zeroes the same rows."""
        # No buffers are needed, but a drive that must be sent the zeros should not be buried in them.
        if granted := self.budget.claim(end - start):
            await granted
        try:
            async with self._updater.update(start, end) as update:
                if self._zones.blank_within(
                    start, end
                ):  # A record there could be replayed over a first write.
                    return BLANK
                extents = [
                    Extent(slot, start, end - start, kind, None) for slot in range(self._geometry.slots)
                ]
                return await self._updater.store(update, extents)
        finally:
            self.budget.release(end - start)

    async def _unprotected(self, write: BandWrite) -> list[Extent] | None:
        """The row has lost data. What is written now can still be kept, if not protected."""
        if self._unsynced.doubts(write.start, write.end):
            return None
        extents = await self._planner.without_parity(write)
        return None if extents and not await self._stale.give_up_parity(write.start, write.end) else extents
