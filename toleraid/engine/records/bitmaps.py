"""The two bitmaps that every member carries, and the rules of the write-intent one.

A start takes the union of the current members' copies.
"""

from collections.abc import Iterable, Iterator
from typing import Final
from uuid import UUID

from toleraid.drives import Loop, Pool, Priority
from toleraid.ondisk import Geometry, bitmap

from ..basics.flags import as_flags, as_number, union, units_of
from ..basics.ranges import RangeSet
from ..basics.tasks import Future, Pacer, Rounds, together
from ..members.extents import aligned_copy
from ..members.member import Member
from ..members.roster import Roster
from ..members.transfers import Transfers
from .unsynced import Unsynced

PAGES_A_PIECE: Final = 128
"""A zone bitmap may have thousands of pages, so it is read and written in pieces."""
_SYMBOLS_A_PAGE_COSTS: Final = 8
_MOST_LEAD_BYTES: Final = 16 << 20
"""Setting bits ahead spares small regions an update each, and lengthens a resync by this much."""


class StoredBitmap:
    """Reading and writing one. A subclass keeps the bits, in whatever form suits it."""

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
        self._loop = loop
        self._pool = pool
        self._uuid = uuid
        self._roster = roster
        self._transfers = transfers
        self._offset = offset
        self._units = units
        self._pages = bitmap.size_bytes(units) // bitmap.PAGE_BYTES
        self._changed_pages: set[int] = set()
        self._gifts: list[tuple[Member, range]] = []
        """Pages that the next round writes to one member alone."""
        self._rounds = Rounds(loop, self._write_changed)

    def _bits_of(self, page: int) -> bytes:
        raise NotImplementedError

    def _take(self, page: int, bits: bytes) -> None:
        """Of one or more pages, as they were loaded."""
        raise NotImplementedError

    def _note_lacking(self, member: Member, first_unit: int, lacking: int) -> None:
        """`lacking` has a bit for each unit that is set on another member, and clear on this one."""

    async def load(self, members: list[Member]) -> RangeSet:
        """Returns the units that no member could tell us about, which come out set."""
        unknown = RangeSet()
        for pages in _pieces(range(self._pages)):
            copies = await together(self._loop, [self._read_copy(member, pages) for member in members])
            offset, first_unit = self._offset_of(pages.start), pages.start * bitmap.UNITS_PER_PAGE
            decoded = {copy: bitmap.decode(copy, self._uuid, offset) for copy in set(copies)}
            blocks = len(pages) * bitmap.UNITS_PER_PAGE // bitmap.UNITS_PER_BLOCK
            bits, unknown_blocks = bitmap.merge(list(decoded.values()), blocks)
            self._take(pages.start, bits)
            for block in unknown_blocks:
                first = first_unit + block * bitmap.UNITS_PER_BLOCK
                unknown.add(first, min(self._units, first + bitmap.UNITS_PER_BLOCK))
                self._changed_pages.add(first // bitmap.UNITS_PER_PAGE)
            if len(decoded) > 1:
                self._changed_pages.update([p for p in pages if _differ(copies, p - pages.start)])
                for member, copy in zip(members, copies, strict=True):
                    own = bitmap.merge([decoded[copy]], blocks)[0]
                    self._note_lacking(member, first_unit, as_number(bits) & ~as_number(own))
        return unknown

    def save_changes(self) -> Future[None]:
        """Done when they are durable on every member still serving. Loading counts what differed as one."""
        return self._rounds.request()

    async def give_to(self, member: Member) -> None:
        """All of it, to a member that has been getting only the changes."""
        for pages in _pieces(range(self._pages)):
            self._gifts.append((member, pages))
            await self._rounds.request()
            self._roster.check()

    def _touch(self, units: range) -> None:
        self._changed_pages.update(units_of(units.start, units.stop, bitmap.UNITS_PER_PAGE))

    def _offset_of(self, page: int) -> int:
        return self._offset + page * bitmap.PAGE_BYTES

    async def _read_copy(self, member: Member, pages: range) -> bytes:
        """Page by page if need be, so that one bad sector does not discard the rest."""
        transfers, size, offset = self._transfers, bitmap.PAGE_BYTES, self._offset_of(pages.start)
        if (whole := await transfers.read(member, offset, len(pages) * size, Priority.URGENT)) is not None:
            return bytes(whole)
        copy = bytearray(len(pages) * size)
        for at in range(0, len(copy) if await transfers.probe(member) else 0, size):
            if page := await transfers.read(member, offset + at, size, Priority.URGENT):
                copy[at : at + size] = page
        return bytes(copy)

    async def _write_changed(self) -> None:
        self._roster.check()
        changed, self._changed_pages = sorted(self._changed_pages), set()
        gifts, self._gifts = self._gifts, []
        for at in range(0, len(changed), PAGES_A_PIECE):
            await self._write(None, changed[at : at + PAGES_A_PIECE])
        for member, pages in gifts:
            await self._write(member, pages)

    async def _write(self, only: Member | None, pages: Iterable[int]) -> None:
        """Pages that follow one another take one operation."""
        writes, pacer = [], Pacer(self._loop)
        for first, last in RangeSet([(page, page + 1) for page in pages]):
            bits = []
            for page in range(first, last):
                bits.append(self._bits_of(page))
                await pacer.after(_SYMBOLS_A_PAGE_COSTS)
            raw = bitmap.encode(b"".join(bits), self._uuid, self._offset_of(first))
            writes.append((self._offset_of(first), aligned_copy(self._pool, raw)))
        self._roster.check()
        members = [member for member in self._roster.serving if only is None or member is only]
        await together(self._loop, [self._transfers.write_metadata(m, writes, "bitmap") for m in members])


def _pieces(pages: range) -> Iterator[range]:
    for at in range(0, len(pages), PAGES_A_PIECE):
        yield pages[at : at + PAGES_A_PIECE]


def _differ(copies: list[bytes], page: int) -> bool:
    return len({copy[page * bitmap.PAGE_BYTES : (page + 1) * bitmap.PAGE_BYTES] for copy in copies}) > 1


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
        self.flags = bytearray(geometry.regions)
        self._geometry = geometry
        self._unsynced = unsynced
        self.writes_begun = 0
        self._writers: dict[int, int] = {}
        self._recent = bytearray(len(self.flags))
        self._being_set: dict[int, Future[None]] = {}

    def _bits_of(self, page: int) -> bytes:
        return bitmap.pack(self.flags[page * bitmap.UNITS_PER_PAGE : (page + 1) * bitmap.UNITS_PER_PAGE])

    def _take(self, page: int, bits: bytes) -> None:
        first = page * bitmap.UNITS_PER_PAGE
        flags = bitmap.unpack(bits)[: len(self.flags) - first]
        self.flags[first : first + len(flags)] = flags

    def mark(self, regions: range) -> None:
        """In memory. The next update of the bitmap writes them."""
        self.flags[regions.start : regions.stop] = b"\1" * len(regions)
        self._touch(regions)

    @property
    def has_writers(self) -> bool:
        return bool(self._writers)

    def enter(self, region: int) -> Future[None] | None:
        """Await the result, if any, before changing the region. Pair with `leave`."""
        self.writes_begun += 1
        self._writers[region] = self._writers.get(region, 0) + 1
        self._recent[region] = 1
        if not self.flags[region]:
            regions = range(region, region + 1 + self._lead(region))
            clear = [r for r in regions if not self.flags[r]]
            self.mark(regions)
            self._being_set.update(dict.fromkeys(clear, self.save_changes()))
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
        for first in range(0, len(flags), bitmap.UNITS_PER_PAGE):
            page = slice(first, first + bitmap.UNITS_PER_PAGE)
            if flags[page] != self.flags[page]:
                self._touch(range(first, first + 1))
        self.flags[:] = flags
        return self.save_changes()

    def _unneeded(self) -> int:
        if self._roster.removed:
            return 0
        needs = [member.needs() for member in self._roster.members]
        return as_number(self.flags) & ~union([self._unsynced.regions, *needs])
