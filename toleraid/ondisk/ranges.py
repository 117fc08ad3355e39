"""Long lists of sector ranges as bytes: a few for each range, since a bad day brings thousands.

All numbers are LEB128. A list is its count of ranges, its key, and for each range the sectors before it
and in it.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence

from .geometry import SECTOR_BYTES

Ranges = Sequence[tuple[int, int]]

MOST_BYTES_A_RANGE = 18
"""What adding or splitting one can add, also if it begins a list."""
_LONGEST_NUMBER_BYTES = 7


def pack(lists: Mapping[int, Ranges]) -> bytes:
    """Each is in order. A zero byte may follow, and ends them."""
    packed = bytearray()
    for number in _numbers(lists):
        while number > 0x7F:
            packed.append(number & 0x7F | 0x80)
            number >>= 7
        packed.append(number)
    return bytes(packed)


def unpack(raw: bytes) -> dict[int, Ranges]:
    """Raises ValueError."""
    numbers, lists = _read_numbers(raw), dict[int, Ranges]()
    try:
        while count := next(numbers, 0):
            key, end, ranges = next(numbers), 0, []
            for _ in range(count):
                start = end + next(numbers) * SECTOR_BYTES
                end = start + next(numbers) * SECTOR_BYTES
                ranges.append((start, end))
            if lists.setdefault(key, ranges) is not ranges:
                raise ValueError("a list of ranges comes twice")
    except StopIteration:
        raise ValueError("a list of ranges is cut short") from None
    return lists


def _numbers(lists: Mapping[int, Ranges]) -> Iterable[int]:
    for key, ranges in lists.items():
        if ranges:
            yield from (len(ranges), key)
        last = 0
        for start, end in ranges:
            yield from ((start - last) // SECTOR_BYTES, (end - start) // SECTOR_BYTES)
            last = end


def _read_numbers(raw: bytes) -> Iterator[int]:
    number = length = 0
    for byte in raw:
        number |= (byte & 0x7F) << 7 * length
        length += 1
        if byte < 0x80:
            yield number
            number = length = 0
        elif length == _LONGEST_NUMBER_BYTES:
            raise ValueError("a number is too long")
