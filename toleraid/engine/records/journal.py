"""Writing the journal. `rows/updates.py` has the order of a write, and `upkeep/start/` the replay.

Each member has its own log with one batch in flight, so a torn batch is always the last, and
whatever arrives meanwhile shares the next. Records enter every log in sequence order, so the oldest
unfinished write can always get room: a checkpoint frees all that precedes it.
"""

from __future__ import annotations

import errno
from collections import OrderedDict, deque
from collections.abc import Sequence
from typing import Final, NamedTuple

from toleraid.drives import Kind, Loop, Pool, Priority, SubRequest
from toleraid.ondisk import SECTOR_BYTES, Consistency, Geometry, Superblock
from toleraid.ondisk import journal as form
from toleraid.ondisk.journal import Content, Record

from ..basics.events import Event
from ..basics.tasks import Future, Signal
from ..members.extents import Placed
from ..members.member import Member
from ..members.timing import WriteTimer
from ..members.transfers import Transfers

CONTENTS: Final = {Kind.WRITE: Content.DATA, Kind.UNMAP: Content.UNMAPPED, Kind.ZERO: Content.ZEROS}
KINDS: Final = {int(content): kind for kind, content in CONTENTS.items()}


class Logged(Future[int]):
    """Done when each member has logged the write or is gone: 0, or an errno if one stays without it."""

    __slots__ = ("sequence", "pending", "error")
    sequence: int
    pending: int
    error: int

    def one_ended(self, error: int) -> None:
        self.error = self.error or error
        self.pending -= 1
        if not self.pending:
            self.set(self.error)


class Mark(NamedTuple):
    """A checkpoint to be: the oldest unfinished write, and where each log holds it or its successors."""

    sequence: int
    tails: dict[Log, int]


class Journal:
    def __init__(
        self,
        loop: Loop,
        pool: Pool,
        geometry: Geometry,
        timer: WriteTimer,
        transfers: Transfers,
        found: Superblock,
    ) -> None:
        self.enabled = found.consistency is Consistency.JOURNAL
        self.on_short_of_room: Event[[]] = Event()
        # Until `restart`, commits carry the previous run's journal unchanged. In format 1 it was longer.
        self.id = found.journal_id
        self.checkpoint = found.checkpoint
        self.geometry = found.geometry
        self.finished_at = loop.now
        """Of the last write to be finished."""
        self._found_tails = {entry.uuid: entry.journal_tail for entry in found.members}
        self._loop = loop
        self._pool = pool
        self._geometry = geometry
        self._timer = timer
        self._transfers = transfers
        self._logs: dict[Member, Log] = {}
        self._next_sequence = found.checkpoint
        self._unfinished: OrderedDict[int, None] = OrderedDict()
        self._finished = Signal(loop)
        self._short_of_room = False
        self._refused: list[int] = []
        """Writes that a member stayed without, until a checkpoint has passed them."""

    @property
    def vouched(self) -> int:
        """Every write before this one is in the log of each of its members that is still current."""
        return min([self.oldest_unfinished, *self._refused])

    @property
    def oldest_unfinished(self) -> int:
        return next(iter(self._unfinished), self._next_sequence)

    @property
    def used_bytes(self) -> int:
        return sum([log.used_bytes for log in self._logs.values()])

    def restart(self, new_id: int) -> None:
        """A new identity disowns every old record, so one that recovery dropped cannot revive."""
        self.id, self.geometry = new_id, self._geometry
        self._found_tails.clear()

    def open_log(self, member: Member) -> None:
        self._logs[member] = Log(
            self._loop, self._pool, self._geometry, self._timer, self._transfers, self, member
        )

    def close_log(self, member: Member) -> None:
        self._logs.pop(member).give_up(0)

    def abandon(self) -> None:
        for log in self._logs.values():
            log.give_up(errno.EIO)

    def tail_of(self, member: Member) -> int:
        log = self._logs.get(member)
        return self._found_tails.get(member.uuid, log.marked_tail if log else 0)

    def append(self, placed: Sequence[Placed]) -> Logged:
        logged = Logged(self._loop)
        logged.sequence, logged.pending, logged.error = self._next_sequence, len(placed) + 1, 0
        self._next_sequence += 1
        self._unfinished[logged.sequence] = None
        members = sum(1 << member.number for member, _ in placed)
        for member, extent in placed:
            record = Record(logged.sequence, members, extent.start, extent.length, CONTENTS[extent.kind])
            self._logs[member].append(record, extent.data, logged)
        logged.one_ended(0)
        return logged

    def finish(self, logged: Logged) -> None:
        """The write is in place, or never will be."""
        del self._unfinished[logged.sequence]
        self.finished_at = self._loop.now
        if logged.error:
            self._refused.append(logged.sequence)
        self._finished.notify()
        if self._short_of_room:
            self.ask_for_room()

    async def finish_all_begun(self) -> None:
        begun = self._next_sequence
        await self._finished.until(lambda: self.oldest_unfinished >= begun)

    def ask_for_room(self) -> None:
        self._short_of_room = self.oldest_unfinished == self.checkpoint
        if not self._short_of_room:
            self.on_short_of_room.emit()

    def mark(self) -> Mark:
        sequence = self.oldest_unfinished
        return Mark(sequence, {log: log.position_of(sequence) for log in self._logs.values()})

    def publish(self, mark: Mark) -> None:
        """Everything before the mark has been flushed in place: let the next commit say so."""
        self.checkpoint = mark.sequence
        for log, tail in mark.tails.items():
            log.marked_tail = tail

    def reclaim(self, mark: Mark) -> None:
        """That commit is durable."""
        self._refused = [sequence for sequence in self._refused if sequence >= mark.sequence]
        for log, tail in mark.tails.items():
            log.reclaim(tail)


class Log:
    def __init__(
        self,
        loop: Loop,
        pool: Pool,
        geometry: Geometry,
        timer: WriteTimer,
        transfers: Transfers,
        journal: Journal,
        member: Member,
    ) -> None:
        self.marked_tail = 0
        self._loop = loop
        self._pool = pool
        self._geometry = geometry
        self._timer = timer
        self._transfers = transfers
        self._journal = journal
        self._member = member
        self._head = self._tail = 0
        self._batches: deque[tuple[int, int]] = deque()  # Position, and last sequence number.
        self._waiting: deque[tuple[Record, memoryview | None, Logged]] = deque()
        self._in_flight: list[Logged] = []
        self._scheduled = False
        self._max_payload_bytes = form.max_payload_bytes(geometry)

    @property
    def used_bytes(self) -> int:
        return self._head - self._tail

    def append(self, record: Record, data: memoryview | None, logged: Logged) -> None:
        self._waiting.append((record, data, logged))
        self._schedule()

    def give_up(self, error: int) -> None:
        while self._waiting:
            self._waiting.popleft()[2].one_ended(error)

    def position_of(self, sequence: int) -> int:
        return next((position for position, last in self._batches if last >= sequence), self._head)

    def reclaim(self, tail: int) -> None:
        self._tail = tail
        while self._batches and self._batches[0][0] < tail:
            self._batches.popleft()
        self._schedule()

    def _schedule(self) -> None:
        if self._waiting and not self._in_flight and not self._scheduled:
            self._scheduled = True
            self._loop.before_wait(self._write_batch)

    def _write_batch(self) -> None:
        self._scheduled = False
        geometry, position = self._geometry, self._head
        room = min(self._max_payload_bytes, self._tail + geometry.journal_bytes - position - SECTOR_BYTES)
        records: list[Record] = []
        payloads: list[memoryview] = []
        while self._waiting and len(records) < form.MAX_RECORDS and self._waiting[0][0].payload_bytes <= room:
            record, data, logged = self._waiting.popleft()
            room -= record.payload_bytes
            records.append(record)
            self._in_flight.append(logged)
            if data is not None:
                payloads.append(data)
        if position - self._tail > geometry.journal_bytes // 2:
            self._journal.ask_for_room()
        if not records:
            return

        header, payload_bytes = self._pool.take(SECTOR_BYTES), sum(map(len, payloads))
        journal, number = self._journal, self._member.number
        form.encode_header(header, journal.id, number, position, journal.vouched, records, payloads)
        self._batches.append((position, records[-1].sequence))
        self._head = form.next_position(geometry, position, payload_bytes)
        offset, length = form.offset_of(geometry, position), SECTOR_BYTES + payload_bytes
        self._timer.submit(
            self._member,
            SubRequest(
                Kind.DURABLE_WRITE, offset, length, [header, *payloads], Priority.URGENT, self._on_written
            ),
        )

    def _on_written(self, _write: SubRequest, error: int) -> None:
        refused = self._transfers.stays_though_full(self._member, error)
        if refused:
            self._head = self._batches.pop()[0]  # A gap would hide every later batch.
        elif error:
            self._transfers.condemn(self._member, error, "write its journal")
        written, self._in_flight = self._in_flight, []
        for logged in written:
            logged.one_ended(errno.ENOSPC if refused else 0)
        self._schedule()
