"""Making tracts blank once all of their bytes in use have been trimmed, at once or in pieces.

1. Lock the rows, and flush.   They are durable and consistent, so the zone may be found in use after a crash.
2. Commit that, and clear the bits.   A start takes the union of the members' bitmaps, and blames none.
3. Make a checkpoint.   No record can now be replayed over a first write, and an older copy of a member, which
   would bring the zone back, shows its age.
4. Answer. The drives are told later: see `upkeep/discards.py`.
"""

import errno
from collections.abc import Callable
from functools import partial
from typing import Final

from toleraid.drives import Loop
from toleraid.ondisk import Geometry

from ..basics.events import Event
from ..basics.ranges import RangeSet
from ..basics.tasks import Budget, Pacer
from ..members.roster import Roster
from ..members.transfers import Transfers
from ..records.checkpoints import Checkpoints
from ..records.disputes import Disputes
from ..records.losses import Losses
from ..records.stale import StaleRanges
from ..records.superblocks import Superblocks
from ..records.unsynced import Unsynced
from ..records.zones import Zones
from ..rows.updates import RowUpdater
from .first_writes import FirstWrites
from .in_place import worst_of
from .pending import Pending, between

_MOST_PIECES: Final = 1 << 14
_STEP_BYTES: Final = 64 << 20
_MOST_LOCKED_BYTES: Final = 2 << 30
"""The steps that share a checkpoint all let go of their rows in one turn of the loop."""

DECLINED: Final = errno.EAGAIN
"""Some of the zones were left as they were, which a trim allows."""


class Trims:
    def __init__(
        self,
        loop: Loop,
        geometry: Geometry,
        roster: Roster,
        transfers: Transfers,
        zones: Zones,
        unsynced: Unsynced,
        disputes: Disputes,
        stale: StaleRanges,
        losses: Losses,
        checkpoints: Checkpoints,
        superblocks: Superblocks,
        updater: RowUpdater,
        first_writes: FirstWrites,
        pending: Pending,
    ) -> None:
        self.on_blank: Event[[int, int]] = Event()
        """These rows have been trimmed, and are blank."""
        self._pieces = RangeSet()
        """Bytes of the array that have been trimmed, and are neither blank yet nor written since."""
        self._budget = Budget(loop, _MOST_LOCKED_BYTES)
        self._pending = pending
        self._loop = loop
        self._geometry = geometry
        self._roster = roster
        self._transfers = transfers
        self._zones = zones
        self._unsynced = unsynced
        self._disputes = disputes
        self._stale = stale
        self._losses = losses
        self._checkpoints = checkpoints
        self._superblocks = superblocks
        self._updater = updater
        self._first_writes = first_writes

    def add(self, start: int, end: int) -> tuple[int, int]:
        """Takes bytes of the array. Returns the rows of the tracts that they complete."""
        self._pieces.add(start, end)
        self._keep_pieces_few()
        geometry, unit = self._geometry, self._geometry.tract_bytes
        first, last = start // geometry.data // unit * unit, (end - 1) // geometry.data // unit * unit
        first += 0 if self.cover(first, min(first + unit, geometry.data_bytes)) else unit
        last += unit if self.cover(last, min(last + unit, geometry.data_bytes)) else 0
        return first, min(last, geometry.data_bytes)

    def forget(self, start: int, end: int) -> None:
        """These bytes of the array are written, or have become blank."""
        if self._pieces:
            self._pieces.discard(start, end)
            self._keep_pieces_few()

    def _keep_pieces_few(self) -> None:
        if len(self._pieces) > _MOST_PIECES:
            self._pieces = RangeSet()

    def cover(self, start: int, end: int) -> bool:
        """Whether all that is in use in these rows, or pending there, has been trimmed."""
        geometry, covers = self._geometry, self._pieces.covers
        if covers(geometry.stripe_start(start), geometry.stripe_start(end)):
            return True
        for first, last in self._zones.used_runs(start, end):
            if not covers(geometry.stripe_start(first), geometry.stripe_start(last)):
                return False
        stripes = between(self._pending.stripes, start // geometry.chunk_bytes, end // geometry.chunk_bytes)
        size = geometry.stripe_bytes
        return all(covers(stripe.number * size, (stripe.number + 1) * size) for stripe in stripes)

    def tracts_within(self, start: int, end: int) -> tuple[int, int]:
        unit = self._geometry.tract_bytes
        return start + -start % unit, end if end == self._geometry.data_bytes else end - end % unit

    async def blank(self, start: int, end: int, is_wanted: Callable[[int, int], bool] | None) -> int:
        """Whole tracts. Gives 0 or an errno. `is_wanted` is asked once a step's rows are locked."""
        size = max(_STEP_BYTES, self._geometry.tract_bytes)
        steps = [(first, min(end, first + size)) for first in range(start, end, size)]
        return await worst_of(self._loop, map(partial(self._blank_step, is_wanted), steps))

    async def _blank_step(self, is_wanted: Callable[[int, int], bool] | None, rows: tuple[int, int]) -> int:
        start, end = rows
        if granted := self._budget.claim(end - start):
            await granted
        try:
            await Pacer(self._loop).give_way()
            await self._zones.outwait_blanking(start, end)
            if not self._zones.are_blank(start, end) and not await self._blank(start, end, is_wanted):
                return DECLINED
        finally:
            self._budget.release(end - start)
        self.forget(self._geometry.stripe_start(start), self._geometry.stripe_start(end))
        self.on_blank.emit(start, end)
        return 0

    async def _blank(self, start: int, end: int, is_wanted: Callable[[int, int], bool] | None) -> bool:
        if not self._zones.may_cut_out(start, end):
            await self._first_writes.close_the_idlest_range()
        async with self._updater.update(start, end) as update:
            if self._unsynced.doubts(start, end) or (is_wanted and not is_wanted(start, end)):
                return False
            await self._updater.permitted(update)
            await self._updater.conceal(update)
            await self._transfers.flush(self._roster.serving)
            if not await self._clear(start, end):
                return False
            self._disputes.settle(start, end)
            self._losses.note_blank(start, end)
            for member in self._roster.serving:
                self._stale.unmark(member, start, end)
        return True

    async def _clear(self, start: int, end: int) -> bool:
        """After a halt nothing is committed, so the rows may then stay listed as being trimmed."""
        zones = self._zones.wholly_within(start, end)
        self._zones.trimming.append((start, end))
        await self._superblocks.commit()
        if self._zones.fresh.overlaps(start, end):
            await self._zones.fold()
        if (cleared := self._zones.begin_blanking(zones)) is None:
            self._zones.trimming.remove((start, end))
            return False
        try:
            await cleared
            self._zones.trimming.remove((start, end))
            await self._checkpoints.cover_everything()
        finally:
            self._zones.end_blanking(zones)
        return True
