"""Range locks on rows.

Whoever changes rows holds them exclusively, and whoever checks or mends them holds them shared. A plain read
takes no lock at all.

A read that must combine shards *follows* the rows instead, and waits for no write. A write shows its
followers every new sector before it puts any in place. Whatever they read meanwhile, laying those sectors
over it gives one version. A change that cannot be shown first *conceals* its rows, which excludes followers.
"""

from collections.abc import Iterator, Sequence
from typing import Final

from toleraid.drives import ZEROS, Loop
from toleraid.ondisk import SECTOR_BYTES

from ..basics.events import Event
from ..basics.tasks import Future, Signal
from ..members.extents import Extent

BUCKET_BYTES: Final = 1 << 20
"""One hold never crosses a multiple of this. No chunk does."""

_SECTOR_SHIFT: Final = 12
_BUCKET_SHIFT: Final = 20
_HISTORY: Final = 1 << 12


def buckets_of(start: int, end: int) -> Iterator[tuple[int, int]]:
    """These rows, cut wherever a hold must be."""
    for first in range(start - start % BUCKET_BYTES, end, BUCKET_BYTES):
        yield max(start, first), min(end, first + BUCKET_BYTES)


class Hold:
    __slots__ = ("bucket", "sectors", "exclusive", "waiting", "shown", "left_out", "concealed")

    def __init__(self, bucket: int, sectors: int, exclusive: bool) -> None:
        self.bucket = bucket
        self.sectors = sectors
        self.exclusive = exclusive
        self.waiting: Future[None] | None = None
        """Await this, if it is set, before relying on the hold."""
        self.shown: Sequence[Extent] = ()
        self.left_out: Sequence[int] = ()
        self.concealed = False


class Follower:
    __slots__ = ("start", "end", "hold", "left_out", "_sectors")

    def __init__(self, start: int, end: int, hold: Hold) -> None:
        self.start = start
        self.end = end
        self.hold = hold
        """It waits only while the rows are concealed."""
        self.left_out: list[int] = []
        """Slots that a write should have changed and did not. What was asked of them before is useless."""
        self._sectors: dict[int, dict[int, memoryview]] = {}

    def see(self, write: Hold) -> None:
        self.left_out += write.left_out
        for extent in write.shown:
            sectors = self._sectors.setdefault(extent.slot, {})
            for row in range(max(self.start, extent.start), min(self.end, extent.end), SECTOR_BYTES):
                data = ZEROS if extent.data is None else extent.data[row - extent.start :]
                sectors[row] = data[:SECTOR_BYTES]

    def bring_up_to_date(self, slot: int, start: int, shard: memoryview) -> None:
        """`shard` was read from the row `start` on, and covers the rows followed."""
        if slot in self._sectors:
            for row, data in self._sectors[slot].items():
                shard[row - start : row - start + SECTOR_BYTES] = data


class _Bucket:
    __slots__ = ("exclusive", "shared", "queue", "writers", "followers")

    def __init__(self) -> None:
        self.exclusive = 0
        self.shared: list[int] = []
        self.queue: list[Hold] = []
        self.writers: list[Hold] = []
        self.followers: list[Follower] = []

    def grant(self, hold: Hold) -> bool:
        sectors = hold.sectors
        if sectors & self.exclusive:
            return False
        if not hold.exclusive:
            self.shared.append(sectors)
        elif self.shared and any(sectors & other for other in self.shared):
            return False
        else:
            self.exclusive |= sectors
            self.writers.append(hold)
        return True

    def conceals(self, sectors: int) -> bool:
        return any(hold.concealed and hold.sectors & sectors for hold in self.writers)

    def following(self, sectors: int) -> list[Follower]:
        return [f for f in self.followers if f.hold.sectors & sectors and not _waits(f.hold)]

    def admit(self, follower: Follower) -> None:
        for hold in self.writers:
            if hold.sectors & follower.hold.sectors:
                follower.see(hold)


def _waits(hold: Hold) -> bool:
    return hold.waiting is not None and not hold.waiting.done


def _wake(hold: Hold) -> None:
    assert hold.waiting
    hold.waiting.set(None)


class RangeLocks:
    """Overlapping requests are granted in the order they were made."""

    def __init__(self, loop: Loop) -> None:
        self.changes = 0
        """Counts exclusive holds that have ended."""
        self.on_writer_waits: Event[[int, int]] = Event()
        self._loop = loop
        self._buckets: dict[int, _Bucket] = {}
        self._last_change = [0] * _HISTORY
        self._follower_left = Signal(loop)

    def acquire(self, start: int, end: int, exclusive: bool) -> Hold:
        hold = _hold_on(start, end, exclusive)
        bucket = self._bucket_of(hold)
        behind_others = bucket.queue and any(hold.sectors & other.sectors for other in bucket.queue)
        if behind_others or not bucket.grant(hold):
            hold.waiting = Future(self._loop)
            bucket.queue.append(hold)
            if exclusive:
                self.on_writer_waits.emit(start, end)
        return hold

    async def take(self, start: int, end: int, exclusive: bool) -> list[Hold]:
        """Any range. Taking its buckets in ascending order rules out deadlock."""
        holds = []
        while start < end:
            stop = min(end, start - start % BUCKET_BYTES + BUCKET_BYTES)
            holds.append(hold := self.acquire(start, stop, exclusive))
            if hold.waiting:
                await hold.waiting
            start = stop
        return holds

    def release(self, *holds: Hold) -> None:
        """Also withdraws a request that is still waiting, and wakes its waiter."""
        for hold in holds:
            bucket = self._buckets[hold.bucket]
            if _waits(hold):
                bucket.queue.remove(hold)
                _wake(hold)
            elif hold.exclusive:
                bucket.exclusive &= ~hold.sectors
                bucket.writers.remove(hold)
                self.changes += 1
                self._last_change[hold.bucket % _HISTORY] = self.changes
                if hold.concealed:
                    _admit_waiting(bucket)
            else:
                bucket.shared.remove(hold.sectors)
            if bucket.queue:
                self._grant_waiting(bucket)
            else:
                self._drop_if_empty(hold.bucket, bucket)

    def follow(self, start: int, end: int) -> Follower:
        follower = Follower(start, end, hold := _hold_on(start, end, exclusive=False))
        bucket = self._bucket_of(hold)
        bucket.followers.append(follower)
        if bucket.conceals(hold.sectors):
            hold.waiting = Future(self._loop)
        else:
            bucket.admit(follower)
        return follower

    def unfollow(self, follower: Follower) -> None:
        """Also if it is still waiting, which wakes its waiter."""
        hold, bucket = follower.hold, self._buckets[follower.hold.bucket]
        bucket.followers.remove(follower)
        if _waits(hold):
            _wake(hold)
        self._follower_left.notify()
        self._drop_if_empty(hold.bucket, bucket)

    def show(self, holds: Sequence[Hold], extents: Sequence[Extent], left_out: Sequence[int]) -> None:
        """These are about to be written, and the parities in the slots `left_out` are not."""
        for hold in holds:
            hold.shown, hold.left_out = extents, left_out
            if (bucket := self._buckets[hold.bucket]).followers:
                for follower in bucket.following(hold.sectors):
                    follower.see(hold)

    async def conceal(self, holds: Sequence[Hold]) -> None:
        """Until they are released. Returns once their rows have no follower."""
        for hold in holds:
            hold.concealed = True
            while self._buckets[hold.bucket].following(hold.sectors):
                await self._follower_left.wait()

    def keep_a_writer_waiting(self) -> bool:
        return any(hold.exclusive for bucket in self._buckets.values() for hold in bucket.queue)

    def unchanged_since(self, changes: int, hold: Hold) -> bool:
        """True only if no write to these rows has ended since `changes` was noted."""
        return self._last_change[hold.bucket % _HISTORY] <= changes

    def _bucket_of(self, hold: Hold) -> _Bucket:
        if (bucket := self._buckets.get(hold.bucket)) is None:
            bucket = self._buckets[hold.bucket] = _Bucket()
        return bucket

    def _drop_if_empty(self, number: int, bucket: _Bucket) -> None:
        if not (bucket.exclusive or bucket.shared or bucket.queue or bucket.followers):
            del self._buckets[number]

    @staticmethod
    def _grant_waiting(bucket: _Bucket) -> None:
        blocked, still_waiting = 0, []
        for hold in bucket.queue:
            if hold.sectors & blocked or not bucket.grant(hold):
                blocked |= hold.sectors
                still_waiting.append(hold)
            else:
                _wake(hold)
        bucket.queue = still_waiting


def _hold_on(start: int, end: int, exclusive: bool) -> Hold:
    number = start >> _BUCKET_SHIFT
    assert start < end and number == end - 1 >> _BUCKET_SHIFT
    first, count = start % BUCKET_BYTES >> _SECTOR_SHIFT, end - start >> _SECTOR_SHIFT
    return Hold(number, (1 << count) - 1 << first, exclusive)


def _admit_waiting(bucket: _Bucket) -> None:
    for follower in bucket.followers:
        hold = follower.hold
        if _waits(hold) and not bucket.conceals(hold.sectors):
            bucket.admit(follower)
            _wake(hold)
