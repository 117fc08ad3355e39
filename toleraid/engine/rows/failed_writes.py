"""When a member fails a write and stays in the array: its file system is full, or it cannot be spared.

The client gets the error, so its blocks may hold old or new data. Their neighbours in the row must
lose nothing, which takes parity that matches whatever did land.
"""

import errno
from collections.abc import Sequence

from toleraid.drives import ZEROS, Kind, Loop, Pool, Priority

from ..basics.reports import Report
from ..basics.tasks import together
from ..members.extents import Extent, aligned_copy
from ..members.roster import Roster
from ..members.transfers import FailedWrite, Transfers
from ..records.stale import StaleRanges
from ..records.superblocks import Superblocks
from ..records.unsynced import Unsynced
from .codewords import Codewords
from .locks import BUCKET_BYTES
from .rewriting import Rewriter
from .shards import ShardReader
from .trust import ParityTrust

_WARY_SECONDS = 60.0


class FailedWrites:
    def __init__(
        self,
        loop: Loop,
        pool: Pool,
        report: Report,
        roster: Roster,
        transfers: Transfers,
        unsynced: Unsynced,
        superblocks: Superblocks,
        stale: StaleRanges,
        trust: ParityTrust,
        shards: ShardReader,
        rewriter: Rewriter,
    ) -> None:
        self._wary_until = float("-inf")
        self._loop = loop
        self._pool = pool
        self._report = report
        self._roster = roster
        self._transfers = transfers
        self._unsynced = unsynced
        self._superblocks = superblocks
        self._stale = stale
        self._trust = trust
        self._shards = shards
        self._rewriter = rewriter

    def is_short_of_space(self) -> bool:
        """A member ran out a short while ago."""
        return self._loop.now < self._wary_until

    async def absorb(self, failures: Sequence[FailedWrite]) -> bool:
        """Lets a write succeed in spite of one bad spot, if its own rows have a shard to spare."""
        member, extent, error = failures[0]
        await self._transfers.flush([member])  # Halts, if the drive is dead.
        alone = (
            error == errno.EIO and len(failures) == 1 and not self._unsynced.doubts(extent.start, extent.end)
        )
        return alone and self._stale.spare(member, extent.start, extent.end)

    async def reconcile(
        self,
        start: int,
        end: int,
        extents: Sequence[Extent],
        undo: Sequence[Extent] | None,
        failures: Sequence[FailedWrite],
    ) -> None:
        """Makes locked rows consistent after `extents` were written only in part."""
        await self._transfers.flush(self._roster.serving)  # Halts, if a drive is dead rather than full.
        if undo:
            extents = undo
            await self._superblocks.agreed()
            await self._transfers.write_rows(self._roster.place(undo), Priority.FOREGROUND)
        self.note(failures[0])
        settled = True
        for first in range(start, end, BUCKET_BYTES):
            for rows in await self._shards.read_all(
                first, min(end, first + BUCKET_BYTES), Priority.FOREGROUND
            ):
                settled &= await self._reconcile_rows(rows, extents)
        if not settled:
            self._roster.halt(failures[0].error, f"{failures[0].member} refuses too many writes.")

    async def _reconcile_rows(self, rows: Codewords, extents: Sequence[Extent]) -> bool:
        # A member that was not read, such as a replacement, may have landed something else.
        touched = [member for member, _ in self._roster.place(extents)]
        if not self._stale.mark([m for m in touched if m not in rows.members.values()], rows.start, rows.end):
            return False
        data, k = rows.data(), rows.code.data
        trusted = self._unsynced.forced or self._trust.may_stand_in(rows.start, rows.end)
        if rows.spare < 0 or (len(data) < k and not trusted):
            return await self._stale.give_up_parity(rows.start, rows.end)
        # The write as it was meant is a consistent row, so it still tells what the absent data is.
        data |= rows.derive(self._as_intended(rows, extents), set(range(k)) - data.keys())
        return await self._rewriter.parity(rows, data, Priority.FOREGROUND)

    def _as_intended(self, rows: Codewords, extents: Sequence[Extent]) -> dict[int, memoryview]:
        symbols = dict(rows.symbols)
        for symbol, found in rows.symbols.items():
            held = rows.extent(symbol, found)
            for extent in extents:
                start, end = max(held.start, extent.start), min(held.end, extent.end)
                if extent.slot == held.slot and start < end:
                    symbols[symbol] = patched = aligned_copy(self._pool, found)
                    patched[start - held.start : end - held.start] = (
                        extent.cut(start, end).data or ZEROS[: end - start]
                    )
        return symbols

    async def reserve(self, extents: Sequence[Extent]) -> int:
        """Rewrites what is already there, so that a write with no room fails before it changes anything."""
        placed = [(member, extent) for member, extent in self._roster.place(extents) if member.is_current]
        reads = [self._transfers.read_rows(m, e.start, e.end, Priority.FOREGROUND) for m, e in placed]
        same = [
            (member, Extent(extent.slot, extent.start, extent.length, Kind.WRITE, old))
            for (member, extent), old in zip(placed, await together(self._loop, reads), strict=True)
            if old is not None
        ]
        self._roster.check()
        for failure in await self._transfers.write_rows(same, Priority.FOREGROUND):
            if failure.error == errno.ENOSPC:
                self.note(failure)
                return failure.error
        return 0

    def note(self, failure: FailedWrite) -> None:
        if failure.error != errno.ENOSPC:
            return
        if not self.is_short_of_space():
            self._report(
                "error",
                f"There is no space left under {failure.member}. Writes that need more fail with ENOSPC; "
                "what was written is safe. Free some space there, or trim the array.",
            )
        self._wary_until = self._loop.now + _WARY_SECONDS
