"""Range locks on rows.

Whoever changes rows holds them exclusively. Whoever combines shards holds them shared, and so
sees one version. A plain read takes no lock at all.
"""

from collections.abc import Iterator
from typing import Final

from toleraid.drives import Loop

from ..basics.tasks import Future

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
    __slots__ = ("bucket", "sectors", "exclusive", "waiting")

    def __init__(self, bucket: int, sectors: int, exclusive: bool) -> None:
        self.bucket = bucket
        self.sectors = sectors
        self.exclusive = exclusive
        self.waiting: Future[None] | None = None
        """Await this, if it is set, before relying on the hold."""


class _Bucket:
    __slots__ = ("exclusive", "shared", "queue")

    def __init__(self) -> None:
        self.exclusive = 0
        self.shared: list[int] = []
        self.queue: list[Hold] = []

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
        return True


class RangeLocks:
    """Overlapping requests are granted in the order they were made."""

    def __init__(self, loop: Loop) -> None:
        self.changes = 0
        """Counts exclusive holds that have ended."""
        self._loop = loop
        self._buckets: dict[int, _Bucket] = {}
        self._last_change = [0] * _HISTORY

    def acquire(self, start: int, end: int, exclusive: bool) -> Hold:
        number = start >> _BUCKET_SHIFT
        assert start < end and number == end - 1 >> _BUCKET_SHIFT
        first, count = start % BUCKET_BYTES >> _SECTOR_SHIFT, end - start >> _SECTOR_SHIFT
        hold = Hold(number, (1 << count) - 1 << first, exclusive)
        if (bucket := self._buckets.get(number)) is None:
            bucket = self._buckets[number] = _Bucket()
        behind_others = bucket.queue and any(hold.sectors & other.sectors for other in bucket.queue)
        if behind_others or not bucket.grant(hold):
            hold.waiting = Future(self._loop)
            bucket.queue.append(hold)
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
            if hold.waiting and not hold.waiting.done:
                bucket.queue.remove(hold)
                hold.waiting.set(None)
            elif hold.exclusive:
                bucket.exclusive &= ~hold.sectors
                self.changes += 1
                self._last_change[hold.bucket % _HISTORY] = self.changes
            else:
                bucket.shared.remove(hold.sectors)
            if bucket.queue:
                self._grant_waiting(bucket)
            elif not bucket.exclusive and not bucket.shared:
                del self._buckets[hold.bucket]

    def keep_a_writer_waiting(self) -> bool:
        return any(hold.exclusive for bucket in self._buckets.values() for hold in bucket.queue)

    def unchanged_since(self, changes: int, hold: Hold) -> bool:
        """True only if no write to these rows was under way at any time since `changes` was noted."""
        return self._last_change[hold.bucket % _HISTORY] <= changes

    @staticmethod
    def _grant_waiting(bucket: _Bucket) -> None:
        blocked, still_waiting = 0, []
        for hold in bucket.queue:
            if hold.sectors & blocked or not bucket.grant(hold):
                blocked |= hold.sectors
                still_waiting.append(hold)
            else:
                assert hold.waiting
                hold.waiting.set(None)
        bucket.queue = still_waiting
