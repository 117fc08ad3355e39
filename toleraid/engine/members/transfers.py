"""I/O on members for everything but hedged reads, and the one place that judges a failed write."""

import errno
import os
from collections.abc import Iterable, Sequence
from functools import partial
from typing import NamedTuple

from toleraid.drives import OUT_OF_SPACE, ZEROS, Kind, Loop, MemberQueue, Pool, Priority, SubRequest
from toleraid.ondisk import SECTOR_BYTES, SUPERBLOCK_OFFSETS, Geometry

from ..basics.ranges import RangeSet
from ..basics.tasks import Future, Rounds, together
from .extents import Extent, Placed
from .member import Member
from .roster import Roster
from .timing import WriteTimer


class FailedWrite(NamedTuple):
    """A write that failed on a member that stays in the array."""

    member: Member
    extent: Extent
    error: int


def perform(
    loop: Loop,
    queue: MemberQueue | None,
    kind: Kind,
    offset: int,
    buffers: Sequence[memoryview],
    priority: Priority,
) -> Future[int]:
    """One operation, at an offset from the start of the drive. Gives 0 or an errno, and judges nothing."""
    result: Future[int] = Future(loop)
    if queue is None:
        result.set(errno.ENODEV)
    else:
        queue.submit(
            SubRequest(kind, offset, sum(map(len, buffers)), buffers, priority, partial(_set, result))
        )
    return result


def _set(result: Future[int], _request: SubRequest, error: int) -> None:
    result.set(error)


class Transfers:
    def __init__(self, loop: Loop, pool: Pool, geometry: Geometry, roster: Roster, timer: WriteTimer) -> None:
        self._loop = loop
        self._pool = pool
        self._geometry = geometry
        self._roster = roster
        self._timer = timer

    async def read(self, member: Member, offset: int, length: int, priority: Priority) -> memoryview | None:
        buffer = self._pool.take(length)
        error = await perform(self._loop, member.queue, Kind.READ, offset, [buffer], priority)
        return None if error else buffer

    async def read_rows(self, member: Member, start: int, end: int, priority: Priority) -> memoryview | None:
        return await self.read(member, self._geometry.data_offset_bytes + start, end - start, priority)

    def write_rows(self, placed: Sequence[Placed], priority: Priority) -> Future[list[FailedWrite]]:
        """Members that fail are dropped, unless they are merely full or the array cannot do without them."""
        return _RowWrites(self, placed, priority)

    async def discard(self, member: Member, start: int, end: int) -> None:
        """Of blank rows, on a drive that holds nothing. Whatever comes of it, nothing is lost."""
        queue, ended = member.queue, Future[int](self._loop)
        assert queue
        offset = self._geometry.data_offset_bytes + start
        queue.submit(SubRequest(Kind.DISCARD, offset, end - start, (), Priority.URGENT, partial(_set, ended)))
        error = await ended
        member.writes_ended += 1
        if error and member.queue is queue and queue.device.fault:
            self.condemn(member, error, "discard")

    async def write_metadata(
        self, member: Member, writes: Iterable[tuple[int, memoryview]], what: str, if_room: bool = False
    ) -> bool:
        """Durably. False if the member is gone, the array has halted, or `if_room` and there is none."""
        queue = member.queue
        results = [
            self._timed(member, Kind.DURABLE_WRITE, offset, len(data), [data], Priority.URGENT)
            for offset, data in writes
        ]
        error = max([await result for result in results])
        if error and member.queue is queue and not (if_room and error in OUT_OF_SPACE):
            self.condemn(member, error, f"write its {what}")
        return not error

    async def flush(self, members: Iterable[Member]) -> None:
        """Makes durable every write that has ended on them, or records that they are gone."""
        rounds = []
        for member in members:
            if member.writes_flushed < member.writes_ended:
                member.flushes = member.flushes or Rounds(self._loop, partial(self._flush, member))
                rounds.append(member.flushes.request())
        for ended in rounds:
            await ended
        self._roster.check()

    async def probe(self, member: Member) -> bool:
        """Tells a bad sector from a dead drive, and drops the latter."""
        queue = member.queue
        for offset in *SUPERBLOCK_OFFSETS, self._geometry.intent_bitmap_offset:
            if await self.read(member, offset, SECTOR_BYTES, Priority.URGENT) is not None:
                return True
        if member.queue is queue:
            self._roster.drop(member, "fails every read")
        return False

    async def rule_out_outage(self) -> None:
        """Before read errors are taken for lost rows. Raises Halted if it is the drives that are gone."""
        await together(self._loop, [self.probe(member) for member in self._roster.serving])
        self._roster.check()

    def condemn(self, member: Member, error: int, action: str) -> None:
        """For an error that must not be alone or worked around."""
        reason = f"could not {action} ({os.strerror(error)})"
        if error not in OUT_OF_SPACE or member.slot is None:
            self._roster.drop(member, reason)
        elif self.stays_though_full(member, error):
            self._roster.halt(errno.ENOSPC, f"{member} {reason}.")
        elif member.queue is not None:
            self._roster.set_aside(member, "full")

    def stays_though_full(self, member: Member, error: int) -> bool:
        """Whether this is a lack of space that going on without the member would not cure.

        Files on one file system run out together, so all of them would have to be spared.
        """
        if error not in OUT_OF_SPACE or not member.is_current or member.queue is None:
            return False
        roster, file_system = self._roster, member.queue.device.file_system
        neighbours = sum(
            other is not member and other.is_current and other.queue.device.file_system == file_system
            for other in roster.serving
            if other.queue and file_system is not None
        )
        # Parity that awaits a resync can stand in for a member only if another confirms it.
        return roster.parities_without(member) < neighbours + roster.resync_pending

    def _timed(
        self,
        member: Member,
        kind: Kind,
        offset: int,
        length: int,
        buffers: Sequence[memoryview],
        priority: Priority,
    ) -> Future[int]:
        result: Future[int] = Future(self._loop)
        if member.queue is None:
            result.set(errno.ENODEV)
        else:
            self._timer.submit(
                member, SubRequest(kind, offset, length, buffers, priority, partial(_set, result))
            )
        return result

    async def _flush(self, member: Member) -> None:
        ended, queue = member.writes_ended, member.queue
        if member.writes_flushed < ended:
            # Never alone: a second flush can succeed although the first lost data.
            if not (error := await self._timed(member, Kind.FLUSH, 0, 0, (), Priority.URGENT)):
                member.writes_flushed = ended
            elif member.queue is queue:
                self.condemn(member, error, "flush")


def _clear_of_copies(member: Member, extent: Extent) -> list[Extent]:
    """The parts that can be written now. The rebuild is told of the rest, so that no client waits for it."""
    copying = RangeSet(member.copying)
    for start, end in copying.within(extent.start, extent.end):
        member.skipped.add(start, end)
    return [extent.cut(start, end) for start, end in copying.gaps(extent.start, extent.end)]


class _RowWrite(SubRequest):
    __slots__ = ("member", "extent")
    member: Member
    extent: Extent


class _RowWrites(Future[list[FailedWrite]]):
    __slots__ = ("_transfers", "_priority", "_pending", "_failures")

    def __init__(self, transfers: Transfers, placed: Sequence[Placed], priority: Priority) -> None:
        super().__init__(transfers._loop)
        self._transfers = transfers
        self._priority = priority
        self._pending = 1
        self._failures: list[FailedWrite] = []
        for member, extent in placed:
            for part in [extent] if member.missing is None else _clear_of_copies(member, extent):
                self._submit(member, part, part.kind, alone=False)
        self._one_ended()

    def _submit(self, member: Member, extent: Extent, kind: Kind, alone: bool) -> None:
        if (queue := member.queue) is None:
            return
        buffers = [] if extent.data is None else [extent.data]
        if not buffers and (kind is Kind.WRITE or not queue.device.can_unmap):
            kind = Kind.WRITE
            buffers = [ZEROS[: extent.length - at] for at in range(0, extent.length, len(ZEROS))]
        offset = self._transfers._geometry.data_offset_bytes + extent.start
        write = _RowWrite(kind, offset, extent.length, buffers, self._priority, self._on_written)
        write.member, write.extent = member, extent
        write.may_merge = extent.data is not None and kind is Kind.WRITE and not alone
        self._pending += 1
        self._transfers._timer.submit(member, write)

    def _on_written(self, write: _RowWrite, error: int) -> None:
        write.member.writes_ended += 1
        if error and write.member.queue is not None:
            self._on_error(write, error)
        elif write.member.skipped and write.priority is not Priority.BACKGROUND:
            write.member.skipped.discard(write.extent.start, write.extent.end)  # Only now that it has landed.
        self._one_ended()

    def _on_error(self, write: _RowWrite, error: int) -> None:
        member, roster = write.member, self._transfers._roster
        assert member.queue
        if write.may_merge and not roster.halted:  # The error may be a neighbour's. Alone, it is judged.
            self._submit(member, write.extent, write.kind, alone=True)
        elif roster.halted or self._transfers.stays_though_full(member, error):
            self._failures.append(FailedWrite(member, write.extent, roster.halted or errno.ENOSPC))
        elif error in OUT_OF_SPACE or member.queue.device.fault:
            self._transfers.condemn(member, error, "write")
        elif not write.buffers:
            if write.kind is Kind.UNMAP and error == errno.EOPNOTSUPP:
                member.queue.device.can_unmap = False
            self._submit(member, write.extent, Kind.WRITE, alone=False)
        elif write.kind is Kind.WRITE and roster.is_indispensable(member):
            # One bad spot must not cost the whole array. If the drive is dead, the next flush says so.
            self._failures.append(FailedWrite(member, write.extent, errno.EIO))
        else:
            self._transfers.condemn(member, error, "write")

    def _one_ended(self) -> None:
        self._pending -= 1
        if not self._pending:
            self.set(self._failures)
