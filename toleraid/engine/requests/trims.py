"""Making zones blank once all of their bytes have been trimmed, at once or in pieces.

1. Lock the rows, and flush.   They are durable and consistent, so the zone may be found in use after a crash.
2. Commit that, and clear the bits.   A start takes the union of the members' bitmaps, and blames none.
3. Make a checkpoint.   No record can now be replayed over a first write, and an older copy of a member, which
   would bring the zone back, shows its age.
4. Give the space back, on the members that can.
"""

import errno
from collections.abc import Callable
from functools import partial
from typing import Final

from toleraid.drives import Loop
from toleraid.ondisk import Geometry

from ..basics.ranges import RangeSet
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

_MOST_PIECES: Final = 1 << 14
_STEP_BYTES: Final = 64 << 20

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
    ) -> None:
        self.pieces = RangeSet()
        """Bytes of the array that have been trimmed, and not written since. A stop forgets them."""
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

    def add(self, start: int, end: int) -> range:
        """Returns the zones that this piece completes."""
        if len(self.pieces) >= _MOST_PIECES:
            self.pieces = RangeSet()
        self.pieces.add(start, end)
        unit = self._geometry.zone_bytes * self._geometry.data
        first, last = start // unit, (end - 1) // unit
        return range(
            first + (not self.cover(range(first, first + 1))), last + self.cover(range(last, last + 1))
        )

    def cover(self, zones: range) -> bool:
        start, end = self._zones.rows_of(zones)
        return self.pieces.covers(start * self._geometry.data, end * self._geometry.data)

    async def blank(self, zones: range, is_wanted: Callable[[range], bool] | None) -> int:
        """Gives 0 or an errno. `is_wanted` is asked once no write to a part can be under way."""
        step = max(1, _STEP_BYTES // self._geometry.zone_bytes)
        parts = [zones[at : at + step] for at in range(0, len(zones), step)]
        return await worst_of(self._loop, map(partial(self._blank, is_wanted), parts))

    async def _blank(self, is_wanted: Callable[[range], bool] | None, zones: range) -> int:
        start, end = self._zones.rows_of(zones)
        await self._zones.outwait_blanking(start, end)
        if self._zones.are_blank(start, end):
            return 0
        if not self._zones.may_cut_out(start, end):
            await self._first_writes.close_the_idlest_range()
        async with self._updater.update(start, end) as update:
            if self._unsynced.doubts(start, end) or (is_wanted and not is_wanted(zones)):
                return DECLINED
            await self._updater.permitted(update)
            await self._updater.conceal(update)
            await self._transfers.flush(self._roster.serving)
            if not await self._clear(zones):
                return DECLINED
            self._disputes.settle(start, end)
            self._losses.note_blank(start, end)
            for member in self._roster.serving:
                self._stale.unmark(member, start, end)
            await self._transfers.give_back(start, end)
        return 0

    async def _clear(self, zones: range) -> bool:
        """After a halt nothing is committed, so the count may then stay as it is."""
        self._zones.trims_begun += 1
        await self._superblocks.commit()
        await self._zones.fold(*self._zones.rows_of(zones))
        if (cleared := self._zones.begin_blanking(zones)) is None:
            self._zones.trims_begun -= 1
            return False
        try:
            await cleared
            self._zones.trims_begun -= 1
            await self._checkpoints.cover_everything()
        finally:
            self._zones.end_blanking(zones)
        return True
