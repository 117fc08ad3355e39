"""What a new array's members must hold."""

from collections.abc import Sequence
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


def initial_writes(superblock: Superblock, all_zeros: bool, drive_bytes: int = 0) -> list[tuple[int, bytes]]:
    """Offsets and whole sectors, superblocks last. `all_zeros` vouches for every member's data area."""
    geometry = superblock.geometry
    bitmaps = {
        geometry.intent_bitmap_offset: bytes(geometry.regions),
        geometry.zone_bitmap_offset: bytes([all_zeros]) * geometry.zones,
    }
    return [
        *((offset, bitmap.encode(flags, superblock.array, offset)) for offset, flags in bitmaps.items()),
        *backup_writes(superblock, superblock.encode(), drive_bytes),
        *((offset, superblock.encode()) for offset in SUPERBLOCK_OFFSETS),
    ]
