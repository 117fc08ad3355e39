"""The array as a block device, for clients.

Each `done` takes 0 or an errno. The caller has checked the range, and that it may write.
"""

import errno
from collections.abc import Callable, Coroutine, Sequence
from functools import partial
from typing import Any

from toleraid.drives import latencies_by_kind, summaries

from .array import Array
from .basics.flags import units_of
from .basics.tasks import Halted, spawn
from .rows.bands import ReadDone
from .run import Run

Done = Callable[[int], None]


class Volume:
    def __init__(self, array: Array) -> None:
        self._array = array
        self._loop = array.loop
        self._counters = array.counters
        self._gate, self._read_gate = array.gate, array.read_gate
        self._continuity = array.continuity
        self._latencies = latencies_by_kind()
        self._read_latencies = self._latencies["read"]
        self._request_errors = 0
        self._writes_acknowledged = self._writes_flushed = 0
        array.on_halted_dirty.connect(self._on_halted_dirty)

    @property
    def name(self) -> str:
        return self._array.run.records.superblocks.latest.name

    @property
    def size_bytes(self) -> int:
        return self._array.run.geometry.size_bytes

    @property
    def read_only(self) -> bool:
        return self._array.settings.read_only

    def snapshot(self) -> dict[str, Any]:
        """What clients have seen. It shares objects with the engine, so encode it at once."""
        return {"latencies": summaries(self._latencies), "request_errors": self._request_errors}

    def read(self, offset: int, length: int, done: ReadDone) -> None:
        self._counters.reads += 1
        self._counters.read_bytes += length
        self._read(self._now(), offset, length, done)

    def _now(self) -> float:
        """Clients do wait through our own pauses."""
        return self._loop.now + self._loop.paused_seconds

    def _read(self, began: float, offset: int, length: int, done: ReadDone) -> None:
        run = self._array.run
        if self._read_gate.is_closed:
            self._read_gate.hold(partial(self._read, began, offset, length, done))
        elif run.roster.halted:
            self._on_read(run, began, 0, offset, length, done, errno.EIO, ())
        else:
            on_read = partial(self._on_read, run, began, run.records.zones.blankings, offset, length, done)
            run.requests.merged_reads.read(offset, length, on_read)

    def allocation(self, offset: int, length: int, most: int) -> Sequence[tuple[int, bool]]:
        run = self._array.run
        # A halted run has forgotten its staged writes. To call everything data is always safe.
        return (
            [(length, False)] if run.roster.halted else run.requests.allocation.extents(offset, length, most)
        )

    def write(self, offset: int, payload: memoryview, fua: bool, done: Done) -> None:
        if self._gate.is_closed:
            self._gate.hold(partial(self.write, offset, payload, fua, done))
            return
        self._counters.write_bytes += len(payload)
        spawn(self._change(self._array.run.requests.streams.write(offset, payload), len(payload), fua, done))

    def zero(self, offset: int, length: int, fua: bool, may_unmap: bool, done: Done) -> None:
        if self._gate.is_closed:
            self._gate.hold(partial(self.zero, offset, length, fua, may_unmap, done))
            return
        spawn(self._change(self._array.run.requests.writes.zero(offset, length, may_unmap), 0, fua, done))

    def trim(self, offset: int, length: int, fua: bool, done: Done) -> None:
        if self._gate.is_closed:
            self._gate.hold(partial(self.trim, offset, length, fua, done))
            return
        spawn(self._change(self._array.run.requests.writes.trim(offset, length), 0, fua, done))

    def flush(self, done: Done) -> None:
        if self._gate.is_closed:
            self._gate.hold(partial(self.flush, done))
            return
        spawn(self._flush(done))

    def _on_read(
        self,
        run: Run,
        began: float,
        blankings: int,
        offset: int,
        length: int,
        done: ReadDone,
        error: int,
        views: Sequence[memoryview],
    ) -> None:
        if run.roster.halted:  # Any member may have lost its cache, and only recovery restores that.
            if self._read_gate.is_closed or run is not self._array.run:
                self._read(began, offset, length, done)
                return
            error, views = errno.EIO, ()
        elif blankings != run.records.zones.blankings and self._lost_its_rows(run, blankings, offset, length):
            self._read(began, offset, length, done)
            return
        self._read_latencies.record(self._now() - began, length)
        if error:
            self._request_errors += 1
        done(error, views)

    def _lost_its_rows(self, run: Run, blankings: int, offset: int, length: int) -> bool:
        """What a read finds in rows that became blank under it may be anything."""
        stripes, chunk_bytes = (
            units_of(offset, offset + length, run.geometry.stripe_bytes),
            run.geometry.chunk_bytes,
        )
        return run.records.zones.blanked_since(
            blankings, stripes.start * chunk_bytes, stripes.stop * chunk_bytes
        )

    def _answer(self, kind: str, began: float, length: int, done: Done, error: int) -> None:
        self._latencies[kind].record(self._now() - began, length)
        self._request_errors += error != 0
        self._gate.leave()
        done(error)

    async def _change(self, work: Coroutine[Any, Any, int], length: int, fua: bool, done: Done) -> None:
        run, began = self._array.run, self._now()
        self._counters.writes += 1
        self._gate.enter()
        run.upkeep.lagging.client_waits()
        try:
            error = await work
            if fua and not error:
                await run.requests.writes.flush()
            run.roster.check()
        except Halted:
            error = run.roster.halted
        run.upkeep.lagging.clients_waiting -= 1
        self._writes_acknowledged += not error and not fua and not run.records.journal.enabled
        self._answer("write", began, length, done, error)

    async def _flush(self, done: Done) -> None:
        run, began, acknowledged = self._array.run, self._now(), self._writes_acknowledged
        self._gate.enter()
        run.upkeep.lagging.client_waits()
        try:
            await run.requests.writes.flush()
            self._writes_flushed = max(self._writes_flushed, acknowledged)
            error = errno.EIO if self._continuity.known.flush_owed else 0
            self._continuity.note_flush_owed(False)
        except Halted:
            error = run.roster.halted
        run.upkeep.lagging.clients_waiting -= 1
        self._answer("flush", began, 0, done, error)

    def _on_halted_dirty(self) -> None:
        """Members that lost power took their caches with them. The next flush must say so."""
        if self._writes_acknowledged > self._writes_flushed:
            self._continuity.note_flush_owed(True)
