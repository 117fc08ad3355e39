"""Client reads."""

from __future__ import annotations

import errno
from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING

from toleraid.drives import ZEROS, Priority
from toleraid.ondisk import SECTOR_BYTES

from .bands import Band, bands_of
from .gather import Gather, Want, fetch
from .tasks import spawn

if TYPE_CHECKING:
    from .array import Array

ReadDone = Callable[[int, Sequence[memoryview]], None]


def read(array: Array, offset: int, length: int, done: ReadDone) -> None:
    geometry = array.geometry
    chunk, skip = divmod(offset, geometry.chunk_bytes)
    if skip + length <= geometry.chunk_bytes and not (offset | length) % SECTOR_BYTES:
        stripe, shard = divmod(chunk, geometry.data)
        start = stripe * geometry.chunk_bytes + skip
        _read_sectors(array, [(geometry.slots_at(start)[shard], start, start + length)], done)
    else:
        _SplitRead(done).start(array, list(bands_of(geometry, offset, length)))


def _read_sectors(array: Array, wants: Sequence[Want], done: ReadDone) -> None:
    if array.zones.blank and array.zones.are_blank(*wants[0][1:]):
        done(0, [ZEROS[: end - start] for _, start, end in wants])
    else:
        _ClientGather(array, wants, done).start()


class _ClientGather(Gather):
    __slots__ = ()

    def on_failure(self) -> None:
        spawn(_read_row_by_row(self.array, self.wants, self.done))


async def _read_row_by_row(array: Array, wants: Sequence[Want], done: ReadDone) -> None:
    """More than m members may each have a bad sector in the range, and yet no row be lost."""
    buffers = []
    for slot, start, end in wants:
        buffers.append(buffer := array.pool.take(end - start))
        for row in range(start, end, SECTOR_BYTES):
            found = await fetch(array, [(slot, row, row + SECTOR_BYTES)], Priority.FOREGROUND, locked=False)
            if found is None:
                array.repairs.on_lost_row(row)
                done(errno.EIO, ())
                return
            buffer[row - start : row - start + SECTOR_BYTES] = found[0]
    done(0, buffers)


class _SplitRead:
    __slots__ = ("_done", "_parts", "_pending", "_error")

    def __init__(self, done: ReadDone) -> None:
        self._done = done
        self._parts: list[list[memoryview]] = []
        self._pending = self._error = 0

    def start(self, array: Array, bands: list[Band]) -> None:
        self._parts, self._pending = [[]] * len(bands), len(bands)
        for index, band in enumerate(bands):
            slots = array.geometry.slots_at(band[0].start)
            wants = [(slots[piece.shard], *piece.sectors) for piece in band]
            _read_sectors(array, wants, partial(self._on_band, index, band))

    def _on_band(self, index: int, band: Band, error: int, buffers: Sequence[memoryview]) -> None:
        if error:
            self._error = error
        else:
            self._parts[index] = [
                buffer if len(buffer) == end - start else buffer[start % SECTOR_BYTES :][: end - start]
                for (_, start, end, _), buffer in zip(band, buffers, strict=True)
            ]
        self._pending -= 1
        if not self._pending:
            parts, self._parts = self._parts, []
            self._done(self._error, () if self._error else [view for part in parts for view in part])
