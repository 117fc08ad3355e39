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
from .survey import Rows, survey
from .tasks import together
from .transfers import Extent, Refusal

if TYPE_CHECKING:
    from .array import Array

_WARY_SECONDS = 60.0


async def absorb(array: Array, refusals: Sequence[Refusal]) -> bool:
    """Lets a write succeed in spite of one bad spot, if its own rows have a shard to spare."""
    member, extent, error = refusals[0]
    await array.transfers.flush([member])  # Halts, if the drive is dead.
    alone = error == errno.EIO and len(refusals) == 1 and not array.resync.doubts(extent.start, extent.end)
    return alone and array.stale.spare(member, extent.start, extent.end)


async def reconcile(
    array: Array,
    start: int,
    end: int,
    extents: Sequence[Extent],
    undo: Sequence[Extent] | None,
    refusals: Sequence[Refusal],
) -> None:
    """Makes locked rows consistent after `extents` were written only in part."""
    await array.transfers.flush(array.roster.serving)  # Halts, if a drive is dead rather than full.
    if undo:
        extents = undo
        await array.superblocks.agreed()
        await array.transfers.write_rows(array.roster.place(undo), Priority.FOREGROUND)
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
    touched = [member for member, _ in array.roster.place(extents)]
    if not array.stale.mark([m for m in touched if m not in rows.members.values()], rows.start, rows.end):
        return False
    data, k = rows.data(), rows.code.data
    trusted = array.forced or array.may_reconstruct(rows.start, rows.end)
    if rows.spare < 0 or (len(data) < k and not trusted):
        return await array.stale.give_up_parity(rows.start, rows.end)
    # The write as it was meant is a consistent row, so it still tells what the absent data is.
    data |= rows.derive(_as_intended(array, rows, extents), set(range(k)) - data.keys())
    return await rewrite_parity(array, rows, data, Priority.FOREGROUND)


def _as_intended(array: Array, rows: Rows, extents: Sequence[Extent]) -> dict[int, memoryview]:
    symbols = dict(rows.symbols)
    for symbol, found in rows.symbols.items():
        held = rows.extent(symbol, found)
        for extent in extents:
            start, end = max(held.start, extent.start), min(held.end, extent.end)
            if extent.slot == held.slot and start < end:
                symbols[symbol] = patched = array.transfers.aligned(found)
                patched[start - held.start : end - held.start] = (
                    extent.cut(start, end).data or ZEROS[: end - start]
                )
    return symbols


async def reserve(array: Array, extents: Sequence[Extent]) -> int:
    """Rewrites what is already there, so that a write with no room fails before it changes anything."""
    placed = [(member, extent) for member, extent in array.roster.place(extents) if member.is_current]
    reads = [array.transfers.read_rows(m, e.start, e.end, Priority.FOREGROUND) for m, e in placed]
    same = [
        (member, Extent(extent.slot, extent.start, extent.length, Kind.WRITE, old))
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
