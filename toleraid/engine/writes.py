"""Client writes, zeroing, trims and flushes. Each returns 0 or an errno, or raises Halted."""

from __future__ import annotations

import errno
from collections.abc import Awaitable, Iterable
from functools import partial
from typing import TYPE_CHECKING, Final

from toleraid.drives import Kind, Priority
from toleraid.ondisk import SECTOR_BYTES

from .bands import Band, cut, narrow_bands_of, piece_at
from .change import Change
from .parity import BandWrite
from .payload import Payload
from .refusals import reserve
from .tasks import together
from .transfers import Extent

if TYPE_CHECKING:
    from .array import Array

_BANDS_AT_ONCE: Final = 32
_ZERO_STEP_BYTES: Final = 8 << 20


async def write(array: Array, offset: int, view: memoryview) -> int:
    """`view` is page-aligned."""
    if skew := offset % SECTOR_BYTES:
        shifted = array.pool.take(skew + len(view))[skew:]  # Whole sectors must start on a page.
        shifted[:] = view
        view = shifted
    payload = Payload(array.pool)
    payload.add(view)
    return await write_payload(array, offset, len(view), payload)


async def write_payload(array: Array, offset: int, length: int, payload: Payload) -> int:
    width = array.band_bytes
    if offset % width + length <= width:
        return await _write_band(array, payload, [piece_at(array.geometry, offset, length)])
    bands = narrow_bands_of(array.geometry, offset, length, width)
    return await _all(array, map(partial(_write_band, array, payload), bands))


async def zero(array: Array, offset: int, length: int, may_unmap: bool) -> int:
    first, last = _whole_stripes(array, offset, length)
    if first >= last:
        return await write_payload(array, offset, length, Payload(array.pool))
    start, end = first * array.geometry.stripe_bytes, last * array.geometry.stripe_bytes
    error = await _zero_stripes(array, first, last, Kind.UNMAP if may_unmap else Kind.ZERO)
    for at, size in (offset, start - offset), (end, offset + length - end):
        if size and not error:
            error = await write_payload(array, at, size, Payload(array.pool))
    return error


async def trim(array: Array, offset: int, length: int) -> int:
    """Only a hint: it is followed for whole stripes, and only where no member must be sent zeros for it."""
    if not all(member.queue and member.queue.device.can_unmap for member in array.roster.serving):
        return 0
    return await _zero_stripes(array, *_whole_stripes(array, offset, length), Kind.UNMAP)


async def flush(array: Array) -> int:
    # With a journal, a write was durable before it was acknowledged.
    if not array.journaling:
        await array.transfers.flush(array.roster.serving)  # One that is behind may be promoted at any moment.
    await array.superblocks.agreed()
    return 0


def _whole_stripes(array: Array, offset: int, length: int) -> tuple[int, int]:
    return -(-offset // array.geometry.stripe_bytes), (offset + length) // array.geometry.stripe_bytes


async def _all(array: Array, work: Iterable[Awaitable[int]]) -> int:
    return max(await together(array.loop, work, _BANDS_AT_ONCE), default=0)


async def _write_band(array: Array, payload: Payload, band: Band) -> int:
    plan = BandWrite(array, band, [payload.cut(piece.at, piece.end - piece.start) for piece in band])
    start, end = plan.start, plan.end
    if array.zones.blank and array.zones.are_blank(start, end):
        if payload.is_zeros:
            return 0
        if error := await array.zones.initialise(start, end, Priority.FOREGROUND):
            return error

    claim = (end - start) * (2 * array.geometry.slots - len(band))
    if granted := array.write_budget.claim(claim):
        await granted
    try:
        async with Change(array, start, end) as change:
            extents = await plan.with_parity()
            if (
                extents is None
                and not array.geometry.halves(start, end)
                and not array.resync.doubts(start, end)
            ):
                # The row has lost data. What is written now can still be kept, if not protected.
                extents = await plan.without_parity()
                if extents and not await array.stale.give_up_parity(start, end):
                    extents = None
            if extents is not None:
                # Half a write beside damage would leave two things wrong with the row.
                wary = array.loop.now < array.short_of_space_until or array.disputes.touch(start, end)
                return (wary and await reserve(array, extents)) or await change.store(extents, plan.undo)
    finally:
        array.write_budget.release(claim)
    array.roster.check()
    if not array.geometry.halves(start, end):
        array.repairs.on_lost_row(start)
        return errno.EIO
    groups = cut(band, array.geometry.groups(start, end))
    return await _all(array, map(partial(_write_band, array, payload), groups))


async def _zero_stripes(array: Array, first: int, last: int, kind: Kind) -> int:
    """Zeros are their own parity, so every member simply zeroes the same rows."""
    start, end = first * array.geometry.chunk_bytes, last * array.geometry.chunk_bytes
    return await _all(array, map(partial(_zero_step, array, kind, end), range(start, end, _ZERO_STEP_BYTES)))


async def _zero_step(array: Array, kind: Kind, limit: int, start: int) -> int:
    end = min(limit, start + _ZERO_STEP_BYTES)
    if array.zones.are_blank(start, end):
        return 0
    # No buffers are needed, but a drive that must be sent the zeros should not be buried in them.
    if granted := array.write_budget.claim(end - start):
        await granted
    try:
        async with Change(array, start, end) as change:
            return await change.store(
                [Extent(slot, start, end - start, kind, None) for slot in range(array.geometry.slots)]
            )
    finally:
        array.write_budget.release(end - start)
