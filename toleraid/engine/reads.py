"""Client reads."""

from __future__ import annotations

import errno
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING

from toleraid.drives import ZEROS, Priority
from toleraid.ondisk import SECTOR_BYTES

from .assisted import assist, pays
from .bands import Band, Piece, bands_of, piece_at
from .crosscheck import salvage
from .gather import Gather, Want, rows_of
from .locks import BUCKET_BYTES
from .tasks import Halted, spawn

if TYPE_CHECKING:
    from .array import Array
    from .gather import _ShardRead
    from .member import Member

ReadDone = Callable[[int, Sequence[memoryview]], None]
_Part = tuple[Sequence[Want], ReadDone]
"""What a request wants of one band, and who takes it."""


def read(array: Array, offset: int, length: int, done: ReadDone) -> None:
    geometry, chunk_bytes = array.geometry, array.geometry.chunk_bytes
    if offset % chunk_bytes + length <= chunk_bytes and not (offset | length) % SECTOR_BYTES:
        piece = piece_at(geometry, offset, length)
        wants = [(geometry.slots_at(piece.start)[piece.shard], piece.start, piece.end)]
        if array.hedging.may_assist and not array.zones.are_blank(piece.start, piece.end):
            _read_run(array, [(wants, done)])
        else:
            _read_sectors(array, wants, done)
    else:
        _SplitRead(done).start(array, list(bands_of(geometry, offset, length)))


def _read_sectors(array: Array, wants: Sequence[Want], done: ReadDone) -> None:
    if array.zones.blank and array.zones.are_blank(wants[0][1], wants[0][2]):
        done(0, [ZEROS[: end - start] for _, start, end in wants])
    elif array.disputes.rows and _can_correct(array, wants):
        spawn(_read_crosschecked(array, wants, done))
    else:
        _ClientGather(array, wants, done).start()


def _can_correct(array: Array, wants: Sequence[Want]) -> bool:
    """It takes two spare shards to name a culprit, and one to do without a known one."""
    needed = min(2, array.disputes.suspects.bit_count())
    return array.roster.redundancy >= needed and array.disputes.touch(*rows_of(array, wants))


def _read_in_runs(array: Array, parts: Sequence[_Part]) -> None:
    """Parts whose rows follow one another are assisted together, with one sub-request for each member."""
    run: list[_Part] = []
    run_end = 0
    for part in parts:
        start, end = rows_of(array, part[0])
        blank = array.zones.are_blank(start, end)
        if run and (blank or start != run_end or not start % BUCKET_BYTES):
            _read_run(array, run)
            run = []
        if blank:
            _read_sectors(array, *part)
        else:
            run.append(part)
            run_end = end
    if run:
        _read_run(array, run)


def _read_run(array: Array, parts: Sequence[_Part]) -> None:
    wants = [want for part in parts for want in part[0]]
    if not (pays(array, wants) and assist(array, wants, partial(_hand_out, array, parts))):
        for part in parts:
            _read_sectors(array, *part)


def _hand_out(array: Array, parts: Sequence[_Part], results: list[memoryview | None]) -> None:
    at = 0
    for wants, done in parts:
        found, at = results[at : at + len(wants)], at + len(wants)
        if again := [want for want, buffer in zip(wants, found, strict=True) if buffer is None]:
            _SecondGather(array, again, partial(_fill_in, found, done)).start()
        else:
            _fill_in(found, done, 0, ())


def _fill_in(found: list[memoryview | None], done: ReadDone, error: int, rest: Sequence[memoryview]) -> None:
    others = iter(rest)
    done(error, () if error else [next(others) if buffer is None else buffer for buffer in found])


class _ClientGather(Gather):
    __slots__ = ()

    def may_merge(self, read: _ShardRead) -> bool:
        """Whole chunks are what large reads are made of. After an error, `on_failure` asks again alone."""
        return read.length == self.array.geometry.chunk_bytes and not read.member.pace.suspect

    def on_failure(self) -> None:
        spawn(_read_crosschecked(self.array, self.wants, self.done))


class _SecondGather(_ClientGather):
    """For a read that has been through the queues once already."""

    __slots__ = ()

    def _ask(self, member: Member, slot: int, start: int, end: int) -> _ShardRead:
        read = super()._ask(member, slot, start, end)
        read.queue.hurry(read)
        return read


async def _read_crosschecked(array: Array, wants: Sequence[Want], done: ReadDone) -> None:
    """Also where a gather fails: more than m members may each have a bad sector, and yet no row be lost."""
    found, (start, end) = None, rows_of(array, wants)
    holds = await array.locks.take(start, end, exclusive=False)
    size = (end - start) * (array.geometry.slots + len(wants))
    if granted := array.widening_budget.claim(size):
        await granted
    with suppress(Halted):
        found = await salvage(array, wants, Priority.FOREGROUND)
    array.widening_budget.release(size)
    array.locks.release(*holds)
    done(errno.EIO if found is None else 0, found or ())


def _trimmed(sectors: memoryview, piece: Piece) -> memoryview:
    length = piece.end - piece.start
    return sectors if len(sectors) == length else sectors[piece.start % SECTOR_BYTES :][:length]


class _SplitRead:
    __slots__ = ("_done", "_parts", "_pending", "_error")

    def __init__(self, done: ReadDone) -> None:
        self._done = done
        self._parts: list[list[memoryview]] = []
        self._pending = self._error = 0

    def start(self, array: Array, bands: list[Band]) -> None:
        self._parts, self._pending = [[]] * len(bands), len(bands)
        parts: list[_Part] = []
        for index, band in enumerate(bands):
            slots = array.geometry.slots_at(band[0].start)
            wants = [(slots[piece.shard], piece.sectors[0], piece.sectors[1]) for piece in band]
            parts.append((wants, partial(self._on_band, index, band)))
        if array.hedging.may_assist:
            _read_in_runs(array, parts)
        else:
            for part in parts:
                _read_sectors(array, *part)

    def _on_band(self, index: int, band: Band, error: int, buffers: Sequence[memoryview]) -> None:
        if error:
            self._error = error
        else:
            self._parts[index] = [
                _trimmed(buffer, piece) for piece, buffer in zip(band, buffers, strict=True)
            ]
        self._pending -= 1
        if not self._pending:
            parts, self._parts = self._parts, []
            self._done(self._error, () if self._error else [view for part in parts for view in part])
