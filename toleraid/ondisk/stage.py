"""A member's share of the stage as bytes.

It is a ring of batches, like the journal: one header sector, then the sectors it describes. But each batch
stands alone, so a reader looks at every sector, and needs neither a tail nor the batch before.
"""

import struct
from collections.abc import Sequence
from typing import Final, NamedTuple

from .geometry import MIB, SECTOR_BYTES, Geometry
from .journal import SEAL, Content, is_whole, seal

_MAGIC: Final = b"TOLERSTG"
_HEADER: Final = struct.Struct("<Q16sQQII")
_RECORD: Final = struct.Struct("<QQQI4x")
_RECORDS_OFFSET: Final = SEAL.size + _HEADER.size

MAX_RECORDS: Final = (SECTOR_BYTES - _RECORDS_OFFSET) // _RECORD.size


class Record(NamedTuple):
    """A client's bytes, within one stripe."""

    sequence: int
    offset: int
    """In the array."""
    length: int
    content: int

    @property
    def payload_bytes(self) -> int:
        """The whole sectors that it touches."""
        if self.content != Content.DATA:
            return 0
        end = self.offset % SECTOR_BYTES + self.length
        return end + -end % SECTOR_BYTES


class Batch(NamedTuple):
    position: int
    length: int
    floor: int
    copies: list[tuple[Record, memoryview]]


def max_payload_bytes(geometry: Geometry) -> int:
    """Of one batch. An empty ring has room for two such, wherever the one before them lies."""
    return min(MIB, geometry.stage_bytes // 8 // SECTOR_BYTES * SECTOR_BYTES)


def encode_header(
    header: memoryview,
    stage_id: int,
    member: bytes,
    position: int,
    floor: int,
    records: Sequence[Record],
    payloads: Sequence[memoryview],
) -> None:
    fields = _HEADER.pack(stage_id, member, position, floor, len(records), sum(map(len, payloads)))
    seal(header, _MAGIC, fields + b"".join([_RECORD.pack(*record) for record in records]), payloads)


def batches_in(ring: memoryview, geometry: Geometry, stage_id: int, member: bytes) -> list[Batch]:
    """Those that are whole, whatever else the ring holds."""
    batches, at = [], 0
    while at < len(ring):
        batch = _decode(ring[at:], geometry, stage_id, member)
        if batch is None or batch.position % len(ring) != at:
            at += SECTOR_BYTES
        else:
            batches.append(batch)
            at += batch.length
    return batches


def _decode(raw: memoryview, geometry: Geometry, stage_id: int, member: bytes) -> Batch | None:
    if SEAL.unpack_from(raw)[0] != _MAGIC:
        return None
    *identity, position, floor, count, payload_bytes = _HEADER.unpack_from(raw, SEAL.size)
    length = SECTOR_BYTES + payload_bytes
    fits = count <= MAX_RECORDS and payload_bytes <= max_payload_bytes(geometry) and length <= len(raw)
    if identity != [stage_id, member] or not fits or not is_whole(raw[:length]):
        return None
    copies, at = [], SECTOR_BYTES
    for fields in _RECORD.iter_unpack(raw[_RECORDS_OFFSET : _RECORDS_OFFSET + count * _RECORD.size]):
        record = Record(*fields)
        if not _is_sound(record, geometry):
            return None
        copies.append((record, raw[at : at + record.payload_bytes]))
        at += record.payload_bytes
    return Batch(position, length, floor, copies) if at == length else None


def _is_sound(record: Record, geometry: Geometry) -> bool:
    return (
        min(Content) <= record.content <= max(Content)
        and record.offset < geometry.size_bytes
        and 0 < record.length <= geometry.stripe_bytes - record.offset % geometry.stripe_bytes
    )
