"""The one order of all writes, and the *floor*: the sequence number below which copies are void.

A write is finished once it is in place, where the journal answers for it. The floor is the oldest that is
not. It is *recorded* once every later start must see it: in the batches of m + 1 members, or by a commit.
"""

from collections import OrderedDict
from collections.abc import Iterable
from typing import Final

from toleraid.ondisk import Superblock

from ..basics.events import Event

_ERA_SHIFT: Final = 32


class StageOrder:
    def __init__(self, found: Superblock) -> None:
        self.id = found.stage_id
        self.recorded = found.stage_floor
        # The last run may have entered the next era since its last commit, and left copies that we never see.
        self.next = found.stage_era + 2 << _ERA_SHIFT
        self.last_unseen = -1
        """A member may hold copies up to this number that the start did not read."""
        self.on_recorded: Event[[]] = Event()
        # Until `resume`, commits carry the floor that was found.
        self._unfinished: OrderedDict[int, int] = OrderedDict([(found.stage_floor, 1)])

    @property
    def era(self) -> int:
        return self.next >> _ERA_SHIFT

    @property
    def floor(self) -> int:
        return next(iter(self._unfinished), self.next)

    def resume(self, adopted: Iterable[int], saw_all: bool = True) -> None:
        """With the sequence number of each copy that is taken over, in order."""
        self.last_unseen = -1 if saw_all else self.next - 1
        self._unfinished.clear()
        for sequence in adopted:
            self._unfinished[sequence] = self._unfinished.get(sequence, 0) + 1

    def begin(self) -> int:
        sequence = self.next
        self.next += 1
        self._unfinished[sequence] = 1
        return sequence

    def finish(self, sequence: int) -> None:
        if (parts := self._unfinished[sequence]) > 1:
            self._unfinished[sequence] = parts - 1
        else:
            del self._unfinished[sequence]

    def note_recorded(self, floor: int) -> None:
        if floor > self.recorded:
            self.recorded = floor
            self.on_recorded.emit()
