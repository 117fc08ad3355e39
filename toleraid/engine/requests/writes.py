"""Client writes, zeroing, trims and flushes. Each returns 0 or an errno, or raises Halted."""

from collections.abc import Awaitable
from functools import partial
from typing import Final

from toleraid.drives import Kind, Pool
from toleraid.ondisk import SECTOR_BYTES, Geometry

from ..members.roster import Roster
from ..members.transfers import Transfers
from ..records.superblocks import Superblocks
from .in_place import InPlace
from .payload import Payload
from .stage import Stage
from .trims import DECLINED, Trims

_MOST_STRIPES_STAGED: Final = 4
"""Of zeros. More are zeroed in large steps, which wait for every member."""


class Writes:
    def __init__(
        self,
        pool: Pool,
        geometry: Geometry,
        roster: Roster,
        transfers: Transfers,
        superblocks: Superblocks,
        trims: Trims,
        in_place: InPlace,
        stage: Stage | None,
    ) -> None:
        """Only an array with a journal has a stage."""
        self._pool = pool
        self._geometry = geometry
        self._roster = roster
        self._transfers = transfers
        self._superblocks = superblocks
        self._trims = trims
        self._in_place = in_place
        self._stage = stage

    def write(self, offset: int, view: memoryview) -> Awaitable[int]:
        """`view` is page-aligned."""
        if skew := offset % SECTOR_BYTES:
            shifted = self._pool.take(skew + len(view))[skew:]  # Whole sectors must start on a page.
            shifted[:] = view
            view = shifted
        payload = Payload(self._pool)
        payload.add(view)
        return self.write_payload(offset, len(view), payload)

    def write_payload(self, offset: int, length: int, payload: Payload) -> Awaitable[int]:
        if self._trims.pieces:
            self._trims.pieces.discard(offset, offset + length)
        if self._stage is None:
            return self._in_place.write(offset, length, payload)
        return self._stage.write(offset, length, payload)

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
        """Only a hint, for which no drive is made to write zeros."""
        zones, (first, last) = self._trims.add(offset, offset + length), self._whole_stripes(offset, length)
        rest = [(first, last)]
        if zones:
            per_zone = self._geometry.zone_bytes // self._geometry.chunk_bytes
            start, end = zones.start * per_zone, zones.stop * per_zone
            rest = [(first, min(last, start)), (max(first, end), last)]
            if self._stage is None:  # A write that has arrived since may get the rows first.
                error = await self._trims.blank(zones, self._trims.cover)
            else:
                error = await self._stage.overwrite(start, end, partial(self._trims.blank, zones, None))
            if error and error != DECLINED:
                return error
        for start, end in rest:
            frees_space = all(member.punches_holes for member in self._roster.serving)
            if start < end and frees_space and (error := await self._zero_stripes(start, end, Kind.UNMAP)):
                return error
        return 0

    def _zero_stripes(self, first: int, last: int, kind: Kind) -> Awaitable[int]:
        if self._stage is None:
            return self._in_place.zero_stripes(first, last, kind)
        if last - first > _MOST_STRIPES_STAGED:
            return self._stage.overwrite(first, last, partial(self._in_place.zero_stripes, first, last, kind))
        size = self._geometry.stripe_bytes
        return self._stage.write(first * size, (last - first) * size, Payload(self._pool, kind))

    async def flush(self) -> int:
        # With a journal, a write was durable before it was acknowledged.
        if self._stage is None:
            await self._transfers.flush(
                self._roster.serving
            )  # One that is behind may be promoted at any moment.
        await self._superblocks.agreed()
        return 0

    def _whole_stripes(self, offset: int, length: int) -> tuple[int, int]:
        return -(-offset // self._geometry.stripe_bytes), (offset + length) // self._geometry.stripe_bytes
