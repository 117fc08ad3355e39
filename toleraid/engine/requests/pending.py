"""The writes that are not yet in place, by stripe and in their order."""

from collections.abc import Iterable, Sequence
from typing import Final, TypeVar

from toleraid.drives import ZEROS, Loop
from toleraid.ondisk import Geometry

from ..basics.ranges import RangeSet
from ..basics.tasks import Future
from .payload import Payload

T = TypeVar("T")

_ZEROS_BYTES: Final = len(ZEROS)


class Entry(Future[int]):
    """A write's bytes within one stripe. Done when the client may be given 0 or an errno."""

    __slots__ = (
        *("sequence", "start", "end", "payload", "arrived_at", "left"),
        *("is_small", "is_pending", "is_replayable", "copies_owed"),
    )

    def __init__(self, loop: Loop, sequence: int, start: int, end: int, payload: Payload) -> None:
        super().__init__(loop)
        self.sequence = sequence
        self.start = start
        self.end = end
        self.payload = payload
        self.arrived_at = loop.now
        self.left: RangeSet | None = None
        """What is neither in place nor overwritten there. None for all of it."""
        self.is_small = True
        """The whole request was, so a copy of it takes little."""
        self.is_pending = True
        self.is_replayable = False
        """A copy of it may be on some member."""
        self.copies_owed = 0

    def views(self, start: int, end: int) -> list[memoryview]:
        if not self.payload.is_zeros:
            return self.payload.views(start - self.start, end - start)
        laps = range(start - start % _ZEROS_BYTES, end, _ZEROS_BYTES)
        return [ZEROS[max(0, start - lap) : end - lap] for lap in laps]

    def left_within(self, start: int, end: int) -> list[tuple[int, int]]:
        if self.left is not None:
            return self.left.within(start, end)
        return [(max(start, self.start), min(end, self.end))] if start < self.end and self.start < end else []

    def discard(self, start: int, end: int) -> bool:
        """Returns whether nothing is left."""
        if start <= self.start and self.end <= end:
            return True
        if start < self.end and self.start < end:
            if self.left is None:
                self.left = RangeSet([(self.start, self.end)])
            self.left.discard(start, end)
        return self.left is not None and not self.left


Segment = tuple[int, int, Entry]
"""A start and an end in the array, and the write that has the last word there."""


def newest_bytes(entries: Sequence[Entry], start: int, end: int) -> list[Segment]:
    """In the array's order. The entries are oldest first."""
    segments: list[Segment] = []
    covered = RangeSet()
    for entry in reversed(entries):
        for first, last in entry.left_within(start, end):
            segments += [(a, b, entry) for a, b in covered.gaps(first, last)]
            covered.add(first, last)
    return sorted(segments, key=_start_of)


def _start_of(segment: Segment) -> int:
    return segment[0]


def between(by_number: dict[int, T], first: int, last: int) -> list[T]:
    """In order, and in a time that neither a huge range nor a full table makes long."""
    numbers: Iterable[int] = range(first, last)
    if last - first > len(by_number):
        numbers = sorted([number for number in by_number if first <= number < last])
    return [by_number[number] for number in numbers if number in by_number]


class Stripe:
    __slots__ = ("number", "entries", "is_being_placed", "is_wanted", "due", "patience_seconds")

    def __init__(self, number: int) -> None:
        self.number = number
        self.entries: list[Entry] = []
        self.is_being_placed = False
        self.is_wanted = False
        """A client waits for an entry that no placement has taken yet."""
        self.due = 0.0
        self.patience_seconds = 0.0
        """How long it last rested, after the members refused it."""


class Pending:
    def __init__(self, geometry: Geometry) -> None:
        self.stripes: dict[int, Stripe] = {}
        self.staged: dict[Entry, None] = {}
        """Those that have been acknowledged, oldest first."""
        self._stripe_bytes = geometry.stripe_bytes

    def stripe_of(self, entry: Entry) -> Stripe:
        return self.stripes[entry.start // self._stripe_bytes]

    def add(self, entry: Entry) -> None:
        number = entry.start // self._stripe_bytes
        if (stripe := self.stripes.get(number)) is None:
            stripe = self.stripes[number] = Stripe(number)
        stripe.entries.append(entry)

    def remove(self, entry: Entry) -> None:
        entry.is_pending = False
        self.staged.pop(entry, None)
        stripe = self.stripe_of(entry)
        stripe.entries.remove(entry)
        self.drop_if_empty(stripe)

    def abandon(self) -> None:
        """After a halt. The next run finds what was acknowledged on the members."""
        for stripe in self.stripes.values():
            for entry in stripe.entries:
                entry.is_pending = False
            stripe.entries.clear()
        self.staged.clear()

    def drop_if_empty(self, stripe: Stripe) -> None:
        if not stripe.entries and not stripe.is_being_placed:
            del self.stripes[stripe.number]

    def staged_bytes(self, start: int, end: int) -> list[Segment]:
        """What a read must take from memory."""
        size, segments = self._stripe_bytes, []
        for stripe in between(self.stripes, start // size, (end - 1) // size + 1):
            if staged := [e for e in stripe.entries if e.start < end and start < e.end and e.done]:
                segments += newest_bytes(staged, start, end)
        return segments
