"""When a member refuses a write and stays in the array: its file system is full, or it cannot be spared.

The client gets the error, so its blocks may hold old or new data. Their neighbours in the row must
lose nothing, which takes parity that matches whatever did land.
"""

from __future__ import annotations

import errno
from collections.abc import Sequence
from typing import TYPE_CHECKING

from toleraid.drives import ZEROS, Kind, Priority

from .locks import BUCKET_BYTES
from .resync import rewrite_parity
from .survey import Rows, derive, survey
from .tasks import together
from .transfers import Extent, Refusal

if TYPE_CHECKING:
    from .array import Array

_WARY_SECONDS = 60.0


async def reconcile(
    array: Array, start: int, end: int, extents: Sequence[Extent], refusals: Sequence[Refusal]
) -> None:
    """Makes locked rows consistent after `extents` were written only in part."""
    await array.transfers.flush(array.roster.serving)  # Halts, if a drive is dead rather than full.
    if refusals[0].error == errno.ENOSPC:
        _grow_wary(array, refusals[0])
    settled = True
    for first in range(start, end, BUCKET_BYTES):
        for rows in await survey(array, first, min(end, first + BUCKET_BYTES), Priority.FOREGROUND):
            settled &= await _reconcile_rows(array, rows, extents)
    if not settled:
        array.roster.halt(refusals[0].error, f"{refusals[0].member} refuses too many writes.")


async def _reconcile_rows(array: Array, rows: Rows, extents: Sequence[Extent]) -> bool:
    # A member that was not surveyed, such as a replacement, may have landed something else.
    touched = [member for extent in extents for member in array.roster.writers[extent.slot]]
    if not array.stale.mark([m for m in touched if m not in rows.members.values()], rows.start, rows.end):
        return False
    data = {shard: found for shard, found in rows.shards.items() if shard < array.geometry.data}
    absent = [shard for shard in range(array.geometry.data) if shard not in data]
    if len(rows.shards) < array.geometry.data or (absent and not array.may_reconstruct(rows.start, rows.end)):
        return await array.stale.give_up_parity(rows.start, rows.end)
    # The write as it was meant is a consistent row, so it still tells what the absent shards hold.
    data |= derive(array, _as_intended(array, rows, extents), absent)
    return await rewrite_parity(array, rows, data, Priority.FOREGROUND)


def _as_intended(array: Array, rows: Rows, extents: Sequence[Extent]) -> dict[int, memoryview]:
    shards = dict(rows.shards)
    for extent in extents:
        shard, start, end = (
            rows.slots.index(extent.slot),
            max(rows.start, extent.start),
            min(rows.end, extent.end),
        )
        if shard in shards and start < end:
            shards[shard] = patched = array.pool.take(rows.end - rows.start)
            patched[:] = rows.shards[shard]
            new = ZEROS if extent.data is None else extent.data[start - extent.start :]
            patched[start - rows.start : end - rows.start] = new[: end - start]
    return shards


async def reserve(array: Array, extents: Sequence[Extent]) -> int:
    """Rewrites what is already there, so that a write with no room fails before it changes anything."""
    placed = [(member, extent) for extent in extents for member in array.roster.writers[extent.slot]]
    reads = [array.transfers.read_rows(m, e.start, e.end, Priority.FOREGROUND) for m, e in placed]
    same = [
        (member, extent._replace(kind=Kind.WRITE, data=old))
        for (member, extent), old in zip(placed, await together(array.loop, reads), strict=True)
        if old is not None
    ]
    array.roster.check()
    for refusal in await array.transfers.write_rows(same, Priority.FOREGROUND):
        if refusal.error == errno.ENOSPC:
            _grow_wary(array, refusal)
            return refusal.error
    return 0


def _grow_wary(array: Array, refusal: Refusal) -> None:
    if array.loop.now >= array.short_of_space_until:
        array.report(
            "error",
            f"There is no space left under {refusal.member}. Writes that need more fail with ENOSPC; "
            "what was written is safe. Free some space there, or trim the array.",
        )
    array.short_of_space_until = array.loop.now + _WARY_SECONDS
