"""The copies that a start after a crash could still find, whether or not their writes are in place by now."""

from heapq import heappop, heappush

from toleraid.ondisk import SECTOR_BYTES, Geometry

from ..records.copies import Copies
from ..records.stage_order import StageOrder
from .pending import Entry, between


def cost_of(entry: Entry) -> int:
    """In one member's ring, with a header to itself."""
    return SECTOR_BYTES + (0 if entry.payload.is_zeros else max(SECTOR_BYTES, entry.end - entry.start))


class Replayable:
    def __init__(self, geometry: Geometry, order: StageOrder, copies: Copies) -> None:
        self.used_bytes = 0
        self._stripe_bytes = geometry.stripe_bytes
        self._order = order
        self._copies = copies
        self._by_stripe: dict[int, dict[tuple[int, int, int], None]] = {}
        self._by_age: list[tuple[int, int, int, int]] = []

    @property
    def stripes(self) -> int:
        return len(self._by_stripe)

    def add(self, entry: Entry) -> None:
        if not entry.is_replayable:
            entry.is_replayable, cost = True, cost_of(entry)
            copies = self._by_stripe.setdefault(entry.start // self._stripe_bytes, {})
            copies[entry.sequence, entry.start, entry.end] = None
            heappush(self._by_age, (entry.sequence, entry.start, entry.end, cost))
            self._copies.largest_bytes = max(cost, self._copies.largest_bytes if self.used_bytes else 0)
            self.used_bytes += cost

    def forget_void(self) -> None:
        while self._by_age and self._by_age[0][0] < self._order.recorded:
            sequence, start, end, cost = heappop(self._by_age)
            self.used_bytes -= cost
            copies = self._by_stripe[number := start // self._stripe_bytes]
            del copies[sequence, start, end]
            if not copies:
                del self._by_stripe[number]

    def has_any_before(self, sequence: int) -> bool:
        return bool(self._by_age) and self._by_age[0][0] < sequence

    def newest_beneath(self, sequence: int, start: int, end: int) -> int | None:
        """The sequence number of the last older copy that could be replayed over these bytes."""
        newest = self._order.last_unseen
        if self._by_stripe:
            size = self._stripe_bytes
            for copies in between(self._by_stripe, start // size, (end - 1) // size + 1):
                for older, first, last in copies:
                    if newest < older < sequence and first < end and start < last:
                        newest = older
        return newest if newest >= self._order.recorded else None
