"""Turning sequential writes in flight into full stripes, which need no reads.

A write that begins where an unanswered one ends continues its *stream*. Its share of a stripe that it
does not fill joins a *batch*, which is written once it reaches the end of the stripe. A batch waits for
that only if the client has shown that it keeps enough in flight to get there; otherwise it collects
just what has already arrived. It never waits much longer than two batches take to write, whatever the
client or the drives do. No write is answered before its batch is on the drives.
"""

from typing import Final

from toleraid.drives import Loop, Pool
from toleraid.ondisk import SECTOR_BYTES, Geometry

from ..basics.tasks import Future, Halted, spawn
from ..members.roster import Roster
from .payload import Payload
from .writes import Writes

LINGER_SECONDS: Final = 0.001
"""How long a batch waits for a client that has gone quiet."""
LONGEST_WAIT_SECONDS: Final = 0.05


class Streams:
    def __init__(self, loop: Loop, pool: Pool, geometry: Geometry, roster: Roster, writes: Writes) -> None:
        self._loop = loop
        self._pool = pool
        self._geometry = geometry
        self._roster = roster
        self._writes = writes
        self._by_end: dict[int, _Stream] = {}

    async def write(self, offset: int, view: memoryview) -> int:
        """Like `Writes.write`."""
        length = len(view)
        if (offset | length) % SECTOR_BYTES:
            return await self._writes.write(offset, view)
        stream = self._by_end.pop(offset, None) or _Stream(
            self._loop, self._pool, self._geometry, self._roster, self._writes
        )
        self._by_end[offset + length] = stream
        stream.arrived(offset, length)
        try:
            if stream.total_bytes == length:
                return await self._writes.write(offset, view)
            return await stream.write(offset, view)
        finally:
            stream.unanswered_bytes -= length
            if not stream.unanswered_bytes and self._by_end.get(stream.end) is stream:
                del self._by_end[stream.end]


class _Batch(Future[int]):
    __slots__ = ("offset", "length", "payload", "opened_at")

    def __init__(self, loop: Loop, offset: int, payload: Payload) -> None:
        super().__init__(loop)
        self.offset = offset
        self.length = 0
        self.payload = payload
        self.opened_at = loop.now


class _Stream:
    __slots__ = (
        *("end", "total_bytes", "unanswered_bytes", "_window_bytes"),
        *("_loop", "_pool", "_geometry", "_roster", "_writes"),
        *("_open", "_batches_in_flight", "_batch_seconds", "_last_stirred", "_review_due"),
    )

    def __init__(self, loop: Loop, pool: Pool, geometry: Geometry, roster: Roster, writes: Writes) -> None:
        self.end = self.total_bytes = self.unanswered_bytes = 0
        self._window_bytes = 0
        """The most that the client has had in flight, since it last left a batch waiting in vain."""
        self._loop = loop
        self._pool = pool
        self._geometry = geometry
        self._roster = roster
        self._writes = writes
        self._open: _Batch | None = None
        self._batches_in_flight = 0
        self._batch_seconds = 0.0
        self._last_stirred = 0.0
        self._review_due = False

    def arrived(self, offset: int, length: int) -> None:
        self.end = offset + length
        self.total_bytes += length
        self.unanswered_bytes += length
        self._window_bytes = max(self._window_bytes, self.unanswered_bytes)

    async def write(self, offset: int, view: memoryview) -> int:
        length, stripe_bytes = len(view), self._geometry.stripe_bytes
        head = min(length, -offset % stripe_bytes)
        tail = length - (length - head) % stripe_bytes
        spans = [(start, end) for start, end in [(0, head), (head, tail), (tail, length)] if start < end]
        batches = [self._join(offset + start, view[start:end]) for start, end in spans]
        if self._open is not None:
            self._last_stirred = self._loop.now
            if self._window_bytes < stripe_bytes + length:
                self._loop.before_wait(self._close)
            elif not self._review_due:
                self._review_later(LINGER_SECONDS)

        for batch in batches:
            await batch
        for batch, (start, end) in zip(batches, spans, strict=True):
            error = batch.value
            if error and batch.length > end - start:  # It must not fail for the sake of a neighbour's rows.
                error = await self._writes.write(offset + start, view[start:end])
            if error:
                return error
        return 0

    def _join(self, offset: int, view: memoryview) -> _Batch:
        batch = self._open = self._open or _Batch(self._loop, offset, Payload(self._pool))
        assert batch.offset + batch.length == offset
        batch.payload.add(view)
        batch.length += len(view)
        if not (offset + len(view)) % self._geometry.stripe_bytes:
            self._close()
        return batch

    def _review_later(self, seconds: float) -> None:
        self._review_due = True
        self._loop.call_later(seconds, self._review)

    def _review(self) -> None:
        self._review_due = False
        if (batch := self._open) is None:
            return
        due = batch.opened_at + min(4 * LINGER_SECONDS + 2 * self._batch_seconds, LONGEST_WAIT_SECONDS)
        # A client that has refilled its window will do so again, as soon as it gets an answer.
        if not (self._batches_in_flight and self.total_bytes >= 2 * self._window_bytes):
            due = min(due, self._last_stirred + LINGER_SECONDS)
        if (left := due - self._loop.now) > LINGER_SECONDS / 10:
            self._review_later(min(left, LINGER_SECONDS))
        else:
            self._window_bytes = 0
            self._close()

    def _close(self) -> None:
        if (batch := self._open) is not None:
            self._open = None
            spawn(self._write_batch(batch))

    async def _write_batch(self, batch: _Batch) -> None:
        began = self._loop.now
        self._batches_in_flight += 1
        try:
            error = await self._writes.write_payload(batch.offset, batch.length, batch.payload)
        except Halted:
            error = self._roster.halted
        self._batches_in_flight -= 1
        self._batch_seconds = self._loop.now - began
        self._last_stirred = self._loop.now
        batch.set(error)
