"""Writing one member's share of the stage.

One batch is in flight at a time, and whatever arrives meanwhile shares the next. A batch is overwritten only
when the recorded floor has passed its copies, and a later batch has taken over the floor that it carried.
Some room is reserved for what raises the floor, or a full ring could never empty.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterable
from functools import partial
from typing import Final

from toleraid.drives import Kind, Loop, Pool, Priority, SubRequest, Timer
from toleraid.ondisk import SECTOR_BYTES, Geometry
from toleraid.ondisk import stage as form
from toleraid.ondisk.stage import Record
from toleraid.policy import CopyPace

from ..members.member import Member
from ..members.timing import WriteTimer
from ..members.transfers import Transfers
from .stage_order import StageOrder

_MOST_BUFFERS: Final = 1024
_CROWDING: Final = 16.0

Extant = tuple[int, int, int]
"""A batch's start and end position, and its highest sequence number."""


class Copy:
    """A record on its way to some members. With none, it carries just the floor."""

    __slots__ = (
        *("record", "buffers", "size", "needed", "is_urgent", "done"),
        *("held", "asked", "tried", "timer", "began"),
    )

    def __init__(
        self,
        record: Record | None,
        buffers: list[memoryview],
        needed: int,
        is_urgent: bool,
        done: Callable[[bool], None],
    ) -> None:
        self.record = record
        self.buffers = buffers
        self.size = record.payload_bytes if record else 0
        self.needed = needed
        self.is_urgent = is_urgent
        """It may take the reserve."""
        self.done: Callable[[bool], None] | None = done
        """Called once, with whether enough members hold it."""
        self.held: list[StageRing] = []
        self.asked: list[StageRing] = []
        """Those that have yet to answer."""
        self.tried: list[StageRing] = []
        self.timer: Timer | None = None
        self.began = 0.0

    @property
    def lacking(self) -> int:
        """How many more members must hold it."""
        return self.needed - sum([ring.is_open for ring in self.held])


class StageRing:
    def __init__(
        self,
        loop: Loop,
        pool: Pool,
        geometry: Geometry,
        timer: WriteTimer,
        transfers: Transfers,
        order: StageOrder,
        member: Member,
        on_answer: Callable[[StageRing, list[Copy], bool], None],
    ) -> None:
        self.member = member
        self.floor = 0
        """The highest that it holds durably."""
        self.is_open = True
        self.turns = 0.0
        """As last estimated."""
        self._loop = loop
        self._pool = pool
        self._offset, self._size = geometry.stage_offset, geometry.stage_bytes
        self._max_payload_bytes = form.max_payload_bytes(geometry)
        self._timer = timer
        self._transfers = transfers
        self._order = order
        self._timing = timer.copying
        self._on_answer = on_answer
        self._pace = CopyPace()
        self._batches: deque[Extant] = deque()
        self._waiting: deque[Copy] = deque()
        self._in_flight: list[Copy] = []
        self._sent: Extant = (0, 0, 0)
        self._sent_floor = 0
        self._sent_at = 0.0

    def adopt(self, batches: Iterable[Extant]) -> None:
        self._batches = deque(sorted(batches))

    def estimate(self) -> float:
        """Sets `turns`, and gives its rank: the lowest is asked first."""
        member, queue = self.member, self.member.queue
        assert queue
        slowness = max(self._pace.slowness(self._loop.now), member.pace.slowness)
        self.turns = self._timing.turns(
            slowness, queue.outstanding, bool(self._in_flight), queue.longest_wait()
        )
        # Rings that fill unevenly leave room on too few members.
        used = self._used_bytes() / self._size
        return self.turns * (1 + _CROWDING * used * used)

    def has_room_for(self, size: int) -> bool:
        return self._used_bytes() + size <= self._size

    def take(self, copy: Copy) -> None:
        """`send` writes it."""
        while self._waiting and self._waiting[0].done is None:  # Or a hung member would collect them.
            self._waiting.popleft()
        self._waiting.append(copy)

    def close(self) -> None:
        self.is_open = False
        waiting, self._waiting = list(self._waiting), deque()
        self._loop.call_soon(partial(self._on_answer, self, waiting, False))  # The roster is in mid-change.

    def send(self, reserve_bytes: int) -> None:
        waiting = self._waiting
        while waiting and not self._in_flight:
            position, room = self._place_for(waiting[0].size, 0 if waiting[0].is_urgent else reserve_bytes)
            if waiting[0].done is None:
                waiting.popleft()
            elif waiting[0].size > room:
                self._on_answer(self, [waiting.popleft()], False)
            else:
                self._write_batch(position, room, waiting[0].is_urgent)

    def _used_bytes(self) -> int:
        return self._head() - self._tail()

    def _head(self) -> int:
        return self._batches[-1][1] if self._batches else 0

    def _tail(self) -> int:
        batches = self._batches
        while len(batches) > 1 and batches[0][2] < self._order.recorded:
            batches.popleft()
        return batches[0][0] if batches else 0

    def _place_for(self, payload_bytes: int, reserve_bytes: int) -> tuple[int, int]:
        """Where a batch with at least that much would start, and how much it may have."""
        size, position = self._size, self._head()
        if size - position % size < SECTOR_BYTES + payload_bytes:
            position += -position % size
        end = self._tail() + size - reserve_bytes
        room = min(size - position % size, end - position) - SECTOR_BYTES
        return position, min(room, self._max_payload_bytes)

    def _write_batch(self, position: int, room: int, is_urgent: bool) -> None:
        waiting, highest = self._waiting, 0
        records: list[Record] = []
        payloads: list[memoryview] = []
        while waiting and len(records) < form.MAX_RECORDS:
            copy = waiting[0]
            if (
                copy.size > room
                or copy.is_urgent < is_urgent
                or len(payloads) + len(copy.buffers) >= _MOST_BUFFERS
            ):
                break
            self._in_flight.append(waiting.popleft())
            if (record := copy.record) is not None and copy.done is not None:
                records.append(record)
                payloads += copy.buffers
                room, highest = room - copy.size, max(highest, record.sequence)
        header, length = self._pool.take(SECTOR_BYTES), SECTOR_BYTES + sum(map(len, payloads))
        order, member = self._order, self.member
        self._sent, self._sent_floor = (position, position + length, highest), order.floor
        self._sent_at = self._loop.now
        form.encode_header(header, order.id, member.uuid.bytes, position, self._sent_floor, records, payloads)
        offset, buffers = self._offset + position % self._size, [header, *payloads]
        self._timer.submit(
            member, SubRequest(Kind.DURABLE_WRITE, offset, length, buffers, Priority.URGENT, self._on_written)
        )

    def _on_written(self, write: SubRequest, error: int) -> None:
        written, self._in_flight = self._in_flight, []
        if not error:
            self._batches.append(self._sent)
            self.floor = self._sent_floor
            self._timing.record(self._pace, write.length, self._loop.now - self._sent_at, self._loop.now)
        elif self.is_open and not self._transfers.stays_though_full(self.member, error):
            self._transfers.condemn(self.member, error, "write to the stage")
        self._on_answer(self, written, not error)
