"""Cutting a write into bands, and writing those. Each call returns 0 or an errno, or raises Halted."""

from collections.abc import Awaitable, Iterable
from functools import partial
from typing import Final

from toleraid.drives import Kind, Loop, Priority
from toleraid.ondisk import Geometry
from toleraid.ondisk.journal import max_payload_bytes

from ..basics.tasks import together
from ..records.zones import Zones
from ..rows.bands import Band, cut, narrow_bands_of, piece_at
from ..rows.parity import BandWrite
from ..rows.writer import BLANK, RowWriter
from ..rows.zeroing import ZoneInitialiser
from .first_writes import FirstWrites
from .payload import Payload

_AT_ONCE: Final = 32
_ZERO_STEP_BYTES: Final = 8 << 20


async def worst_of(loop: Loop, parts: Iterable[Awaitable[int]]) -> int:
    """The outcome of a request, whose parts go a few at a time."""
    return max(await together(loop, parts, _AT_ONCE), default=0)


class InPlace:
    def __init__(
        self,
        loop: Loop,
        geometry: Geometry,
        journalled: bool,
        zones: Zones,
        first_writes: FirstWrites,
        writer: RowWriter,
        initialiser: ZoneInitialiser,
    ) -> None:
        self._band_bytes = geometry.chunk_bytes
        """The most rows that one write may change at a time."""
        if journalled:
            self._band_bytes = min(self._band_bytes, max_payload_bytes(geometry))
        self._loop = loop
        self._geometry = geometry
        self._zones = zones
        self._first_writes = first_writes
        self._writer = writer
        self._initialiser = initialiser

    def write(self, offset: int, length: int, payload: Payload) -> Awaitable[int]:
        width, geometry = self._band_bytes, self._geometry
        if payload.is_zeros and length == geometry.stripe_bytes and not offset % length:
            return self.zero_stripes(offset // length, offset // length + 1, payload.zeroing)
        if offset % width + length <= width:
            return self._write_band(payload, [piece_at(geometry, offset, length)])
        bands = narrow_bands_of(geometry, offset, length, width)
        return worst_of(self._loop, map(partial(self._write_band, payload), bands))

    async def zero_stripes(self, first: int, last: int, kind: Kind) -> int:
        start, end = first * self._geometry.chunk_bytes, last * self._geometry.chunk_bytes
        steps = range(start, end, _ZERO_STEP_BYTES)
        return await worst_of(self._loop, map(partial(self._zero_step, kind, end), steps))

    async def _write_band(self, payload: Payload, band: Band) -> int:
        write = BandWrite(
            self._geometry, band, [payload.cut(piece.at, piece.end - piece.start) for piece in band]
        )
        start, end = write.start, write.end
        outcome: int | None = BLANK
        may_stay_blank = payload.is_zeros and payload.zeroing is Kind.UNMAP
        while outcome == BLANK:
            if self._zones.blank and may_stay_blank:
                await self._zones.outwait_blanking(start, end)
            if self._zones.are_blank(start, end):
                outcome = 0 if may_stay_blank else await self._first_writes.write(write)
                if outcome is not None:
                    return outcome
            outcome = await self._writer.write(write)
        if outcome is not None:
            return outcome
        groups = cut(band, self._geometry.groups(start, end))
        return await worst_of(self._loop, map(partial(self._write_band, payload), groups))

    async def _zero_step(self, kind: Kind, limit: int, start: int) -> int:
        end = min(limit, start + _ZERO_STEP_BYTES)
        await self._zones.outwait_blanking(start, end)
        for first, last in list(self._zones.used_runs(start, end)):
            if (error := await self._writer.zero(first, last, kind)) == BLANK:
                return await self._zero_step(kind, limit, start)
            if error:
                return error
        if kind is Kind.ZERO and self._zones.blank_within(start, end):  # The client wants the space kept.
            return await self._initialiser.initialise(start, end, Priority.FOREGROUND, kind)
        return 0
