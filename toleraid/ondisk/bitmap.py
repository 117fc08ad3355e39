"""Bitmaps as bytes. In memory a bitmap is one byte for each unit, 0 or 1.

On disk each 512-byte block carries its own checksum, so a torn page is a mix of valid old and
valid new blocks, and damage is told from both.
"""

from uuid import UUID

from xxhash import xxh3_64_intdigest

PAGE_BYTES = 4096
BLOCK_BYTES = 512
_BITS_BYTES = BLOCK_BYTES - 8
UNITS_PER_BLOCK = _BITS_BYTES * 8
UNITS_PER_PAGE = UNITS_PER_BLOCK * (PAGE_BYTES // BLOCK_BYTES)

_TO_DIGITS = bytes.maketrans(b"\0\1", b"01")
_FROM_DIGITS = bytes.maketrans(b"01", b"\0\1")


def size_bytes(units: int) -> int:
    return -(-units // UNITS_PER_PAGE) * PAGE_BYTES


def encode(flags: bytes | bytearray, array: UUID, offset: int) -> bytes:
    """Whole pages, to be written at `offset` of a member."""
    blocks = []
    for block in range(size_bytes(len(flags)) // BLOCK_BYTES):
        digits = flags[block * UNITS_PER_BLOCK : (block + 1) * UNITS_PER_BLOCK].translate(_TO_DIGITS)
        bits = int(digits[::-1] or b"0", 2).to_bytes(_BITS_BYTES, "little")
        blocks.append(bits + _checksum(bits, array, offset + block * BLOCK_BYTES))
    return b"".join(blocks)


def merge(copies: list[memoryview], units: int, array: UUID, offset: int) -> tuple[bytearray, list[range]]:
    """The union of all intact blocks, and the units of which no copy is intact. Those come out set."""
    flags, unknown = bytearray(), []
    for first in range(0, units, UNITS_PER_BLOCK):
        at = first // UNITS_PER_BLOCK * BLOCK_BYTES
        union, intact = 0, False
        for block in {bytes(copy[at : at + BLOCK_BYTES]) for copy in copies}:
            if block[_BITS_BYTES:] == _checksum(block[:_BITS_BYTES], array, offset + at):
                union |= int.from_bytes(block[:_BITS_BYTES], "little")
                intact = True
        if intact:
            flags += format(union, f"0{UNITS_PER_BLOCK}b")[::-1].encode().translate(_FROM_DIGITS)
        else:
            flags += b"\1" * UNITS_PER_BLOCK
            unknown.append(range(first, min(units, first + UNITS_PER_BLOCK)))
    return flags[:units], unknown


def _checksum(bits: bytes, array: UUID, offset: int) -> bytes:
    return xxh3_64_intdigest(array.bytes + bits, seed=offset).to_bytes(8, "little")
