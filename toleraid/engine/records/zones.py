"""Which rows are *in use*. The others are *blank*: they read as zeros, whatever the drives hold.

A row is in use if its zone's bit is set, or if it is *fresh*: in one of a few ranges of whole stripes that
the superblock lists. Those spare a sequential writer the updates of the bitmap, and where a zone is several
stripes, its zeroing.

Scattered writes leave millions of runs in use. So a question about many rows gives a count, or only as many
runs as its caller takes.
"""

from collections import deque
from collections.abc import Iterable, Iterator
from itertools import islice
from math import inf
from typing import Final

from toleraid.drives import Loop, Pool
from toleraid.ondisk import MAX_FRESH_RANGES, MAX_TRIMMING_RANGES, Geometry, Superblock, bitmap

from ..basics.bits import Bits
from ..basics.flags import ranges_with, units_of
from ..basics.ranges import RangeSet
from ..basics.tasks import Future, Rounds, Signal
from ..members.member import Member
from ..members.roster import Roster
from ..members.transfers import Transfers
from .bitmaps import StoredBitmap

_BLANKINGS_REMEMBERED: Final = 64
_MOST_EDGES_AT_ONCE: Final = 256
_MOST_LACKING_RANGES: Final = 256
"""A start looks at only a sample of them."""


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
        self.bits = Bits(geometry.zones)
        self.blank = 0
        """How many bits are clear."""
        self.fresh = RangeSet(found.fresh)
        self.under_way: list[tuple[int, int]] = []
        """Rows that are coming into use, and may have chosen their members already."""
        self.trimming: list[tuple[int, int]] = []
        """Rows whose bits a trim may be clearing. The superblock lists them."""
        self.blankings = 0
        self.used_at = -inf
        """When rows last came into use."""
        self._found_trimming = RangeSet(found.trimming)
        self._lacking: dict[Member, RangeSet] = {}
        """Rows whose bits a member's own copy had clear at the start, though another's had them set."""
        self._zone_bytes, self._data_bytes = geometry.zone_bytes, geometry.data_bytes
        self._blanked: deque[tuple[int, int]] = deque(maxlen=_BLANKINGS_REMEMBERED)
        self._being_blanked: list[tuple[int, int]] = []
        self._blanking_ended = Signal(loop)
        self._folds = Rounds(loop, self._fold)

    def _bits_of(self, page: int) -> bytes:
        return self.bits.read(page * bitmap.BITS_BYTES_PER_PAGE, bitmap.BITS_BYTES_PER_PAGE)

    def _take(self, page: int, bits: bytes) -> None:
        self.bits.write(page * bitmap.BITS_BYTES_PER_PAGE, bits)
        self.blank = self.bits.units - self.bits.total

    def _note_lacking(self, member: Member, first_unit: int, lacking: int) -> None:
        rows = self._lacking.setdefault(member, RangeSet())
        if not lacking or len(rows) >= _MOST_LACKING_RANGES:
            return
        flags = bitmap.unpack(lacking.to_bytes(-(-lacking.bit_length() // 8), "little"))
        for first, last in ranges_with(flags, 1, 1, len(flags)):
            # A member that is ahead in a trim lacks nothing.
            for gap in self._found_trimming.gaps(*self.rows_of(range(first_unit + first, first_unit + last))):
                rows.add(*gap)
            if len(rows) >= _MOST_LACKING_RANGES:
                return

    def rows_of(self, zones: range) -> tuple[int, int]:
        return zones.start * self._zone_bytes, min(zones.stop * self._zone_bytes, self._data_bytes)

    def wholly_within(self, start: int, end: int) -> range:
        last = self.bits.units if end == self._data_bytes else end // self._zone_bytes
        return range(-(-start // self._zone_bytes), last)

    def are_blank(self, start: int, end: int) -> bool:
        """All of them."""
        if not self.blank:
            return False
        stop = -(-end // self._zone_bytes)
        is_unmarked = self.bits.find(1, start // self._zone_bytes, stop) == stop
        return is_unmarked and not self.fresh.overlaps(start, end)

    def are_marked(self, zones: range) -> bool:
        return self.bits.find(0, zones.start, zones.stop) == zones.stop

    def blank_runs(self, start: int, end: int) -> Iterator[tuple[int, int]]:
        for first, last in self._unmarked(start, end):
            yield from self.fresh.gaps(first, last)

    def used_runs(self, start: int, end: int) -> Iterator[tuple[int, int]]:
        for first, last in self.blank_runs(start, end):
            if start < first:
                yield start, first
            start = last
        if start < end:
            yield start, end

    def blank_within(self, start: int, end: int) -> list[tuple[int, int]]:
        """Of a few rows."""
        zones = units_of(start, end, self._zone_bytes)
        return list(self.blank_runs(start, end)) if self.blank and not self.are_marked(zones) else []

    def _unmarked(self, start: int, end: int) -> Iterator[tuple[int, int]]:
        unit = self._zone_bytes
        for first, last in self.bits.runs(0, start // unit, -(-end // unit)):
            yield max(start, first * unit), min(end, last * unit)

    def used_bytes(self, start: int, end: int) -> int:
        if not self.blank or start == end:
            return end - start
        fresh = [
            last - first - self._marked_bytes(first, last) for first, last in self.fresh.within(start, end)
        ]
        return self._marked_bytes(start, end) + sum(fresh)

    def _marked_bytes(self, start: int, end: int) -> int:
        bits, unit = self.bits, self._zone_bytes
        first, stop = start // unit, -(-end // unit)
        ends = bits.get(first) * (start % unit) + bits.get(stop - 1) * (-end % unit)
        return bits.count(first, stop) * unit - ends

    def blank_until(self, start: int, end: int) -> int:
        """The first of these rows that a member attached by now might have to be given, or else their end."""
        unit = self._zone_bytes
        for first, last in [*self.under_way, *self.fresh]:
            if last > start:
                end = min(end, first)
        return max(start, min(end, self.bits.find(1, start // unit, -(-end // unit)) * unit))

    def blank_from(self, start: int, end: int) -> int:
        """Of a few rows: from where on `blank_until` would pass over all the rest."""
        for first, last in self.blank_within(start, end)[-1:]:
            if last == end and self.blank_until(first, end) == end:
                return first
        return end

    def marked_until(self, start: int, end: int) -> int:
        unit = self._zone_bytes
        return max(start, min(end, self.bits.find(0, start // unit, -(-end // unit)) * unit))

    def even_until(self, unit_bytes: int, start: int, end: int) -> int:
        """Up to where, at least, the zones within each larger unit are all marked or all clear."""
        ratio, bits = unit_bytes // self._zone_bytes, self.bits
        zone, stop = start // unit_bytes * ratio, -(-end // self._zone_bytes)
        for _ in range(_MOST_EDGES_AT_ONCE):
            if ratio == 1 or (zone := bits.find(1 - bits.get(zone), zone, stop)) == stop:
                return end
            if zone % ratio:
                break
            zone = (bits.first_split(ratio, zone, stop) - 1) // ratio * ratio
        return max(start, zone // ratio * unit_bytes)

    def first_settled_blank(self, start: int, end: int) -> tuple[int, int] | None:
        """The first run that no write is on its way to, and that would also be blank after a crash."""
        unsettled = RangeSet([*self.under_way, *self._being_blanked])
        for first, last in self.blank_runs(start, end):
            for settled in unsettled.gaps(first, last):
                return settled
        return None

    def unknown_to(self, member: Member, own_fresh: Iterable[tuple[int, int]]) -> RangeSet:
        """At a start: rows in use that the member's own bitmap and superblock call blank."""
        unknown = self._lacking.pop(member, RangeSet())
        for first, last in self.fresh:
            for start, end in islice(self._unmarked(first, last), _MOST_LACKING_RANGES):
                unknown.add(start, end)
        for start, end in own_fresh:
            unknown.discard(start, end)
        return unknown

    def trimming_for_superblock(self) -> tuple[tuple[int, int], ...]:
        return tuple(RangeSet(self.trimming).coarsened(MAX_TRIMMING_RANGES))

    def add_fresh(self, start: int, end: int) -> bool:
        """For the next commit to record. False if the superblock has no room."""
        if len(self.fresh) == MAX_FRESH_RANGES and not self.fresh.overlaps(start - 1, end + 1):
            return False
        self.fresh.add(start, end)
        self.used_at = self._loop.now
        return True

    async def mark_used(self, runs: list[range]) -> None:
        """All rows of these zones are durable, and consistent."""
        for zones in runs:
            self._set(zones, 1)
        await self.save_changes()
        self.used_at = self._loop.now
        self._roster.check()
        for zones in runs:
            if self.may_cut_out(*self.rows_of(zones)):
                self.fresh.discard(*self.rows_of(zones))

    def fold(self) -> Future[None]:
        """Turns the fresh ranges into bits, but for their ends. Those who ask together share the work."""
        return self._folds.request()

    async def _fold(self) -> None:
        whole = [self.wholly_within(start, end) for start, end in self.fresh]
        if runs := [zones for zones in whole if zones]:
            await self.mark_used(runs)

    def _set(self, zones: range, value: int) -> None:
        self.bits.fill(value, zones.start, zones.stop)
        self.blank = self.bits.units - self.bits.total
        self._touch(zones)

    def begin_blanking(self, zones: range) -> Future[None] | None:
        """Gives the update of the bitmap, or None if the superblock has no room. Pair with `end_blanking`."""
        rows = self.rows_of(zones)
        if not self.may_cut_out(*rows):
            return None
        self.fresh.discard(*rows)
        self._set(zones, 0)
        self.blankings += 1
        self._blanked.append(rows)
        self._being_blanked.append(rows)
        return self.save_changes()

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
