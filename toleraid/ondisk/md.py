"""Linux md's version 1 superblock and its bitmap's, after linux/raid/md_p.h and drivers/md/md-bitmap.h."""

import struct
from enum import IntFlag
from typing import Final, NamedTuple
from uuid import UUID

from .geometry import KIB, MIB, SECTOR_BYTES, Layout

OFFSETS: Final = {1: 0, 2: 4 * KIB}
"""Of the superblock, by minor version."""
SPARE, FAULTY, JOURNAL = 0xFFFF, 0xFFFE, 0xFFFD
"""The roles that are no slot."""
LAYOUTS: Final = {2: Layout.ROTATING, 5: Layout.DEDICATED}
"""Left-symmetric and parity-last. Level 4 is the latter, whatever it records."""
BITMAP_OFFSET = 8 * KIB
NAME_BYTES = 32
ARRAY_BYTES = 96

_MAGIC, _BITMAP_MAGIC = 0xA92B4EFC, 0x6D746962
_UNIT = 512
_IN_SYNC = (1 << 64) - 1
_ROLES_WRITTEN = 128
_CHECKSUM_AT = 216
_BITMAP_BYTES, _LEAST_BITMAP_CHUNK_BYTES, _BITMAP_SLEEP_SECONDS = 112 * KIB, 64 * MIB, 5

_SHARED = struct.Struct("<III4x16s32sQiIQIIi28x")
_OWN = struct.Struct("<QQQ8xI4x16s8x")
_STATE = struct.Struct("<QQQIII28s")
_BITMAP = struct.Struct("<II16sQQQIIIII188x")
_ARRAY = struct.Struct("<16s32sQQBBBB?3xQQQ")
assert (_SHARED.size, _OWN.size, _STATE.size, _BITMAP.size, _ARRAY.size) == (128, 64, 64, 256, ARRAY_BYTES)
_ROLES_AT = _SHARED.size + _OWN.size + _STATE.size


class Feature(IntFlag):
    BITMAP = 1
    RECOVERING = 2
    RESHAPING = 4
    BAD_BLOCKS = 8
    REPLACEMENT = 16
    RESHAPING_BACKWARDS = 32
    NEW_OFFSET = 64
    RECOVERING_BY_BITMAP = 128
    CLUSTERED = 256
    JOURNAL = 512
    PARITY_LOG = 1024
    PARITY_LOGS = 2048
    RAID0_LAYOUT = 4096


class DamagedError(ValueError):
    """The magic number is there, and the rest is wrong."""


class MdArray(NamedTuple):
    """What the members of a stopped array agree on."""

    uuid: UUID
    name: bytes
    created: int
    """As md has it: seconds in the lower 40 bits."""
    events: int
    minor: int
    level: int
    layout: int
    disks: int
    has_bitmap: bool
    chunk_bytes: int
    data_offset_bytes: int
    data_bytes: int

    @property
    def created_seconds(self) -> int:
        return self.created % (1 << 40)

    @property
    def uuid_text(self) -> str:
        """As mdadm spells it."""
        return self.uuid.bytes.hex(":", 4)

    def pack(self) -> bytes:
        """In our own form, for an array that we can hold."""
        return _ARRAY.pack(self.uuid.bytes, *self[1:])


def unpack_array(raw: bytes, at: int = 0) -> MdArray:
    uuid, name, *rest = _ARRAY.unpack_from(raw, at)
    array = MdArray(UUID(bytes=uuid), name.rstrip(b"\0"), *rest)
    if array.minor not in OFFSETS:
        raise ValueError("md's version is out of range")
    return array


class MdMember(NamedTuple):
    array: MdArray
    number: int
    device: UUID
    roles: tuple[int, ...]
    """By number."""
    features: int
    is_clean: bool
    sector_bytes: int
    """The array's logical sector. 0 unless Linux 6.19 or later has recorded it."""
    has_unknown_fields: bool

    @property
    def role(self) -> int:
        return self.roles[self.number] if self.number < len(self.roles) else SPARE


def decode(sector: bytes, minor: int) -> MdMember | None:
    """Of what was read at that version's offset. Raises DamagedError."""
    if len(sector) < SECTOR_BYTES:
        return None
    magic, major, features, uuid, name, created, level, layout, size, chunk, disks, _ = _SHARED.unpack_from(
        sector
    )
    data_offset, _, own_offset, number, device = _OWN.unpack_from(sector, _SHARED.size)
    _, events, resync_offset, checksum, count, sector_bytes, padding = _STATE.unpack_from(
        sector, _SHARED.size + _OWN.size
    )
    if (magic, major, own_offset * _UNIT) != (_MAGIC, 1, OFFSETS[minor]):
        return None
    end = _ROLES_AT + 2 * count
    if end > SECTOR_BYTES or checksum != _checksum(sector[:end]):
        raise DamagedError
    identity = UUID(bytes=uuid), name.split(b"\0")[0], created, events, minor
    shape = level, layout, disks, bool(features & Feature.BITMAP)
    # md leaves out what does not fill a chunk.
    area = chunk * _UNIT, data_offset * _UNIT, (size - size % max(chunk, 1)) * _UNIT
    return MdMember(
        MdArray(*identity, *shape, *area),
        number,
        UUID(bytes=device),
        struct.unpack_from(f"<{count}H", sector, _ROLES_AT),
        features,
        resync_offset == _IN_SYNC,
        sector_bytes,
        any(padding) or features >= 2 * Feature.RAID0_LAYOUT,
    )


def encode(array: MdArray, number: int, device: UUID, drive_bytes: int, now: int) -> bytes:
    """A sector, of which only 512 bytes count. Of a clean array: numbers are slots, and then spares."""
    offset = OFFSETS[array.minor]
    bitmap_offset = (BITMAP_OFFSET - offset) // _UNIT * array.has_bitmap
    roles = [role if role < array.disks else SPARE for role in range(_ROLES_WRITTEN)]
    raw = bytearray(
        _SHARED.pack(
            *(_MAGIC, 1, Feature.BITMAP * array.has_bitmap, array.uuid.bytes, array.name, array.created),
            *(array.level, array.layout, array.data_bytes // _UNIT, array.chunk_bytes // _UNIT),
            *(array.disks, bitmap_offset),
        )
        + _OWN.pack(
            *(array.data_offset_bytes // _UNIT, (drive_bytes - array.data_offset_bytes) // _UNIT),
            *(offset // _UNIT, number, device.bytes),
        )
        + _STATE.pack(now, array.events, _IN_SYNC, 0, len(roles), 0, b"")
        + struct.pack(f"<{len(roles)}H", *roles)
    )
    struct.pack_into("<I", raw, _CHECKSUM_AT, _checksum(bytes(raw)))
    return bytes(raw).ljust(SECTOR_BYTES, b"\0")


def encode_bitmap(array: MdArray) -> bytes:
    """With no bit set, for BITMAP_OFFSET. No drive with fewer events can be re-added by it."""
    bits = 8 * (_BITMAP_BYTES - _BITMAP.size)
    chunk_bytes = max(_LEAST_BITMAP_CHUNK_BYTES, 1 << ((array.data_bytes - 1) // bits).bit_length())
    return _BITMAP.pack(
        *(_BITMAP_MAGIC, 4, array.uuid.bytes, array.events, array.events, array.data_bytes // _UNIT),
        *(0, chunk_bytes, _BITMAP_SLEEP_SECONDS, 0, _BITMAP_BYTES // _UNIT),
    ).ljust(_BITMAP_BYTES, b"\0")


def _checksum(raw: bytes) -> int:
    """The sum of its 32-bit words but the checksum, with the carry added once."""
    counted = raw[:_CHECKSUM_AT] + raw[_CHECKSUM_AT + 4 :] + bytes(-len(raw) % 4)
    total: int = sum(struct.unpack(f"<{len(counted) // 4}I", counted))
    return (total + (total >> 32)) % (1 << 32)
