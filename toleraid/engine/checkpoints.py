"""Making what has been written durable in place, and forgetting what that makes needless."""

from __future__ import annotations

from typing import TYPE_CHECKING

from .tasks import Rounds

if TYPE_CHECKING:
    from .array import Array

_CHECKPOINT_SECONDS = 1.0
"""Bounds how much a start after a crash has to replay."""
_TIDY_SECONDS = 5.0


class Checkpoints:
    def __init__(self, array: Array) -> None:
        self._array = array
        self._rounds = Rounds(array.loop, self._checkpoint)
        self._writes_at_last_tidy = 0

    def start_one(self) -> None:
        if not self._rounds.busy:
            self._rounds.request()

    async def cover_everything(self) -> None:
        """Every write begun so far ends, is flushed, and leaves the journal; then the state is committed."""
        await self._array.journal.finish_all_begun()
        await self._rounds.request()
        await self._array.superblocks.agreed()

    async def run(self) -> None:
        array = self._array
        next_tidy = array.loop.now + _TIDY_SECONDS
        while await array.rest(_CHECKPOINT_SECONDS):
            if array.loop.now >= next_tidy:
                await self.tidy(final=False)
                next_tidy = array.loop.now + _TIDY_SECONDS
            elif array.journal.oldest_unfinished > array.journal.checkpoint:
                self.start_one()

    async def tidy(self, final: bool) -> None:
        """Clears idle intent bits, records how far rebuilds have come, and marks an idle array clean."""
        array, intent = self._array, self._array.intent
        if not array.superblocks.activated:
            return
        idle = intent.pick_idle(however_recent=final)
        rebuilt = [(m, m.missing, m.rebuilt_bytes()) for m in array.roster.serving]
        rebuilt = [(m, missing, to) for m, missing, to in rebuilt if to > m.valid_bytes]
        writes = intent.writes_begun
        quiet = not intent.has_writers and (final or writes == self._writes_at_last_tidy)
        self._writes_at_last_tidy = writes
        if not (idle or rebuilt or array.superblocks.dirty):
            return

        version = array.roster.version
        await self.cover_everything()
        if array.roster.version != version and not final:
            return  # Whoever came or went may not have been flushed.
        cleared = intent.clear(idle)
        for member, missing, valid_bytes in rebuilt:
            if member.missing is missing:
                member.valid_bytes = valid_bytes
        quiet = quiet and writes == intent.writes_begun and array.superblocks.dirty
        if quiet:
            array.superblocks.dirty = False
        if rebuilt or quiet:
            await array.superblocks.commit()
        await cleared

    async def _checkpoint(self) -> None:
        array = self._array
        array.roster.check()
        mark = array.journal.mark()
        await array.transfers.flush(array.roster.serving)
        # The second commit records that every member has the first, which came after the flush. A copy
        # of a member that lacks what we now forget therefore shows its age.
        await array.superblocks.commit()
        array.journal.publish(mark)
        await array.superblocks.commit()
        array.journal.reclaim(mark)
