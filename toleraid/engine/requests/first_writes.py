"""Writing to a blank stripe.

There is nothing to tear, so it needs no journal, and nothing to read:

1. Lock the stripe, and write all of it in place, with zeros for the rest.   It is still blank after a crash.
2. Flush every member.
3. Commit it as fresh.   Only now is it in use, and may the write be acknowledged, or another follow it.

The superblock lists few fresh ranges. Where a zone is one stripe, they turn into bits when they are many.
Where it is several, a small write by itself has its whole zone zeroed instead, and a range that is no longer
growing is closed to make room.
"""

from collections import deque
from typing import Final

from toleraid.drives import ZEROS, Kind, Loop, Pool, Priority
from toleraid.ondisk import MAX_FRESH_RANGES, Geometry

from ..basics.ranges import RangeSet
from ..basics.tasks import Budget, Rounds, together
from ..members.extents import Extent, Placed, aligned_copy
from ..members.roster import Roster
from ..members.transfers import Transfers
from ..records.disputes import Disputes
from ..records.stale import StaleRanges
from ..records.superblocks import Superblocks
from ..records.zones import Zones
from ..rows.codec import Codec
from ..rows.failed_writes import FailedWrites
from ..rows.parity import BandWrite
from ..rows.updates import RowUpdater
from ..rows.zeroing import ZoneInitialiser

_MOST_STREAMS: Final = MAX_FRESH_RANGES // 2
"""The other ranges are for stripes that end out of order, and for the ends that a trim leaves."""
_STRIPES_REMEMBERED: Final = 256
_ZONES_WORTH_FOLDING: Final = 1024


class FirstWrites:
    def __init__(
        self,
        loop: Loop,
        pool: Pool,
        geometry: Geometry,
        roster: Roster,
        transfers: Transfers,
        zones: Zones,
        superblocks: Superblocks,
        disputes: Disputes,
        stale: StaleRanges,
        codec: Codec,
        budget: Budget,
        updater: RowUpdater,
        failed_writes: FailedWrites,
        initialiser: ZoneInitialiser,
    ) -> None:
        self._loop = loop
        self._pool = pool
        self._stripes_are_zones = geometry.zone_bytes == geometry.chunk_bytes
        self._geometry = geometry
        self._roster = roster
        self._transfers = transfers
        self._zones = zones
        self._superblocks = superblocks
        self._disputes = disputes
        self._stale = stale
        self._codec = codec
        self._budget = budget
        self._updater = updater
        self._failed_writes = failed_writes
        self._initialiser = initialiser
        self._recent: deque[int] = deque(maxlen=_STRIPES_REMEMBERED)
        self._written: dict[int, list[Placed]] = {}
        """By their first row: stripes that await the next round."""
        self._rounds = Rounds(loop, self._bring_into_use)

    async def write(self, write: BandWrite) -> int | None:
        """0 or an errno. None if it is still to be made, as any other write to rows in use."""
        zones, chunk_bytes = self._zones, self._geometry.chunk_bytes
        start = write.start - write.start % chunk_bytes
        end, before = start + chunk_bytes, (start - chunk_bytes, start)
        extends = before in zones.under_way or zones.fresh.overlaps(start - 1, end + 1)
        is_large = 2 * sum(map(len, write.payloads)) >= self._geometry.stripe_bytes
        # Files zero a zone for next to nothing, and stay sparse.
        costs_no_more = self._stripes_are_zones and not self._roster.all_punch_holes
        if extends or is_large or costs_no_more or (start > 0 and not zones.are_blank(*before)):
            zones.under_way.append((start, end))
            try:
                if not extends and len(zones.fresh) >= _MOST_STREAMS:
                    await self.close_the_idlest_range()
                if (outcome := await self._write_once(write, start, end, is_large)) is not None:
                    return outcome
            finally:
                zones.under_way.remove((start, end))
        if not zones.are_blank(start, end):
            return None
        return await self._initialiser.initialise(start, end, Priority.FOREGROUND) or None

    async def _write_once(self, write: BandWrite, start: int, end: int, is_large: bool) -> int | None:
        claim = (end - start) * self._geometry.slots
        if granted := self._budget.claim(claim, not is_large):
            await granted
        try:
            async with self._updater.update(start, end) as update:
                if not self._zones.are_blank(start, end):
                    return None
                await self._updater.permitted(update)
                placed = self._roster.place(self._stripe(write, start, end))
                failures = await self._transfers.write_rows(
                    placed, Priority.BULK if is_large else Priority.FOREGROUND
                )
                if failures:
                    await self._flush()
                    self._failed_writes.note(failures[0])
                    return failures[0].error
                self._written[start] = placed
                await self._rounds.request()
                self._roster.check()
                return None if self._zones.are_blank(start, end) else 0
        finally:
            self._budget.release(claim)

    async def _bring_into_use(self) -> None:
        """Steps 2 and 3, for all that has been written. One stays blank if the superblock has no room."""
        written, self._written = self._written, {}
        await self._flush()
        zones, chunk_bytes = self._zones, self._geometry.chunk_bytes
        for start in sorted(written):
            self._disputes.settle(start, start + chunk_bytes)
            await self._stale.heal(written[start])
        runs = RangeSet([*zones.fresh, *[(start, start + chunk_bytes) for start in written]])
        if self._stripes_are_zones and len(runs) >= _MOST_STREAMS:
            marking = zones.mark_used([zones.wholly_within(start, end) for start, end in runs])
            # No journal holds these writes, so only its generation gives away a copy that lacks them.
            await together(self._loop, [marking, self._superblocks.commit()])
            return
        self._recent.extend(
            [start for start in sorted(written) if zones.add_fresh(start, start + chunk_bytes)]
        )
        await self._superblocks.commit()
        if any(len(zones.wholly_within(start, end)) >= _ZONES_WORTH_FOLDING for start, end in zones.fresh):
            await zones.fold()

    async def _flush(self) -> None:
        await self._transfers.flush(self._roster.serving)
        await self._superblocks.agreed()

    def _stripe(self, write: BandWrite, start: int, end: int) -> list[Extent]:
        length, data = end - start, self._geometry.data
        shards = [ZEROS[:length]] * data
        for piece, new in zip(write.band, write.payloads, strict=True):
            if len(new) == length:
                shards[piece.shard] = new
            else:
                shards[piece.shard] = padded = aligned_copy(self._pool, ZEROS[:length])
                padded[piece.start - start : piece.end - start] = new
        parity = [self._pool.take(length) for _ in write.slots[data:]]
        self._codec.encode(start, shards, parity)
        return [
            Extent(slot, start, length, Kind.WRITE, shard)
            for slot, shard in zip(write.slots, shards + parity, strict=True)
        ]

    async def close_the_idlest_range(self) -> None:
        """Makes room in the superblock, by zeroing the rest of two zones at most. It may fail."""
        start, end = min(self._zones.fresh, key=self._last_extended)
        for row in start, end - 1:
            if self._zones.fresh.overlaps(row, row + 1):
                await self._initialiser.initialise(row, row + 1, Priority.FOREGROUND)
        await self._zones.fold()

    def _last_extended(self, rows: tuple[int, int]) -> int:
        return max([-1, *[turn for turn, row in enumerate(self._recent) if rows[0] <= row < rows[1]]])
