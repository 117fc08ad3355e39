"""Checkpoints at intervals, and forgetting what they make needless."""

from toleraid.drives import Loop

from ..members.roster import Roster
from ..records.bitmaps import IntentBitmap
from ..records.checkpoints import Checkpoints
from ..records.journal import Journal
from ..records.superblocks import Superblocks
from ..requests.backlog import Backlog
from .lifecycle import Lifecycle

_CHECKPOINT_SECONDS = 1.0
"""Bounds how much a start after a crash has to replay."""
_TIDY_SECONDS = 5.0


class Tidying:
    def __init__(
        self,
        loop: Loop,
        roster: Roster,
        intent: IntentBitmap,
        journal: Journal,
        superblocks: Superblocks,
        checkpoints: Checkpoints,
        backlog: Backlog,
        lifecycle: Lifecycle,
    ) -> None:
        self._loop = loop
        self._roster = roster
        self._intent = intent
        self._journal = journal
        self._superblocks = superblocks
        self._checkpoints = checkpoints
        self._backlog = backlog
        self._lifecycle = lifecycle
        self._writes_at_last_tidy = 0

    async def run(self) -> None:
        next_tidy = self._loop.now + _TIDY_SECONDS
        while await self._lifecycle.rest(_CHECKPOINT_SECONDS):
            if self._superblocks.leaves_none_behind and self._backlog.needs_dirty_flag(stopping=False):
                self._superblocks.mark_dirty()  # The stage may have been off until now.
            if self._loop.now >= next_tidy:
                await self.tidy(final=False)
                next_tidy = self._loop.now + _TIDY_SECONDS
            elif self._journal.oldest_unfinished > self._journal.checkpoint:
                self._checkpoints.start_one()

    async def tidy(self, final: bool) -> None:
        """Clears idle intent bits, records how far rebuilds have come, and marks an idle array clean."""
        intent = self._intent
        if not self._superblocks.activated:
            return
        idle = intent.pick_idle(however_recent=final)
        rebuilt = [(m, m.missing, m.rebuilt_bytes()) for m in self._roster.serving]
        rebuilt = [(m, missing, to) for m, missing, to in rebuilt if to > m.valid_bytes]
        writes = intent.writes_begun
        quiet = not intent.has_writers and (final or writes == self._writes_at_last_tidy)
        self._writes_at_last_tidy = writes
        if not (idle or rebuilt or self._may_be_clean(final)):
            return

        version = self._roster.version
        await self._checkpoints.cover_everything()
        if self._roster.version != version and not final:
            return  # Whoever came or went may not have been flushed.
        cleared = intent.clear(idle)
        for member, missing, valid_bytes in rebuilt:
            if member.missing is missing:
                member.valid_bytes = valid_bytes
        quiet = quiet and writes == intent.writes_begun and self._may_be_clean(final)
        if quiet:
            self._superblocks.dirty = False
        if rebuilt or quiet:
            await self._superblocks.commit()
        await cleared

    def _may_be_clean(self, final: bool) -> bool:
        return self._superblocks.dirty and not self._backlog.needs_dirty_flag(stopping=final)
