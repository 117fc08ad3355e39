"""Sets of regions or zones, kept as one byte each, 0 or 1, so that C does the scanning."""

from collections.abc import Iterable, Iterator


def units_of(start: int, end: int, unit_bytes: int) -> range:
    """The units that these rows touch."""
    return range(start // unit_bytes, -(-end // unit_bytes))


def any_in(flags: bytearray, value: int, start: int, end: int, unit_bytes: int) -> bool:
    return flags.find(value, start // unit_bytes, -(-end // unit_bytes)) >= 0


def ranges_with(
    flags: bytes | bytearray, value: int, unit_bytes: int, limit: int, first: int = 0
) -> Iterator[tuple[int, int]]:
    """The ranges of rows whose flag has this value now, from the unit `first` on."""
    matches = flags.translate(bytes(byte == value for byte in range(256)))
    end = first
    while (start := matches.find(1, end)) >= 0:
        if (end := matches.find(0, start)) < 0:
            end = len(matches)
        yield start * unit_bytes, min(end * unit_bytes, limit)


def as_number(flags: bytes | bytearray) -> int:
    """Lets `&`, `|` and `+` work on all flags at once."""
    return int.from_bytes(flags, "little")


def union(sets: Iterable[bytes | bytearray]) -> int:
    number = 0
    for flags in sets:
        number |= as_number(flags)
    return number


def as_flags(number: int, count: int) -> bytearray:
    return bytearray(number.to_bytes(count, "little"))
