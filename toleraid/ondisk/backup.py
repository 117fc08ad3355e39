"""What is left of a member whose start is overwritten: a superblock at its far end, and the fence.

The *fence* is the last sector before the data area. A dd from the start that spared it spared the data.
Both begin with a *stamp*, which names its own offset, so that a partition's is never taken for its disk's.
"""

import struct

from .geometry import KIB, SECTOR_BYTES, SUPERBLOCK_SLOT_BYTES
from .superblock import Superblock, SuperblockError

BACKUP_BYTES = SECTOR_BYTES + SUPERBLOCK_SLOT_BYTES

_STAMP = struct.Struct("<8s16s16sQ")
_MAGIC = b"TOLERBAK"
_CLEAR_OF_THE_END_BYTES = 128 * KIB  # Where a partition table has its own copy, and md a superblock.


def backup_offset(drive_bytes: int) -> int:
    """Negative on a drive that is too small to be a member."""
    return drive_bytes // BACKUP_BYTES * BACKUP_BYTES - _CLEAR_OF_THE_END_BYTES - BACKUP_BYTES


def backup_writes(superblock: Superblock, encoded: bytes, drive_bytes: int) -> list[tuple[int, bytes]]:
    """Offsets and whole sectors, to be written in order: the fence, and the backup if it has room."""
    geometry, offset = superblock.geometry, backup_offset(drive_bytes)
    if not geometry.fenced:
        return []
    fence = geometry.fence_offset, _stamp(superblock, geometry.fence_offset)
    return (
        [fence, (offset, _stamp(superblock, offset) + encoded)]
        if offset >= geometry.member_bytes
        else [fence]
    )


def decode_backup(raw: bytes | memoryview, drive_bytes: int) -> Superblock | None:
    """Of what was read at `backup_offset`."""
    offset = backup_offset(drive_bytes)
    try:
        superblock = Superblock.decode(raw[SECTOR_BYTES:])
    except SuperblockError:
        return None
    is_in_place = offset >= superblock.geometry.member_bytes and raw[:SECTOR_BYTES] == _stamp(
        superblock, offset
    )
    return superblock if is_in_place else None


def is_fence(sector: bytes | memoryview, superblock: Superblock) -> bool:
    return sector == _stamp(superblock, superblock.geometry.fence_offset)


def _stamp(superblock: Superblock, offset: int) -> bytes:
    return _STAMP.pack(_MAGIC, superblock.array.bytes, superblock.member.bytes, offset).ljust(
        SECTOR_BYTES, b"\0"
    )
