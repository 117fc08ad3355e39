"""A set of hundreds of millions of units, one bit each, in which no question takes a scan of them all."""

from array import array
from collections.abc import Iterator
from functools import cache
from typing import Final

_GROUP_BYTES: Final = 512
_GROUP: Final = 8 * _GROUP_BYTES
_PAIRS: Final = bytes([sum([(byte >> 2 * n & 3 != 0) << n for n in range(4)]) for byte in range(256)])
"""For each byte, a bit for each of its pairs of bits."""


@cache
def _all_but_every(nth: int) -> int:
    return sum([1 << at for at in range(_GROUP) if at % nth])


class Bits:
    """Bits come in groups, each with a count. A search passes over the groups that are all of one value."""

    def __init__(self, units: int) -> None:
        groups = -(-units // _GROUP)
        self.units = units
        self.total = 0
        """Of those that are set."""
        self._bytes = bytearray(groups * _GROUP_BYTES)
        self._counts = array("H", bytes(2 * groups))
        self._has_value = [bytearray(b"\1" * groups), bytearray(groups)]
        """For 0 and for 1, whether each group has a bit of that value."""

    def get(self, unit: int) -> int:
        return self._bytes[unit >> 3] >> (unit & 7) & 1

    def find(self, value: int, start: int, stop: int) -> int:
        """The first unit with that value, or else `stop`."""
        while start < stop and self.get(start) != value:
            if start + 1 == stop:
                return stop
            group = self._has_value[value].find(1, start // _GROUP, (stop - 1) // _GROUP + 1)
            if group < 0:
                return stop
            start, end = max(start, group * _GROUP), min(stop, (group + 1) * _GROUP)
            matches = self._number(start, end) ^ (0 if value else (1 << end - start) - 1)
            start = start + (matches & -matches).bit_length() - 1 if matches else end
        return min(start, stop)

    def runs(self, value: int, start: int, stop: int) -> Iterator[tuple[int, int]]:
        """Each is found only when it is asked for."""
        while (first := self.find(value, start, stop)) < stop:
            start = self.find(1 - value, first, stop)
            yield first, start

    def first_split(self, ratio: int, start: int, stop: int) -> int:
        """The first unit that differs from the one before it, within one larger unit that is `ratio` of ours.

        One of those begins at `start`. It looks at a group's worth, and else gives where that ends.
        """
        stop = min(stop, start + _GROUP)
        number = self._number(start, stop)
        splits = (number ^ number << 1) & _all_but_every(ratio) & (1 << stop - start) - 1
        return start + (splits & -splits).bit_length() - 1 if splits else stop

    def count(self, start: int, stop: int) -> int:
        if stop - start == self.units:
            return self.total
        first, last = -(-start // _GROUP), stop // _GROUP
        if first >= last:
            return self._number(start, stop).bit_count()
        ends = self.count(start, first * _GROUP) + self.count(last * _GROUP, stop)
        return ends + sum(self._counts[first:last])

    def fill(self, value: int, start: int, stop: int) -> None:
        for group in range(start // _GROUP, -(-stop // _GROUP)):
            base = group * _GROUP
            first, last = max(start, base), min(stop, base + _GROUP)
            mask, old = (1 << last - first) - 1 << first - base, self._number(base, base + _GROUP)
            self._store(group, old | mask if value else old & ~mask)

    def read(self, start: int, length: int) -> bytes:
        """Both count bytes, of eight units each."""
        return bytes(self._bytes[start : min(start + length, -(-self.units // 8))])

    def read_joined(self, ratio: int, start: int, length: int) -> bytes:
        """As `read`, of larger units that are `ratio` of ours, a power of two. Each is set if any part is."""
        bits = self.read(start * ratio, length * ratio)
        for _ in range(ratio.bit_length() - 1):
            low, high = (int.from_bytes(bits[half::2].translate(_PAIRS), "little") for half in (0, 1))
            bits = (low | high << 4).to_bytes(-(-len(bits) // 2), "little")
        return bits

    def write(self, start: int, bits: bytes) -> None:
        """As `read`. Bits beyond the last unit are left out."""
        bits = bits[: max(0, len(self._bytes) - start)]
        self._bytes[start : start + len(bits)] = bits
        for group in range(start // _GROUP_BYTES, -(-(start + len(bits)) // _GROUP_BYTES)):
            self._store(group, self._number(group * _GROUP, min(self.units, (group + 1) * _GROUP)))

    def _number(self, start: int, stop: int) -> int:
        covering = int.from_bytes(self._bytes[start >> 3 : stop + 7 >> 3], "little")
        return covering >> (start & 7) & (1 << stop - start) - 1

    def _store(self, group: int, number: int) -> None:
        at, count = group * _GROUP_BYTES, number.bit_count()
        self._bytes[at : at + _GROUP_BYTES] = number.to_bytes(_GROUP_BYTES, "little")
        self.total += count - self._counts[group]
        self._counts[group] = count
        self._has_value[0][group], self._has_value[1][group] = count < _GROUP, count > 0
