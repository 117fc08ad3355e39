"""Where everything lives on a member.

A *slot* is a member's place in the array. A *shard* is its role in one stripe: 0 to k-1 for
data, then the parities. A *row offset* counts bytes from the start of a member's data area, so
the same row offset on every member is one *row*. A *group* is the rows that are coded together:
one row, or with expansion several.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from enum import StrEnum
from functools import cached_property
from typing import Final

from . import bitmap

KIB, MIB = 1 << 10, 1 << 20
SECTOR_BYTES: Final = 4096
SUPERBLOCK_OFFSETS = (0, 64 * KIB)
SUPERBLOCK_SLOT_BYTES = 60 * KIB

PROBE_OFFSET = 60 * KIB
"""A sector that holds nothing, for timing a write."""

_TILE_BYTES = 64 * KIB
_MIN_MEMBER_BYTES = 16 * MIB
_SUPERBLOCKS_END = 128 * KIB
_MAX_METADATA_BYTES = 256 * MIB
_MIN_JOURNAL_BYTES, _MAX_JOURNAL_BYTES = 64 * KIB, 32 * MIB
_MIN_STAGE_BYTES, _MAX_STAGE_BYTES = 48 * KIB, 16 * MIB
_MAX_REGIONS, _MAX_ZONES = 1 << 19, 1 << 28
_MIN_ZONE_BYTES = 64 * KIB
_MAX_DATA_BYTES = 1 << 50
_ROOM_PER_BITMAP = 8


class GeometryError(ValueError):
    """The message is a sentence for the operator."""


class Layout(StrEnum):
    ROTATING = "rotating"
    DEDICATED = "dedicated"


@dataclass(frozen=True)
class Geometry:
    data: int
    parity: int
    chunk_bytes: int
    layout: Layout
    expansion: int
    data_offset_bytes: int
    data_bytes: int
    """Of each member."""
    region_bytes: int
    """Rows to a bit of the write-intent bitmap."""
    zone_bytes: int
    """Rows to a bit of the zone bitmap. A first write costs a zone, so one stripe where there is room."""
    journal_bytes: int
    fenced: bool = False
    """The last sector before the data area is the fence: see `backup.py`."""
    bitmaps_last: bool = False
    """They lie behind the logs. Each growth moves them to the other side, so that the old ones last."""

    @classmethod
    def plan(
        cls,
        members: int,
        parity: int,
        chunk_bytes: int,
        layout: Layout,
        member_bytes: int,
        expansion: int = 1,
    ) -> "Geometry":
        """The geometry of a new array whose smallest member has `member_bytes`."""
        _check_code(members - parity, parity, chunk_bytes, expansion)
        _need(member_bytes >= _MIN_MEMBER_BYTES, f"A member needs 16 MiB or more, not {member_bytes} bytes.")
        _need(member_bytes <= _MAX_DATA_BYTES, f"A member may have 1 PiB at most, not {member_bytes} bytes.")
        data_offset = min(member_bytes // 16 // MIB * MIB, _MAX_METADATA_BYTES)
        data_bytes = _usable_bytes(member_bytes, data_offset, chunk_bytes)
        return cls.around(members - parity, parity, chunk_bytes, layout, expansion, data_offset, data_bytes)

    @classmethod
    def around(
        cls,
        data: int,
        parity: int,
        chunk_bytes: int,
        layout: Layout,
        expansion: int,
        data_offset_bytes: int,
        data_bytes: int,
        least_region_bytes: int = MIB,
        least_zone_bytes: int = _MIN_ZONE_BYTES,
        bitmaps_last: bool = False,
    ) -> "Geometry":
        """With the metadata fitted in before a given data area."""
        room = data_offset_bytes - _SUPERBLOCKS_END
        most_units = max(1, room // _ROOM_PER_BITMAP // bitmap.PAGE_BYTES) * bitmap.UNITS_PER_PAGE
        # Small regions shorten a catch-up; large ones spare writes a bitmap update.
        preferred_region_bytes = min(_unit(data_bytes, 1024, least_region_bytes), 64 * MIB)
        region_bytes = _unit(data_bytes, min(most_units, _MAX_REGIONS), preferred_region_bytes)
        zone_bytes = _unit(data_bytes, min(most_units, _MAX_ZONES), max(chunk_bytes, least_zone_bytes))
        bitmaps = sum(bitmap.size_bytes(-(-data_bytes // unit)) for unit in (region_bytes, zone_bytes))
        journal_bytes = min(room - bitmaps - SECTOR_BYTES * bitmaps_last, _MAX_JOURNAL_BYTES)
        code, area = (data, parity, chunk_bytes, layout, expansion), (data_offset_bytes, data_bytes)
        return cls(*code, *area, region_bytes, zone_bytes, journal_bytes, False, bitmaps_last).with_stage()

    def room_on(self, member_bytes: int) -> int:
        """By how much the data area could grow, if the smallest member were that large."""
        usable = _usable_bytes(min(member_bytes, _MAX_DATA_BYTES), self.data_offset_bytes, self.chunk_bytes)
        return max(0, usable - self.data_bytes)

    def grown(self, more_bytes: int) -> "Geometry":
        """Each of its zones is one or more of ours, and its bitmaps lie clear of ours."""
        code = self.data, self.parity, self.chunk_bytes, self.layout, self.expansion
        area = self.data_offset_bytes, self.data_bytes + more_bytes
        return self.around(*code, *area, min(self.region_bytes, MIB), self.zone_bytes, not self.bitmaps_last)

    def with_stage(self) -> "Geometry":
        """With the journal shortened, if need be, to leave room for the stage and the fence."""
        room = (self.intent_bitmap_offset if self.bitmaps_last else self.fence_offset) - self.journal_offset
        share = min(_MAX_STAGE_BYTES, room * 2 // 5 // SECTOR_BYTES * SECTOR_BYTES)
        journal_bytes = min(self.journal_bytes, max(self._least_journal_bytes, room - share))
        return replace(self, journal_bytes=journal_bytes, fenced=journal_bytes <= room)

    def __post_init__(self) -> None:
        _check_code(self.data, self.parity, self.chunk_bytes, self.expansion)
        _need(
            0 < self.data_bytes <= _MAX_DATA_BYTES and self.data_bytes % self.chunk_bytes == 0,
            "The data area is not a whole number of chunks.",
        )
        _need(
            all(_is_power_of_two(n) and n >= self.chunk_bytes for n in (self.region_bytes, self.zone_bytes))
            and self.regions <= _MAX_REGIONS
            and self.zones <= _MAX_ZONES,
            "The bitmaps' units are out of range.",
        )
        _need(
            self._least_journal_bytes <= self.journal_bytes <= _MAX_JOURNAL_BYTES
            and self.stage_offset <= self._logs_end <= self.data_offset_bytes <= _MAX_DATA_BYTES
            and self.journal_bytes % SECTOR_BYTES == self.data_offset_bytes % SECTOR_BYTES == 0,
            "The metadata does not fit before the data area.",
        )

    @cached_property
    def slots(self) -> int:
        return self.data + self.parity

    @cached_property
    def stripe_bytes(self) -> int:
        return self.data * self.chunk_bytes

    @property
    def size_bytes(self) -> int:
        """Of the array."""
        return self.data * self.data_bytes

    @property
    def member_bytes(self) -> int:
        """The least a member must hold."""
        return self.data_offset_bytes + self.data_bytes

    @property
    def regions(self) -> int:
        return -(-self.data_bytes // self.region_bytes)

    @property
    def zones(self) -> int:
        return -(-self.data_bytes // self.zone_bytes)

    @cached_property
    def tract_bytes(self) -> int:
        """The rows that a trim makes blank together: whole zones, and enough to be worth a checkpoint."""
        return max(self.zone_bytes, min(self.region_bytes, MIB))

    @cached_property
    def bitmaps_bytes(self) -> int:
        return bitmap.size_bytes(self.regions) + bitmap.size_bytes(self.zones)

    @property
    def intent_bitmap_offset(self) -> int:
        return self.fence_offset - self.bitmaps_bytes if self.bitmaps_last else _SUPERBLOCKS_END

    @property
    def zone_bitmap_offset(self) -> int:
        return self.intent_bitmap_offset + bitmap.size_bytes(self.regions)

    @cached_property
    def journal_offset(self) -> int:
        return _SUPERBLOCKS_END + (0 if self.bitmaps_last else self.bitmaps_bytes)

    @property
    def stage_offset(self) -> int:
        return self.journal_offset + self.journal_bytes

    @cached_property
    def stage_bytes(self) -> int:
        """0 if there is no room for one."""
        room = self._logs_end - self.stage_offset
        return min(room, _MAX_STAGE_BYTES) if room >= _MIN_STAGE_BYTES else 0

    @property
    def fence_offset(self) -> int:
        return self.data_offset_bytes - SECTOR_BYTES

    @property
    def _logs_end(self) -> int:
        if self.bitmaps_last:
            return self.intent_bitmap_offset
        return self.fence_offset if self.fenced else self.data_offset_bytes

    @property
    def _least_journal_bytes(self) -> int:
        return max(_MIN_JOURNAL_BYTES, 8 * len(self._tile) * SECTOR_BYTES)

    @cached_property
    def rotations(self) -> tuple[tuple[int, ...], ...]:
        """The slot of each shard, for each stripe of the repeating pattern."""
        n = self.slots
        if self.layout is Layout.DEDICATED:
            return (tuple(range(n)),)
        return tuple(
            tuple((n - 1 - stripe + self.parity + shard) % n for shard in range(n)) for stripe in range(n)
        )

    @cached_property
    def _tile(self) -> tuple[tuple[int, int], ...]:
        """The start and end of each sector's group, over the shortest pattern that repeats.

        Threes do not fill a power of two, so the last one or two groups of every 64 KiB have four.
        """
        sizes = [self.expansion]
        if self.expansion == 3:
            threes, fours = divmod(min(self.chunk_bytes, _TILE_BYTES) // SECTOR_BYTES, 3)
            sizes = [3] * (threes - fours) + [4] * fours
        tile: list[tuple[int, int]] = []
        for size in sizes:
            tile += [(len(tile) * SECTOR_BYTES, (len(tile) + size) * SECTOR_BYTES)] * size
        return tuple(tile)

    def group_at(self, row_offset: int) -> tuple[int, int]:
        within = row_offset % (len(self._tile) * SECTOR_BYTES)
        start, end = self._tile[within // SECTOR_BYTES]
        return row_offset - within + start, row_offset - within + end

    def whole_groups(self, start: int, end: int) -> tuple[int, int]:
        """Rounds outwards."""
        if self.expansion == 1:
            return start - start % SECTOR_BYTES, end + -end % SECTOR_BYTES
        return self.group_at(start)[0], self.group_at(end - 1)[1]

    def groups(self, start: int, end: int) -> Iterator[tuple[int, int]]:
        """Those that these rows touch."""
        while start < end:
            yield (group := self.group_at(start))
            start = group[1]

    def halves(self, start: int, end: int) -> list[tuple[int, int]]:
        """Of whole groups, cut between two of them. Empty for a single group."""
        first_end = self.group_at(start)[1]
        middle = max(first_end, self.group_at((start + end) // 2)[0])
        return [(start, middle), (middle, end)] if first_end < end else []

    def stripe_start(self, row_offset: int) -> int:
        """Where in the array the stripe that holds this row begins."""
        return row_offset // self.chunk_bytes * self.stripe_bytes

    def array_offset(self, shard: int, row_offset: int) -> int:
        """Where in the array a data shard's byte at this row is."""
        return self.stripe_start(row_offset) + shard * self.chunk_bytes + row_offset % self.chunk_bytes

    def slots_at(self, row_offset: int) -> tuple[int, ...]:
        """The slot of each shard of the stripe that holds this row."""
        return self.rotations[row_offset // self.chunk_bytes % len(self.rotations)]


def _check_code(data: int, parity: int, chunk_bytes: int, expansion: int) -> None:
    _need(3 <= data + parity <= 32, f"An array has 3 to 32 members, not {data + parity}.")
    _need(1 <= parity <= 4, f"An array has 1 to 4 parities, not {parity}.")
    _need(data >= 1, f"{parity} parities need more than {data + parity} members, to leave one for data.")
    _need(
        _is_power_of_two(chunk_bytes) and SECTOR_BYTES <= chunk_bytes <= MIB,
        f"A chunk is a power of two from 4 KiB to 1 MiB, not {chunk_bytes} bytes.",
    )
    _need(1 <= expansion <= 4, f"Expansion is 1 to 4, not {expansion}.")
    _need(
        chunk_bytes >= expansion * SECTOR_BYTES,
        f"Expansion {expansion} needs a chunk of {4 * expansion} KiB or more, not {chunk_bytes // KIB} KiB.",
    )


def _usable_bytes(member_bytes: int, data_offset_bytes: int, chunk_bytes: int) -> int:
    """Some slack is left, for a superblock at the far end, and so that a slightly smaller replacement fits.

    Drives that are sold as one size differ by up to 0.02%.
    """
    slack = max(256 * KIB, min(member_bytes // 64, max(16 * MIB, member_bytes // 4096)))
    return (member_bytes - slack - data_offset_bytes) // chunk_bytes * chunk_bytes


def _unit(data_bytes: int, most_units: int, least_bytes: int) -> int:
    return max(least_bytes, 1 << ((data_bytes - 1) // most_units).bit_length())


def _is_power_of_two(number: int) -> bool:
    return number.bit_count() == 1 and number > 0


def _need(holds: bool, message: str) -> None:
    if not holds:
        raise GeometryError(message)
