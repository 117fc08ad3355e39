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
        self._trims.forget(offset, offset + length)
        if self._stage is None:
            return self._in_place.write(offset, length, payload)
        return self._stage.write(offset, length, payload)

    async def zero(self, offset: int, length: int, may_unmap: bool) -> int:
        (first, last), kind = self._whole_stripes(offset, length), Kind.UNMAP if may_unmap else Kind.ZERO
        if first >= last:
            return await self.write_payload(offset, length, Payload(self._pool, kind))
        start, end = first * self._geometry.stripe_bytes, last * self._geometry.stripe_bytes
        self._trims.forget(start, end)
        error = await self._zero_stripes(first, last, kind)
        for at, size in (offset, start - offset), (end, offset + length - end):
            if size and not error:
                error = await self.write_payload(at, size, Payload(self._pool, kind))
        return error

    async def trim(self, offset: int, length: int) -> int:
        """Only a hint, for which no drive is made to write zeros."""
        (start, end), (first, last) = (
            self._trims.add(offset, offset + length),
            self._whole_stripes(offset, length),
        )
        rest = [(first, last)]
        if start < end:
            stripes = start // self._geometry.chunk_bytes, end // self._geometry.chunk_bytes
            rest = [(first, min(last, stripes[0])), (max(first, stripes[1]), last)]
            if self._stage is None:  # A write that has arrived since may get the rows first.
                error = await self._trims.blank(start, end, self._trims.cover)
            else:
                error = await self._stage.overwrite(*stripes, partial(self._trims.blank, start, end, None))
            if error and error != DECLINED:
                return error
        for first, last in rest if self._roster.all_punch_holes else ():
            if first < last and (error := await self._zero_stripes(first, last, Kind.UNMAP)):
                return error
        return 0

    def _zero_stripes(self, first: int, last: int, kind: Kind) -> Awaitable[int]:
        if self._stage is None:
            return self._zero_in_place(first, last, kind)
        if last - first > _MOST_STRIPES_STAGED:
            return self._stage.overwrite(first, last, partial(self._zero_in_place, first, last, kind))
        size = self._geometry.stripe_bytes
        return self._stage.write(first * size, (last - first) * size, Payload(self._pool, kind))

    async def _zero_in_place(self, first: int, last: int, kind: Kind) -> int:
        """Blank rows read as zeros, so whole tracts need keep no drive busy while the client waits."""
        chunk_bytes = self._geometry.chunk_bytes
        start, end = self._trims.tracts_within(first * chunk_bytes, last * chunk_bytes)
        if kind is Kind.UNMAP and start < end:
            error = await self._trims.blank(start, end, None)
            if error and error != DECLINED:
                return error
        return await self._in_place.zero_stripes(first, last, kind)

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
