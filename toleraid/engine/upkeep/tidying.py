"""Checkpoints at intervals, and forgetting what they make needless.

A checkpoint writes every member twice, which is more than a small write costs. So while writes only
trickle in, it waits until it is worth that.
"""

from toleraid.drives import Loop

from ..members.roster import Roster
from ..records.bitmaps import IntentBitmap
from ..records.checkpoints import Checkpoints
from ..records.journal import Journal
from ..records.superblocks import Superblocks
from ..records.zones import Zones
from ..requests.backlog import Backlog
from .lifecycle import Lifecycle

_TICK_SECONDS = 1.0
_TIDY_SECONDS = 5.0
_WORTH_A_CHECKPOINT_BYTES = 32 << 10
"""In each member's log, on average: four times what the checkpoint writes there."""
_QUIET_SECONDS = 1.2
"""When writes end, one follows anyway. It flushes them, and an older copy of a member then shows its age."""
_RATION_SECONDS, _RATIONS_SAVED = 30.0, 4
"""Of those, or a write every few seconds would pay for one each."""
_WORTH_CLEARING_REGIONS = 32
_LONGEST_UNCLEARED_SECONDS = 60.0


class Tidying:
    def __init__(
        self,
        loop: Loop,
        roster: Roster,
        intent: IntentBitmap,
        zones: Zones,
        journal: Journal,
        superblocks: Superblocks,
        checkpoints: Checkpoints,
        backlog: Backlog,
        lifecycle: Lifecycle,
    ) -> None:
        self._loop = loop
        self._roster = roster
        self._intent = intent
        self._zones = zones
        self._journal = journal
        self._superblocks = superblocks
        self._checkpoints = checkpoints
        self._backlog = backlog
        self._lifecycle = lifecycle
        self._writes_at_last_tidy = 0
        self._cleared_at = self._quiet_at = loop.now
        self._rationed_until = loop.now - _RATIONS_SAVED * _RATION_SECONDS

    async def run(self) -> None:
        next_tidy = self._loop.now + _TIDY_SECONDS
        while await self._lifecycle.rest(self._seconds_to_next_look(next_tidy)):
            if self._superblocks.leaves_none_behind and self._backlog.needs_dirty_flag(stopping=False):
                self._superblocks.mark_dirty()  # The stage may have been off until now.
            if self._loop.now >= next_tidy:
                await self.tidy(final=False)
                next_tidy = self._loop.now + _TIDY_SECONDS
            self._checkpoint_if_due()

    @property
    def _written_at(self) -> float:
        return max(self._journal.finished_at, self._zones.used_at)

    def _seconds_to_next_look(self, next_tidy: float) -> float:
        now = self._loop.now
        due = [at - now + 0.001 for at in (self._written_at + _QUIET_SECONDS, next_tidy) if at > now]
        return min([_TICK_SECONDS, *due])

    def _checkpoint_if_due(self) -> None:
        now, journal = self._loop.now, self._journal
        if journal.oldest_unfinished == journal.checkpoint and self._zones.used_at <= self._quiet_at:
            return
        if journal.used_bytes >= _WORTH_A_CHECKPOINT_BYTES * len(self._roster.serving):
            self._checkpoints.start_one()
        elif now >= max(self._written_at + _QUIET_SECONDS, self._rationed_until + _RATION_SECONDS):
            saved_since = now - _RATIONS_SAVED * _RATION_SECONDS
            self._rationed_until = max(self._rationed_until, saved_since) + _RATION_SECONDS
            self._quiet_at = now
            self._checkpoints.start_one()

    def _is_worth_clearing(self, idle: int) -> bool:
        """With a journal, clearing bits only shortens a catch-up, and the next write may set them again."""
        enough = min(_WORTH_CLEARING_REGIONS, len(self._intent.flags) // _WORTH_CLEARING_REGIONS)
        is_overdue = self._loop.now >= self._cleared_at + _LONGEST_UNCLEARED_SECONDS
        return not self._journal.enabled or is_overdue or idle.bit_count() >= enough

    async def tidy(self, final: bool) -> None:
        """Clears idle intent bits, records how far rebuilds have come, and marks an idle array clean."""
        intent = self._intent
        if not self._superblocks.activated:
            return
        idle = intent.pick_idle(however_recent=final)
        if not (final or self._is_worth_clearing(idle)):
            idle = 0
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
        if idle:
            self._cleared_at = self._loop.now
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
