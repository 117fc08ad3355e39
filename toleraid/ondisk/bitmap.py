"""Bitmaps as bytes. *Bits* are eight units to a byte, least significant first. *Flags* are a byte each.

On disk each 512-byte block carries its own checksum, so a torn page is a mix of valid old and
valid new blocks, and damage is told from both.
"""

from uuid import UUID

from xxhash import xxh3_64_intdigest

PAGE_BYTES = 4096
_BLOCK_BYTES = 512
_BITS_BYTES = _BLOCK_BYTES - 8
BITS_BYTES_PER_PAGE = _BITS_BYTES * (PAGE_BYTES // _BLOCK_BYTES)
UNITS_PER_BLOCK = _BITS_BYTES * 8
UNITS_PER_PAGE = BITS_BYTES_PER_PAGE * 8

_TO_DIGITS = bytes.maketrans(b"\0\1", b"01")
_FROM_DIGITS = bytes.maketrans(b"01", b"\0\1")


def size_bytes(units: int) -> int:
    return -(-units // UNITS_PER_PAGE) * PAGE_BYTES


def pack(flags: bytes | bytearray) -> bytes:
    return int(flags.translate(_TO_DIGITS)[::-1] or b"0", 2).to_bytes(-(-len(flags) // 8), "little")


def unpack(bits: bytes | bytearray) -> bytes:
    digits = format(int.from_bytes(bits, "little"), f"0{8 * len(bits)}b")
    return digits[::-1].encode().translate(_FROM_DIGITS)


def uniform(value: bool, units: int) -> bytes:
    return ((value << units) - value).to_bytes(-(-units // 8), "little")


def encode(bits: bytes | bytearray, array: UUID, offset: int) -> bytes:
    """Whole pages, to be written at `offset` of a member."""
    padded, uuid, parts = bytes(bits) + bytes(-len(bits) % BITS_BYTES_PER_PAGE), array.bytes, []
    for index in range(len(padded) // _BITS_BYTES):
        block = padded[index * _BITS_BYTES : (index + 1) * _BITS_BYTES]
        parts += [block, _checksum(block, uuid, offset + index * _BLOCK_BYTES)]
    return b"".join(parts)


def decode(pages: bytes, array: UUID, offset: int) -> list[bytes | None]:
    """The bits of each block, or None for one that is damaged, misplaced or of another array."""
    uuid, blocks = array.bytes, list[bytes | None]()
    for at in range(0, len(pages), _BLOCK_BYTES):
        bits, checksum = pages[at : at + _BITS_BYTES], pages[at + _BITS_BYTES : at + _BLOCK_BYTES]
        blocks.append(bits if checksum == _checksum(bits, uuid, offset + at) else None)
    return blocks


def merge(copies: list[list[bytes | None]], blocks: int) -> tuple[bytes, list[int]]:
    """The union of the decoded copies, and the blocks of which none is intact. Those come out set."""
    merged, unknown = [], []
    for index in range(blocks):
        intact = {bits for copy in copies if (bits := copy[index]) is not None}
        if not intact:
            unknown.append(index)
        union = intact.pop() if intact else b"\xff" * _BITS_BYTES
        for bits in intact:
            number = int.from_bytes(union, "little") | int.from_bytes(bits, "little")
            union = number.to_bytes(_BITS_BYTES, "little")
        merged.append(union)
    return b"".join(merged), unknown


def _checksum(bits: bytes, array: bytes, offset: int) -> bytes:
    return xxh3_64_intdigest(array + bits, seed=offset).to_bytes(8, "little")
