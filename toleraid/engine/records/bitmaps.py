"""The two bitmaps that every member carries, and the rules of the write-intent one.

A start takes the union of the current members' copies.
"""

from collections.abc import Iterable
from typing import Final
from uuid import UUID

from toleraid.drives import Loop, Pool, Priority
from toleraid.ondisk import Geometry, bitmap

from ..basics.flags import as_flags, as_number, union, units_of
from ..basics.tasks import Future, Pacer, Rounds, together
from ..members.extents import aligned_copy
from ..members.member import Member
from ..members.roster import Roster
from ..members.transfers import Transfers
from .unsynced import Unsynced

_SYMBOLS_A_PAGE_COSTS: Final = 24
_MOST_LEAD_BYTES: Final = 16 << 20
"""Setting bits ahead spares small regions an update each, and lengthens a resync by this much."""


class StoredBitmap:
    def __init__(
        self,
        loop: Loop,
        pool: Pool,
        uuid: UUID,
        roster: Roster,
        transfers: Transfers,
        offset: int,
        units: int,
    ) -> None:
        self.flags = bytearray(units)
        self.lacking: dict[Member, bytearray] = {}
        """The units that a member's own copy had clear at the start, though another's had them set."""
        self._loop = loop
        self._pool = pool
        self._uuid = uuid
        self._roster = roster
        self._transfers = transfers
        self._offset = offset
        self._changed_pages: set[int] = set()
        self._rounds = Rounds(loop, self._write_changed)

    async def load(self, members: list[Member]) -> list[range]:
        """Returns the units that no member could tell us about, which come out set."""
        units = len(self.flags)
        copies = await together(self._loop, map(self._read_copy, members))
        self.flags, unknown = bitmap.merge(copies, units, self._uuid, self._offset)
        for member, copy in zip(members, copies, strict=True) if len(set(map(bytes, copies))) > 1 else ():
            own = bitmap.merge([copy], units, self._uuid, self._offset)[0]
            self.lacking[member] = as_flags(as_number(self.flags) & ~as_number(own), units)
        return unknown

    def change(self, units: Iterable[int], value: int) -> Future[None]:
        """Done when it is durable on every member still serving."""
        for unit in units:
            self.flags[unit] = value
            self._changed_pages.add(unit // bitmap.UNITS_PER_PAGE)
        return self._rounds.request()

    def change_all(self, flags: bytearray) -> Future[None]:
        for page, first in enumerate(range(0, len(flags), bitmap.UNITS_PER_PAGE)):
            if (
                flags[first : first + bitmap.UNITS_PER_PAGE]
                != self.flags[first : first + bitmap.UNITS_PER_PAGE]
            ):
                self._changed_pages.add(page)
        self.flags[:] = flags
        return self._rounds.request()

    def save_all(self) -> Future[None]:
        self._changed_pages.update(units_of(0, len(self.flags), bitmap.UNITS_PER_PAGE))
        return self._rounds.request()

    async def _read_copy(self, member: Member) -> memoryview:
        """Page by page if need be, so that one bad sector does not discard the rest."""
        transfers, size = self._transfers, bitmap.size_bytes(len(self.flags))
        if (copy := await transfers.read(member, self._offset, size, Priority.URGENT)) is None:
            copy = memoryview(bytearray(size))
            for at in range(0, size if await transfers.probe(member) else 0, bitmap.PAGE_BYTES):
                if page := await transfers.read(
                    member, self._offset + at, bitmap.PAGE_BYTES, Priority.URGENT
                ):
                    copy[at : at + bitmap.PAGE_BYTES] = page
        return copy

    async def _write_changed(self) -> None:
        self._roster.check()
        pages, self._changed_pages = sorted(self._changed_pages), set()
        writes, pacer = [], Pacer(self._loop)
        for page in pages:
            await pacer.after(_SYMBOLS_A_PAGE_COSTS)
            flags = self.flags[page * bitmap.UNITS_PER_PAGE : (page + 1) * bitmap.UNITS_PER_PAGE]
            offset = self._offset + page * bitmap.PAGE_BYTES
            writes.append((offset, aligned_copy(self._pool, bitmap.encode(flags, self._uuid, offset))))
        self._roster.check()
        if writes:
            members = self._roster.serving
            await together(self._loop, [self._transfers.write_metadata(m, writes, "bitmap") for m in members])


class IntentBitmap(StoredBitmap):
    """Which regions may differ between members.

    A bit is durable before its region is first written. It is cleared only when the region has been
    idle since before a checkpoint, and neither a member that is behind nor a resync needs it.
    """

    def __init__(
        self,
        loop: Loop,
        pool: Pool,
        geometry: Geometry,
        uuid: UUID,
        roster: Roster,
        transfers: Transfers,
        unsynced: Unsynced,
    ) -> None:
        super().__init__(loop, pool, uuid, roster, transfers, geometry.intent_bitmap_offset, geometry.regions)
        self._geometry = geometry
        self._unsynced = unsynced
        self.writes_begun = 0
        self._writers: dict[int, int] = {}
        self._recent = bytearray(len(self.flags))
        self._being_set: dict[int, Future[None]] = {}

    @property
    def has_writers(self) -> bool:
        return bool(self._writers)

    def enter(self, region: int) -> Future[None] | None:
        """Await the result, if any, before changing the region. Pair with `leave`."""
        self.writes_begun += 1
        self._writers[region] = self._writers.get(region, 0) + 1
        self._recent[region] = 1
        if not self.flags[region]:
            clear = [r for r in range(region, region + 1 + self._lead(region)) if not self.flags[r]]
            self._being_set.update(dict.fromkeys(clear, self.change(clear, 1)))
        return self._being_set.get(region)

    def _lead(self, region: int) -> int:
        """How many regions after this one a sequential writer will want soon. It grows as the writer goes."""
        most = min(_MOST_LEAD_BYTES // self._geometry.region_bytes, len(self.flags) - region - 1, region - 1)
        lead = 0
        while lead < most and region - 1 in self._writers and self._recent[region - 2 - lead]:
            lead += 1
        return lead

    def leave(self, region: int) -> None:
        self._writers[region] -= 1
        if not self._writers[region]:
            del self._writers[region]
            if (durable := self._being_set.get(region)) and durable.done:
                del self._being_set[region]

    def pick_idle(self, however_recent: bool) -> int:
        """Regions to `clear` after the next checkpoint. Normally, none written since the last call."""
        recent, self._recent = self._recent, bytearray(len(self.flags))
        for region in self._writers:
            self._recent[region] = 1
        return self._unneeded() & ~as_number(self._recent if however_recent else recent)

    def clear(self, idle: int) -> Future[None]:
        cleared = idle & self._unneeded() & ~as_number(self._recent)
        flags = as_flags(as_number(self.flags) ^ cleared, len(self.flags))
        # Those that were set ahead, and never written.
        self._being_set = {region: durable for region, durable in self._being_set.items() if flags[region]}
        return self.change_all(flags)

    def _unneeded(self) -> int:
        if self._roster.removed:
            return 0
        needs = [member.needs() for member in self._roster.members]
        return as_number(self.flags) & ~union([self._unsynced.regions, *needs])
