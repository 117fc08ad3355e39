"""Which rows are *in use*. The others are *blank*: they read as zeros, whatever the drives hold.

A row is in use if its zone's bit is set, or if it is *fresh*: in one of a few ranges of whole stripes that
the superblock lists. Those let a sequential writer fill a zone without its being zeroed first.
"""

from collections import deque
from collections.abc import Iterable
from typing import Final

from toleraid.drives import Loop, Pool
from toleraid.ondisk import MAX_FRESH_RANGES, Geometry, Superblock

from ..basics.flags import any_in, ranges_with, units_of
from ..basics.ranges import RangeSet
from ..basics.tasks import Future, Signal
from ..members.member import Member
from ..members.roster import Roster
from ..members.transfers import Transfers
from .bitmaps import StoredBitmap

_BLANKINGS_REMEMBERED: Final = 64


class Zones(StoredBitmap):
    def __init__(
        self,
        loop: Loop,
        pool: Pool,
        geometry: Geometry,
        found: Superblock,
        roster: Roster,
        transfers: Transfers,
    ) -> None:
        super().__init__(
            loop, pool, found.array, roster, transfers, geometry.zone_bitmap_offset, geometry.zones
        )
        self.blank = 0
        """How many bits are clear."""
        self.fresh = RangeSet(found.fresh)
        self.under_way: list[tuple[int, int]] = []
        """Rows that are coming into use, and may have chosen their members already."""
        self.trims_begun = 0
        """Those that may be clearing bits. The superblock says whether there are any."""
        self.blankings = 0
        self._found_trimming = found.trimming
        self._zone_bytes, self._data_bytes = geometry.zone_bytes, geometry.data_bytes
        self._blanked: deque[tuple[int, int]] = deque(maxlen=_BLANKINGS_REMEMBERED)
        self._being_blanked: list[tuple[int, int]] = []
        self._blanking_ended = Signal(loop)

    def count_blank(self) -> None:
        self.blank = self.flags.count(0)

    def rows_of(self, zones: range) -> tuple[int, int]:
        return zones.start * self._zone_bytes, min(zones.stop * self._zone_bytes, self._data_bytes)

    def wholly_within(self, start: int, end: int) -> range:
        last = len(self.flags) if end == self._data_bytes else end // self._zone_bytes
        return range(-(-start // self._zone_bytes), last)

    def are_blank(self, start: int, end: int) -> bool:
        """All of them."""
        return (
            self.blank > 0
            and not any_in(self.flags, 1, start, end, self._zone_bytes)
            and not self.fresh.overlaps(start, end)
        )

    def blank_within(self, start: int, end: int) -> list[tuple[int, int]]:
        return [gap for first, last in self._unmarked(start, end) for gap in self.fresh.gaps(first, last)]

    def _unmarked(self, start: int, end: int) -> list[tuple[int, int]]:
        unit, zones, unmarked = self._zone_bytes, units_of(start, end, self._zone_bytes), []
        last = zones.start
        while self.blank and (first := self.flags.find(0, last, zones.stop)) >= 0:
            if (last := self.flags.find(1, first, zones.stop)) < 0:
                last = zones.stop
            unmarked.append((max(start, first * unit), min(end, last * unit)))
        return unmarked

    def used_within(self, start: int, end: int) -> list[tuple[int, int]]:
        return RangeSet(self.blank_within(start, end)).gaps(start, end)

    def used_bytes(self, start: int, end: int) -> int:
        if not self.blank:
            return end - start
        fresh = [
            last - first - self._marked_bytes(first, last) for first, last in self.fresh.within(start, end)
        ]
        return self._marked_bytes(start, end) + sum(fresh)

    def used_in_regions(self, regions: bytes | bytearray, region_bytes: int) -> int:
        if not self.blank:
            return min(self._data_bytes, regions.count(1) * region_bytes)
        return sum(
            [self.used_bytes(a, b) for a, b in ranges_with(regions, 1, region_bytes, self._data_bytes)]
        )

    def _marked_bytes(self, start: int, end: int) -> int:
        zones, unit = units_of(start, end, self._zone_bytes), self._zone_bytes
        marked_ends = (start % unit if self.flags[zones.start] else 0) + (
            -end % unit if self.flags[zones[-1]] else 0
        )
        marked: int = self.flags.count(1, zones.start, zones.stop) * unit
        return marked - marked_ends

    def touched(self, zones: range) -> bytearray:
        """For each, whether any of its rows is in use."""
        flags = self.flags[zones.start : zones.stop]
        for start, end in self.fresh.within(*self.rows_of(zones)):
            units = units_of(start, end, self._zone_bytes)
            flags[units.start - zones.start : units.stop - zones.start] = b"\1" * len(units)
        return flags

    def blank_until(self, start: int, end: int) -> int:
        """The first of these rows that a member attached by now might have to be given, or else their end."""
        unit = self._zone_bytes
        if (zone := self.flags.find(1, start // unit, -(-end // unit))) >= 0:
            end = zone * unit
        for first, last in [*self.under_way, *self.fresh]:
            if last > start:
                end = min(end, first)
        return max(start, end)

    def unknown_to(self, member: Member, own_fresh: Iterable[tuple[int, int]]) -> RangeSet:
        """At a start: the rows in use that the member's own bitmap and superblock call blank."""
        lacking = b"" if self._found_trimming else self.lacking.get(member, b"")  # It may be ahead.
        unknown = RangeSet(ranges_with(lacking, 1, self._zone_bytes, self._data_bytes))
        for first, last in self.fresh:
            for start, end in self._unmarked(first, last):
                unknown.add(start, end)
        for start, end in own_fresh:
            unknown.discard(start, end)
        return unknown

    def add_fresh(self, start: int, end: int) -> bool:
        """For the next commit to record. False if the superblock has no room."""
        if len(self.fresh) == MAX_FRESH_RANGES and not self.fresh.overlaps(start - 1, end + 1):
            return False
        self.fresh.add(start, end)
        return True

    async def mark_used(self, zones: range) -> None:
        """All of their rows are durable, and consistent."""
        self.blank -= self.flags.count(0, zones.start, zones.stop)
        await self.change(zones, 1)
        self._roster.check()
        if self.may_cut_out(*self.rows_of(zones)):
            self.fresh.discard(*self.rows_of(zones))

    async def fold(self, start: int, end: int) -> None:
        """Turns the fresh ranges that touch these rows into bits, but for their ends."""
        while True:
            whole = [self.wholly_within(a, b) for a, b in self.fresh if a < end and start < b]
            if not (zones := next((z for z in whole if z and self.may_cut_out(*self.rows_of(z))), None)):
                return
            await self.mark_used(zones)

    def begin_blanking(self, zones: range) -> Future[None] | None:
        """Gives the update of the bitmap, or None if the superblock has no room. Pair with `end_blanking`."""
        rows = self.rows_of(zones)
        if not self.may_cut_out(*rows):
            return None
        self.fresh.discard(*rows)
        self.blank += self.flags.count(1, zones.start, zones.stop)
        self.blankings += 1
        self._blanked.append(rows)
        self._being_blanked.append(rows)
        return self.change(zones, 0)

    def end_blanking(self, zones: range) -> None:
        self._being_blanked.remove(self.rows_of(zones))
        self._blanking_ended.notify()

    async def outwait_blanking(self, start: int, end: int) -> None:
        """Until whatever is blank among these rows would also be so after a crash."""
        while any(first < end and start < last for first, last in self._being_blanked):
            await self._blanking_ended.wait()
        self._roster.check()

    def blanked_since(self, blankings: int, start: int, end: int) -> bool:
        """Whether some of these rows may have become blank since that count was noted."""
        count = self.blankings - blankings
        recent = list(self._blanked)[len(self._blanked) - count :]
        return count > len(self._blanked) or any(first < end and start < last for first, last in recent)

    def may_cut_out(self, start: int, end: int) -> bool:
        return len(self.fresh) < MAX_FRESH_RANGES or not self.fresh.covers(start - 1, end + 1)
