"""Taking up the room that every member has gained. One run records that, and the next one serves it.

1. Where zones must become larger, zero the blank part of each that is partly in use.   Nothing has changed.
2. Hold writes back, and stop clean.   The logs are now empty, and no intent bit is needed.
3. Zero what the last zone gains, and write the new bitmaps over the logs.   The old bitmaps still count.
4. Commit the new geometry.   A start takes the newest it finds. Every member has the bitmaps of both.
"""

import os
from random import Random

from toleraid.drives import Kind, Loop, Pool, Priority
from toleraid.ondisk import Geometry, bitmap

from ..basics.reports import ArrayError
from ..basics.tasks import Pacer, together
from ..members.extents import Extent, aligned_copy
from ..members.member import Member
from ..members.roster import Roster
from ..members.transfers import Transfers
from ..records.bitmaps import PAGES_A_PIECE
from ..records.superblocks import Superblocks
from ..records.unsynced import Unsynced
from ..records.zones import Zones
from ..rows.zeroing import ZoneInitialiser
from .first_sync import FirstSync
from .lifecycle import Lifecycle
from .scheduler import Scheduler

_PASSES = 3
"""Clients make more uneven zones during each. What the last leaves is done while they are held back."""
_POLL_SECONDS = 0.05
_UNCHANGED = "The array keeps its size, and its data is safe."


class Growth:
    def __init__(
        self,
        loop: Loop,
        pool: Pool,
        geometry: Geometry,
        rng: Random,
        roster: Roster,
        transfers: Transfers,
        zones: Zones,
        unsynced: Unsynced,
        superblocks: Superblocks,
        initialiser: ZoneInitialiser,
        lifecycle: Lifecycle,
        scheduler: Scheduler,
        first_sync: FirstSync,
    ) -> None:
        self._loop = loop
        self._pool = pool
        self._geometry = geometry
        self._rng = rng
        self._roster = roster
        self._transfers = transfers
        self._zones = zones
        self._unsynced = unsynced
        self._superblocks = superblocks
        self._initialiser = initialiser
        self._lifecycle = lifecycle
        self._scheduler = scheduler
        self._first_sync = first_sync

    def room_bytes(self) -> int:
        """Of each member."""
        if self._roster.redundancy < self._geometry.parity:
            return 0
        return self._geometry.room_on(min(map(_present_bytes, self._roster.serving)))

    def plan(self) -> Geometry:
        """Raises ArrayError, like all that follows."""
        self._check_whole()
        if not (room_bytes := self.room_bytes()):
            smallest = min(self._roster.serving, key=_present_bytes)
            raise ArrayError(
                f"There is no room to grow, since {smallest} has only {_present_bytes(smallest)} bytes. "
                "Nothing was changed. Enlarge every member, or `replace` each with a larger drive."
            )
        self.check(grown := self._geometry.grown(room_bytes))
        return grown

    def check(self, grown: Geometry) -> None:
        self._check_whole()
        for member in self._roster.members:
            if member.queue and _present_bytes(member) < grown.member_bytes:
                raise ArrayError(
                    f"{member} has {_present_bytes(member)} bytes, and a member would need "
                    f"{grown.member_bytes}. {_UNCHANGED} Enlarge that drive, or `remove` it."
                )

    async def prepare(self, grown: Geometry) -> None:
        """Step 1, among the clients."""
        for _ in range(_PASSES):
            self._first_sync.want_uneven(grown.zone_bytes)
            if self._first_sync.is_wanted:
                self._scheduler.postponed.pop(self._first_sync.job, None)
                self._scheduler.reschedule()
            while self._first_sync.is_wanted and await self._lifecycle.rest(_POLL_SECONDS):
                if self._first_sync.job in self._scheduler.postponed:
                    raise ArrayError(f"Blank space could not be zeroed: see the log. {_UNCHANGED}")
        await (
            self._superblocks.commit()
        )  # So that a member that hangs is found before any write waits for it.

    async def finish_preparing(self, grown: Geometry) -> None:
        row, end, unit, pacer = 0, self._geometry.data_bytes, grown.zone_bytes, Pacer(self._loop)
        while row < end:
            if (even_end := self._zones.even_until(unit, row, end)) > row:
                row = even_end
                await pacer.give_way()
            elif error := await self._initialiser.initialise(row, min(end, row + unit), Priority.FOREGROUND):
                raise ArrayError(f"Blank space could not be zeroed ({os.strerror(error)}). {_UNCHANGED}")

    async def record(self, grown: Geometry) -> None:
        """Steps 3 and 4."""
        self.check(grown)
        if self._superblocks.dirty:
            raise ArrayError(f"Some writes cannot be put in place: see `status`. {_UNCHANGED}")
        for member in self._roster.members:
            if member.queue:
                member.queue.device.take_up_room()
        start = self._geometry.data_bytes
        length = min(-start % grown.zone_bytes, grown.data_bytes - start)
        gained = [Extent(slot, start, length, Kind.UNMAP, None) for slot in range(grown.slots) if length]
        failures = await self._transfers.write_rows(self._roster.place(gained), Priority.FOREGROUND)
        await self._transfers.flush(self._roster.serving)
        written = await self._write_bitmaps(grown)
        await self._superblocks.agreed()
        self._check_whole()
        if failures or not written:
            raise ArrayError(f"A member could not be written, and may be out of space. {_UNCHANGED}")
        await self._superblocks.commit_grown(grown, self._rng.randrange(1, 1 << 64))

    def _check_whole(self) -> None:
        """What a member has missed is known only by regions, which change."""
        if not self._roster.is_complete or self._unsynced.pending:
            raise ArrayError(
                f"Every member must be active for the array to grow, and no resync be left. {_UNCHANGED} "
                "`wait` for any rebuild, `replace` or `remove` any member that is out, and try again."
            )

    async def _write_bitmaps(self, grown: Geometry) -> bool:
        array, size = self._superblocks.latest.array, bitmap.BITS_BYTES_PER_PAGE
        offset, ratio = grown.intent_bitmap_offset, grown.zone_bytes // self._geometry.zone_bytes
        written = await self._write(
            offset, bitmap.encode(bitmap.uniform(False, grown.regions), array, offset)
        )
        pages, pacer = bitmap.size_bytes(grown.zones) // bitmap.PAGE_BYTES, Pacer(self._loop)
        for first in range(0, pages, PAGES_A_PIECE):
            offset, bits = grown.zone_bitmap_offset + first * bitmap.PAGE_BYTES, []
            for page in range(first, min(pages, first + PAGES_A_PIECE)):
                bits.append(self._zones.bits.read_joined(ratio, page * size, size).ljust(size, b"\0"))
                await pacer.after(ratio)
            written = written and await self._write(offset, bitmap.encode(b"".join(bits), array, offset))
        return written

    async def _write(self, offset: int, raw: bytes) -> bool:
        writes, members = [(offset, aligned_copy(self._pool, raw))], self._roster.serving
        outcomes = [self._transfers.write_metadata(m, writes, "bitmap", if_room=True) for m in members]
        return all(await together(self._loop, outcomes))


def _present_bytes(member: Member) -> int:
    return member.queue.device.present_bytes() if member.queue else 0
