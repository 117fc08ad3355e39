"""blkparse's default output: device, CPU, sequence, seconds, process, action, RWBS, sector + count.

A request leaves a line at each step of its way, so only one action is taken.
"""

import re
from collections.abc import Sequence

from .records import FLUSH, READ, SECOND_NS, SECTOR_BYTES, TRIM, WRITE, Event, Format, Record

_BINARY_MAGIC = 0x656174
_EVENT = re.compile(  # A spreadsheet takes the comma in the device for a separator, and may change it.
    r'[\s"]*(\d+)"?[,;\t][\s"]*(\d+)\s+\d+\s+\d+\s+(\d+)[.,](\d{1,9})\s+\d+\s+([a-z]{1,2})\s+([a-z]+)\s(.*)',
    re.IGNORECASE,
)
_EXTENT = re.compile(r"\s*(\d+)\s*\+\s*(\d+)")
_RWBS = re.compile(r"(F?)([RWDNF])(F?)[A-Z]*")
_SUMMARY = re.compile(
    r"\s*(CPU\d+ \(|Total \(|Reads? |PC |IO unplugs|Throughput|Events \(|Skips|Input file|===|#)",
    re.IGNORECASE,
)
_KINDS = {"R": READ, "W": WRITE, "D": TRIM}
_WRAPPED_ZERO_NS = (2**64 // SECOND_NS % 2**32) * SECOND_NS + 2**64 % SECOND_NS
"""A time before the first event is negative, and blkparse prints it as a little less than this."""
_WRAPPED_SPAN_NS = 3600 * SECOND_NS


class BlkparseParser:
    format = Format.BLKPARSE

    def __init__(self, event: Event) -> None:
        self.event = event

    def parse(self, line: str) -> Sequence[Record]:
        if not (match := _EVENT.match(line)):
            if _SUMMARY.match(line):
                return ()
            raise ValueError(line)
        major, minor, seconds, fraction, action, rwbs, rest = match.groups()
        if action.upper() != self.event:
            return ()
        flags, extent = _RWBS.fullmatch(rwbs.upper()), _EXTENT.match(rest)
        # The process name comes last, and shows that the count before it is whole.
        if not flags or not ("[" in rest or (extent and line.endswith("\n"))):
            raise ValueError(line)
        time_ns = int(seconds + fraction.ljust(9, "0"))
        if 0 < _WRAPPED_ZERO_NS - time_ns < _WRAPPED_SPAN_NS:
            time_ns -= _WRAPPED_ZERO_NS
        device = f"{major},{minor}"
        flush_first, operation, fua = flags.groups()
        records = [Record(time_ns, device, FLUSH, 0, 0)] if flush_first or operation == "F" else []
        if extent and operation in _KINDS and (count := int(extent[2])):
            offset, length = int(extent[1]) * SECTOR_BYTES, count * SECTOR_BYTES
            records.append(Record(time_ns, device, _KINDS[operation], offset, length, bool(fua)))
        return records


def detect_blkparse(sample: Sequence[str], event: Event | None) -> BlkparseParser | None:
    actions = {match[5].upper() for line in sample if (match := _EVENT.match(line))}
    if not actions:
        return None
    return BlkparseParser(event or next((each for each in Event if each in actions), Event.QUEUED))


def is_binary_blktrace(head: bytes) -> bool:
    """Each record opens with the magic number over a version byte, in the traced machine's byte order."""
    return _BINARY_MAGIC in (int.from_bytes(head[:4], "little") >> 8, int.from_bytes(head[:4], "big") >> 8)
