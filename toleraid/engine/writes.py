"""Client writes, zeroing, trims and flushes. Each returns 0 or an errno, or raises Halted."""

from __future__ import annotations

import errno
from collections.abc import Awaitable, Iterable
from typing import TYPE_CHECKING

from toleraid.drives import ZEROS, Kind, Priority
from toleraid.ondisk import SECTOR_BYTES

from .bands import Band, bands_of, cut, narrowed
from .change import Change
from .parity import BandWrite
from .refusals import reserve
from .tasks import together
from .transfers import Extent

if TYPE_CHECKING:
    from .array import Array

_BANDS_AT_ONCE = 32
_ZERO_STEP_BYTES = 8 << 20


async def write(array: Array, offset: int, length: int, payload: memoryview | None) -> int:
    """`payload` is page-aligned. None writes zeros."""
    if payload is not None and (skew := offset % SECTOR_BYTES):
        shifted = array.pool.take(skew + length)[skew:]  # Whole sectors must start on a page.
        shifted[:] = payload
        payload = shifted
    geometry, width = array.geometry, array.band_bytes
    bands = (part for band in bands_of(geometry, offset, length) for part in narrowed(geometry, band, width))
    if offset % width + length <= width:
        return await _write_band(array, next(bands), payload)
    return await _all(array, (_write_band(array, band, payload) for band in bands))


async def zero(array: Array, offset: int, length: int, may_unmap: bool) -> int:
    first, last = _whole_stripes(array, offset, length)
    if first >= last:
        return await write(array, offset, length, None)
    start, end = first * array.geometry.stripe_bytes, last * array.geometry.stripe_bytes
    error = await _zero_stripes(array, first, last, Kind.UNMAP if may_unmap else Kind.ZERO)
    for at, size in (offset, start - offset), (end, offset + length - end):
        if size and not error:
            error = await write(array, at, size, None)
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


async def _write_band(array: Array, band: Band, payload: memoryview | None) -> int:
    payloads = [(ZEROS if payload is None else payload[at:])[: end - start] for _, start, end, at in band]
    plan = BandWrite(array, band, payloads)
    start, end = plan.start, plan.end
    if array.zones.blank and array.zones.are_blank(start, end):
        if payload is None:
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
                wary = array.loop.now < array.short_of_space_until
                return (wary and await reserve(array, extents)) or await change.store(extents, plan.undo)
    finally:
        array.write_budget.release(claim)
    array.roster.check()
    if not array.geometry.halves(start, end):
        array.repairs.on_lost_row(start)
        return errno.EIO
    return await _all(
        array, (_write_band(array, part, payload) for part in cut(band, array.geometry.groups(start, end)))
    )


async def _zero_stripes(array: Array, first: int, last: int, kind: Kind) -> int:
    """Zeros are their own parity, so every member simply zeroes the same rows."""
    start, end = first * array.geometry.chunk_bytes, last * array.geometry.chunk_bytes
    steps = ((at, min(end, at + _ZERO_STEP_BYTES)) for at in range(start, end, _ZERO_STEP_BYTES))
    return await _all(
        array, (_zero_rows(array, *step, kind) for step in steps if not array.zones.are_blank(*step))
    )


async def _zero_rows(array: Array, start: int, end: int, kind: Kind) -> int:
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
