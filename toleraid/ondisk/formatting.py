"""What a new array's members must hold."""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from uuid import UUID

from . import bitmap
from .backup import backup_writes
from .geometry import SUPERBLOCK_OFFSETS, Geometry
from .superblock import Consistency, MemberEntry, Standing, Superblock


def first_superblocks(
    array: UUID,
    name: str,
    created: int,
    geometry: Geometry,
    consistency: Consistency,
    members: Sequence[tuple[UUID, str]],
) -> list[Superblock]:
    """One for each (UUID, path), in slot order."""
    assert len(members) == geometry.slots
    entries = tuple(
        MemberEntry(uuid, slot, slot, Standing.CURRENT, 0, 0, geometry.data_bytes, 0, path, geometry.fenced)
        for slot, (uuid, path) in enumerate(members)
    )
    return [Superblock(array, uuid, name, created, geometry, consistency, entries) for uuid, _ in members]


def spare_entry(uuid: UUID, number: int, path: str = "") -> MemberEntry:
    return MemberEntry(uuid, number, None, Standing.SPARE, 0, 0, 0, 0, path)


def spare_superblock(state: Superblock, entry: MemberEntry) -> Superblock:
    """With a rank that speaks for nobody."""
    unranked = replace(state, promised_epoch=0, epoch=0, generation=0)
    return replace(unranked, member=entry.uuid, members=(entry,), stale=(), lost=())


@lru_cache(maxsize=1)  # Every member gets the same, and on large ones they are long.
def _first_bitmaps(array: UUID, geometry: Geometry, in_use: bool) -> list[tuple[int, bytes]]:
    bitmaps = {
        geometry.intent_bitmap_offset: bitmap.uniform(False, geometry.regions),
        geometry.zone_bitmap_offset: bitmap.uniform(in_use, geometry.zones),
    }
    return [(offset, bitmap.encode(bits, array, offset)) for offset, bits in bitmaps.items()]


def initial_writes(superblock: Superblock, in_use: bool, drive_bytes: int = 0) -> list[tuple[int, bytes]]:
    """Offsets and whole sectors, superblocks last. Unless it is `in_use`, the data area is blank."""
    geometry = superblock.geometry
    return [
        *_first_bitmaps(superblock.array, geometry, in_use),
        *backup_writes(superblock, superblock.encode(), drive_bytes),
        *((offset, superblock.encode()) for offset in reversed(SUPERBLOCK_OFFSETS)),
    ]
