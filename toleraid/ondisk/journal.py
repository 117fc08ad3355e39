"""A member's log as bytes.

The log is a ring of batches: one header sector, then the sectors it describes. A *position*
counts bytes since the journal began and never wraps, so a batch left from an earlier lap cannot
pass for the next one.
"""

import struct
from collections.abc import Sequence
from enum import IntEnum
from typing import Final, NamedTuple

from xxhash import xxh3_64

from .geometry import MIB, SECTOR_BYTES, Geometry

_MAGIC: Final = b"TOLERLOG"
SEAL: Final = struct.Struct("<8sQ")
_HEADER: Final = struct.Struct("<QQHHIQ16x")
_RECORD: Final = struct.Struct("<QQQII")
_RECORDS_OFFSET: Final = SEAL.size + _HEADER.size

MAX_RECORDS: Final = (SECTOR_BYTES - _RECORDS_OFFSET) // _RECORD.size


class Content(IntEnum):
    DATA = 1
    UNMAPPED = 2
    ZEROS = 3


class Record(NamedTuple):
    """One member's share of one write."""

    sequence: int
    members: int
    """A bit for the number of each member that logs this write."""
    row_offset: int
    length: int
    content: int

    @property
    def payload_bytes(self) -> int:
        return self.length if self.content == Content.DATA else 0


def max_payload_bytes(geometry: Geometry) -> int:
    """Of one batch, and so of one record: a power of two."""
    return min(MIB, 1 << (geometry.journal_bytes // 8).bit_length() - 1)


def next_position(geometry: Geometry, position: int, payload_bytes: int) -> int:
    """Where the batch after this one starts. No batch straddles the end of the ring."""
    end = position + SECTOR_BYTES + payload_bytes
    left = -end % geometry.journal_bytes
    return end + left if left < SECTOR_BYTES + max_payload_bytes(geometry) else end


def offset_of(geometry: Geometry, position: int) -> int:
    return geometry.journal_offset + position % geometry.journal_bytes


def encode_header(
    header: memoryview,
    journal_id: int,
    member: int,
    position: int,
    vouched: int,
    records: Sequence[Record],
    payloads: Sequence[memoryview],
) -> None:
    fields = _HEADER.pack(journal_id, position, member, len(records), sum(map(len, payloads)), vouched)
    seal(header, _MAGIC, fields + b"".join([_RECORD.pack(*record) for record in records]), payloads)


def seal(header: memoryview, magic: bytes, body: bytes, payloads: Sequence[memoryview]) -> None:
    """Fills a batch's header sector: the magic, a checksum of all that follows it, and `body`."""
    header[SEAL.size :] = body.ljust(SECTOR_BYTES - SEAL.size, b"\0")
    SEAL.pack_into(header, 0, magic, _checksum([header[SEAL.size :], *payloads]))


def is_whole(batch: memoryview) -> bool:
    return bool(SEAL.unpack_from(batch)[1] == _checksum([batch[SEAL.size :]]))


def batch_bytes(header: memoryview, geometry: Geometry, journal_id: int, member: int, position: int) -> int:
    """The length of the batch this sector starts, or 0 if it is not the one expected at `position`."""
    *identity, count, payload_bytes, _ = _HEADER.unpack_from(header, SEAL.size)
    expected = SEAL.unpack_from(header)[0] == _MAGIC and identity == [journal_id, position, member]
    fits = count <= MAX_RECORDS and payload_bytes <= max_payload_bytes(geometry)
    return SECTOR_BYTES + payload_bytes if expected and fits and payload_bytes % SECTOR_BYTES == 0 else 0


def decode_batch(raw: memoryview, geometry: Geometry) -> list[tuple[Record, memoryview]]:
    """The records and payloads in `batch_bytes` bytes. Empty if the batch is torn."""
    if not is_whole(raw):
        return []
    count = _HEADER.unpack_from(raw, SEAL.size)[3]
    batch, at = [], SECTOR_BYTES
    for fields in _RECORD.iter_unpack(raw[_RECORDS_OFFSET : _RECORDS_OFFSET + count * _RECORD.size]):
        record = Record(*fields)
        if not _is_sound(record, geometry):
            return []
        batch.append((record, raw[at : at + record.payload_bytes]))
        at += record.payload_bytes
    return batch if at == len(raw) else []


def vouched_by(header: memoryview) -> int:
    """Every write with a lower sequence number had been logged by all of its members. 0 in format 1."""
    return int(_HEADER.unpack_from(header, SEAL.size)[5])


def _is_sound(record: Record, geometry: Geometry) -> bool:
    return (
        min(Content) <= record.content <= max(Content)
        and record.row_offset % SECTOR_BYTES == record.length % SECTOR_BYTES == 0
        and 0 < record.length <= geometry.data_bytes - record.row_offset
    )


def _checksum(parts: list[memoryview]) -> int:
    digest = xxh3_64()
    for part in parts:
        digest.update(part)
    return digest.intdigest()
