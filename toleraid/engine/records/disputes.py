"""Disputed rows: those whose shards were found to disagree, kept in the superblock until a scrub clears them.

Whoever reads or writes them crosschecks them first. That is right for any row, so the list may say too much.
"""

from collections.abc import Iterable

from toleraid.ondisk import MAX_DISPUTED_RANGES, Superblock

from ..basics.events import Event
from ..basics.ranges import RangeSet


class Disputes:
    def __init__(self, found: Superblock, overruled: bool) -> None:
        self.rows = RangeSet(found.disputed)
        self.suspects = found.suspects
        """A bit for each slot that was convicted in some of these rows, or could not be cleared."""
        self.overruled = overruled
        """The operator would rather have a guess than an error."""
        self.on_changed: Event[[]] = Event()

    def touch(self, start: int, end: int) -> bool:
        return self.rows.overlaps(start, end)

    def open(self, start: int, end: int, slots: Iterable[int]) -> None:
        suspects = self.suspects | sum(1 << slot for slot in set(slots))
        if suspects != self.suspects or not self.rows.covers(start, end):
            self.rows.add(start, end)
            self.suspects = suspects
            self._changed()

    def settle(self, start: int, end: int) -> None:
        if self.rows.overlaps(start, end):
            self.rows.discard(start, end)
            self.suspects *= bool(self.rows)
            self._changed()

    def _changed(self) -> None:
        if len(self.rows) > MAX_DISPUTED_RANGES:
            self.rows.add(*self.rows.narrowest_gaps()[0])
        self.on_changed.emit()
