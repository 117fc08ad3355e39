"""The *marker* that a drive carries while it passes between md and toleraid, and belongs to neither.

It lies where md's superblock does. Both fit 512 bytes, so either replaces the other whole or not at all.
"""

import struct
from typing import NamedTuple
from uuid import UUID

from xxhash import xxh3_64_intdigest

from . import md
from .superblock import Consistency

MARKER_BYTES = 512

_MAGIC = b"TOLERMOV"
_SEAL = struct.Struct("<8sQ")
_FIELDS = struct.Struct("<16s??HIQQ")


class Marker(NamedTuple):
    """All that it takes to finish."""

    array: UUID
    """toleraid's name for it."""
    to_md: bool
    md_array: md.MdArray
    number: int
    """Its slot, or for a spare something higher."""
    consistency: Consistency = Consistency.JOURNAL
    sector_bytes: int = 0
    rank: tuple[int, int] = (0, 0)
    """On the way to md: of the last superblock. A member with a higher one shows that it was served since."""

    def encode(self) -> bytes:
        is_journalled = self.consistency is Consistency.JOURNAL
        fields = self.array.bytes, self.to_md, is_journalled, self.number, self.sector_bytes, *self.rank
        body = (_FIELDS.pack(*fields) + self.md_array.pack()).ljust(MARKER_BYTES - _SEAL.size, b"\0")
        return _SEAL.pack(_MAGIC, xxh3_64_intdigest(body)) + body


def find_marker(start: bytes) -> Marker | None:
    """In the first two sectors of a drive."""
    for offset in md.OFFSETS.values():
        body = start[offset + _SEAL.size : offset + MARKER_BYTES]
        if start[offset : offset + _SEAL.size] == _SEAL.pack(_MAGIC, xxh3_64_intdigest(body)):
            array, to_md, is_journalled, number, sector_bytes, epoch, generation = _FIELDS.unpack_from(body)
            consistency = Consistency.JOURNAL if is_journalled else Consistency.BITMAP
            place = UUID(bytes=array), to_md, md.unpack_array(body, _FIELDS.size), number
            return Marker(*place, consistency, sector_bytes, (epoch, generation))
    return None
