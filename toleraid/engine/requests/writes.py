"""Client writes, zeroing, trims and flushes. Each returns 0 or an errno, or raises Halted."""

from collections.abc import Awaitable

from toleraid.drives import Kind, Pool
from toleraid.ondisk import SECTOR_BYTES, Geometry

from ..members.roster import Roster
from ..members.transfers import Transfers
from ..records.superblocks import Superblocks
from .in_place import InPlace
from .payload import Payload
from .stage import Stage


class Writes:
    def __init__(
        self,
        pool: Pool,
        geometry: Geometry,
        roster: Roster,
        transfers: Transfers,
        superblocks: Superblocks,
        target: Stage | InPlace,
    ) -> None:
        """Only an array with a journal has the stage for its `target`."""
        self._pool = pool
        self._geometry = geometry
        self._roster = roster
        self._transfers = transfers
        self._superblocks = superblocks
        self._target = target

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
        return self._target.write(offset, length, payload)

    async def zero(self, offset: int, length: int, may_unmap: bool) -> int:
        first, last = self._whole_stripes(offset, length)
        if first >= last:
            return await self.write_payload(offset, length, Payload(self._pool))
        start, end = first * self._geometry.stripe_bytes, last * self._geometry.stripe_bytes
        error = await self._target.zero_stripes(first, last, Kind.UNMAP if may_unmap else Kind.ZERO)
        for at, size in (offset, start - offset), (end, offset + length - end):
            if size and not error:
                error = await self.write_payload(at, size, Payload(self._pool))
        return error

    async def trim(self, offset: int, length: int) -> int:
        """Only a hint: it is followed for whole stripes, where no member must be sent zeros for it."""
        first, last = self._whole_stripes(offset, length)
        if first >= last or not all(m.queue and m.queue.device.can_unmap for m in self._roster.serving):
            return 0
        return await self._target.zero_stripes(first, last, Kind.UNMAP)

    async def flush(self) -> int:
        # With a journal, a write was durable before it was acknowledged.
        if isinstance(self._target, InPlace):
            await self._transfers.flush(
                self._roster.serving
            )  # One that is behind may be promoted at any moment.
        await self._superblocks.agreed()
        return 0

    def _whole_stripes(self, offset: int, length: int) -> tuple[int, int]:
        return -(-offset // self._geometry.stripe_bytes), (offset + length) // self._geometry.stripe_bytes
