"""Format 1 as bytes and arithmetic, with no I/O. docs/format.md describes it byte by byte."""

from .formatting import first_superblocks, initial_writes
from .geometry import (
    PROBE_OFFSET,
    SECTOR_BYTES,
    SUPERBLOCK_OFFSETS,
    SUPERBLOCK_SLOT_BYTES,
    Geometry,
    GeometryError,
    Layout,
)
from .superblock import (
    FORMAT_VERSION,
    MAX_FORMER_MEMBERS,
    MAX_MEMBERS,
    MAX_STALE_RANGES,
    Consistency,
    MemberEntry,
    NewerFormatError,
    NoSuperblockError,
    StaleRange,
    Standing,
    Superblock,
    SuperblockError,
    newest_copy,
)

__all__ = [
    "FORMAT_VERSION",
    "MAX_FORMER_MEMBERS",
    "MAX_MEMBERS",
    "MAX_STALE_RANGES",
    "PROBE_OFFSET",
    "SECTOR_BYTES",
    "SUPERBLOCK_OFFSETS",
    "SUPERBLOCK_SLOT_BYTES",
    "Consistency",
    "Geometry",
    "GeometryError",
    "Layout",
    "MemberEntry",
    "NewerFormatError",
    "NoSuperblockError",
    "StaleRange",
    "Standing",
    "Superblock",
    "SuperblockError",
    "first_superblocks",
    "initial_writes",
    "newest_copy",
]
