"""Client writes, zeroing, trims and flushes. Each returns 0 or an errno, or raises Halted."""

from collections.abc import Awaitable, Iterable
from functools import partial
from typing import Final

from toleraid.drives import Kind, Loop, Pool, Priority
from toleraid.ondisk import SECTOR_BYTES, Geometry
from toleraid.ondisk.journal import max_payload_bytes

from ..basics.tasks import together
from ..members.roster import Roster
from ..members.transfers import Transfers
from ..records.journal import Journal
from ..records.superblocks import Superblocks
from ..records.zones import Zones
from ..rows.bands import Band, cut, narrow_bands_of, piece_at
from ..rows.parity import BandWrite
from ..rows.writer import RowWriter
from ..rows.zeroing import ZoneInitialiser
from .payload import Payload

_BANDS_AT_ONCE: Final = 32
_ZERO_STEP_BYTES: Final = 8 << 20


class Writes:
    def __init__(
        self,
        loop: Loop,
        pool: Pool,
        geometry: Geometry,
        roster: Roster,
        transfers: Transfers,
        zones: Zones,
        journal: Journal,
        superblocks: Superblocks,
        initialiser: ZoneInitialiser,
        writer: RowWriter,
    ) -> None:
        self._band_bytes = geometry.chunk_bytes
        """The most rows that one write may change at a time."""
        if journal.enabled:
            self._band_bytes = min(self._band_bytes, max_payload_bytes(geometry))
        self._loop = loop
        self._pool = pool
        self._geometry = geometry
        self._roster = roster
        self._transfers = transfers
        self._zones = zones
        self._journal = journal
        self._superblocks = superblocks
        self._initialiser = initialiser
        self._writer = writer

    async def write(self, offset: int, view: memoryview) -> int:
        """`view` is page-aligned."""
        if skew := offset % SECTOR_BYTES:
            shifted = self._pool.take(skew + len(view))[skew:]  # Whole sectors must start on a page.
            shifted[:] = view
            view = shifted
        payload = Payload(self._pool)
        payload.add(view)
        return await self.write_payload(offset, len(view), payload)

    async def write_payload(self, offset: int, length: int, payload: Payload) -> int:
        width = self._band_bytes
        if offset % width + length <= width:
            return await self._write_band(payload, [piece_at(self._geometry, offset, length)])
        bands = narrow_bands_of(self._geometry, offset, length, width)
        return await self._all(map(partial(self._write_band, payload), bands))

    async def zero(self, offset: int, length: int, may_unmap: bool) -> int:
        first, last = self._whole_stripes(offset, length)
        if first >= last:
            return await self.write_payload(offset, length, Payload(self._pool))
        start, end = first * self._geometry.stripe_bytes, last * self._geometry.stripe_bytes
        error = await self._zero_stripes(first, last, Kind.UNMAP if may_unmap else Kind.ZERO)
        for at, size in (offset, start - offset), (end, offset + length - end):
            if size and not error:
                error = await self.write_payload(at, size, Payload(self._pool))
        return error

    async def trim(self, offset: int, length: int) -> int:
        """Only a hint: it is followed for whole stripes, where no member must be sent zeros for it."""
        if not all(member.queue and member.queue.device.can_unmap for member in self._roster.serving):
            return 0
        return await self._zero_stripes(*self._whole_stripes(offset, length), Kind.UNMAP)

    async def flush(self) -> int:
        # With a journal, a write was durable before it was acknowledged.
        if not self._journal.enabled:
            await self._transfers.flush(
                self._roster.serving
            )  # One that is behind may be promoted at any moment.
        await self._superblocks.agreed()
        return 0

    def _whole_stripes(self, offset: int, length: int) -> tuple[int, int]:
        return -(-offset // self._geometry.stripe_bytes), (offset + length) // self._geometry.stripe_bytes

    async def _all(self, work: Iterable[Awaitable[int]]) -> int:
        return max(await together(self._loop, work, _BANDS_AT_ONCE), default=0)

    async def _write_band(self, payload: Payload, band: Band) -> int:
        write = BandWrite(
            self._geometry, band, [payload.cut(piece.at, piece.end - piece.start) for piece in band]
        )
        start, end = write.start, write.end
        if self._zones.blank and self._zones.are_blank(start, end):
            if payload.is_zeros:
                return 0
            if error := await self._initialiser.initialise(start, end, Priority.FOREGROUND):
                return error
        if (outcome := await self._writer.write(write)) is not None:
            return outcome
        groups = cut(band, self._geometry.groups(start, end))
        return await self._all(map(partial(self._write_band, payload), groups))

    async def _zero_stripes(self, first: int, last: int, kind: Kind) -> int:
        start, end = first * self._geometry.chunk_bytes, last * self._geometry.chunk_bytes
        return await self._all(map(partial(self._zero_step, kind, end), range(start, end, _ZERO_STEP_BYTES)))

    async def _zero_step(self, kind: Kind, limit: int, start: int) -> int:
        end = min(limit, start + _ZERO_STEP_BYTES)
        return 0 if self._zones.are_blank(start, end) else await self._writer.zero(start, end, kind)
