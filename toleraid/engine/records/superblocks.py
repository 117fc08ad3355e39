"""Committing the array's state to every member's superblock.

One commit runs at a time, and is complete when every serving member has it or has been dropped.
A crash can leave a commit on only some members; the next start takes the highest rank it finds.

A run that starts without a current member changes nothing until it must, so that costs the member nothing
unless something is written. A run's first commit *activates* the array:

1. flush, and rewrite the bitmaps' pages that differ, since what we read may have been on only some
   members, or only in their caches;
2. write the old state again, promising a new epoch;
3. write the new state under that epoch.

Step 2 reaches k members before step 3 begins, so any later run picks a higher epoch. A commit that
reached only a member now absent can therefore never outrank the writes made since.

Before a failure is recorded, we wait a moment and repeat step 2. If the member went with a cable or
controller, the others fail that write too, and the array halts having condemned nobody.
"""

from collections import deque
from contextlib import suppress
from dataclasses import replace
from typing import Final

from toleraid.drives import Loop, Pool
from toleraid.ondisk import (
    FORMAT_VERSION,
    MAX_FORMER_MEMBERS,
    SUPERBLOCK_OFFSETS,
    Geometry,
    ScrubMark,
    StaleRange,
    Standing,
    Superblock,
    backup_writes,
    readdressed,
)

from ..basics.events import Event
from ..basics.settings import LiveSettings
from ..basics.tasks import Future, Halted, Rounds, sleep, together
from ..members.extents import aligned_copy
from ..members.member import Member
from ..members.roster import Roster
from ..members.transfers import Transfers
from .bitmaps import IntentBitmap
from .disputes import Disputes
from .journal import Journal
from .losses import Losses
from .stage_order import StageOrder
from .unchecked import Unchecked
from .unsynced import Unsynced
from .zones import Zones

_OUTAGE_SPREADS_SECONDS: Final = 0.1
_SAME_OUTAGE_SECONDS: Final = 10.0


class Superblocks:
    def __init__(
        self,
        loop: Loop,
        pool: Pool,
        settings: LiveSettings,
        roster: Roster,
        transfers: Transfers,
        intent: IntentBitmap,
        zones: Zones,
        unsynced: Unsynced,
        unchecked: Unchecked,
        disputes: Disputes,
        losses: Losses,
        journal: Journal,
        stage: StageOrder,
        found: Superblock,
        highest_promise: int,
    ) -> None:
        self.latest = found
        """The last state that was sent to any member."""
        self.dirty = found.dirty
        self.former = deque(found.former, MAX_FORMER_MEMBERS)
        self.scrub: ScrubMark | None = found.scrub
        self.activated = False
        self.may_write = False
        """Not until the bitmaps are loaded and the start is allowed, even if a member fails before then."""
        self.on_sending: Event[[Superblock]] = Event()
        self.on_committed: Event[[Superblock, Superblock]] = Event()
        """With the new state, and the one before it."""
        self._loop = loop
        self._pool = pool
        self._settings = settings
        self._roster = roster
        self._transfers = transfers
        self._intent = intent
        self._zones = zones
        self._unsynced = unsynced
        self._unchecked = unchecked
        self._disputes = disputes
        self._losses = losses
        self._stale: tuple[StaleRange, ...] = ()
        self._stale_version = -1
        self._journal = journal
        self._stage = stage
        self._last_complete: Superblock | None = None
        self._epoch = highest_promise + 1
        self._rounds = Rounds(loop, self._commit)
        self._barrier: Future[None] = Future(loop)
        self._barrier.set(None)

    @property
    def busy(self) -> bool:
        return self._rounds.busy

    @property
    def is_agreed(self) -> bool:
        """Whether `agreed` would return at once."""
        return self._barrier.done and not self._roster.halted

    @property
    def leaves_none_behind(self) -> bool:
        """Whether a commit is free: the first of a run costs an absent member its standing."""
        return self.activated or all(self._roster.whole)

    def demand(self) -> None:
        """Starts a commit that `agreed` waits for."""
        self._barrier = self._rounds.request()

    def commit_soon(self) -> None:
        """Starts a commit that nothing waits for."""
        self._rounds.request()

    def mark_dirty(self) -> None:
        if not self.dirty:
            self.dirty = True
            self.demand()

    def note_departure(self, member: Member) -> None:
        intent = self._intent
        in_step = (
            member.is_current and member.writes_flushed == member.writes_ended and not intent.has_writers
        )
        member.left_in_step = intent.writes_begun if in_step else None

    async def agreed(self) -> None:
        """Returns once the members on disk are the members in memory. Each stage of a write passes here."""
        while not self._barrier.done:
            await self._barrier
        self._roster.check()

    async def commit(self) -> None:
        """Makes the present state durable."""
        await self._rounds.request()
        await self.agreed()

    async def commit_grown(self, grown: Geometry, stage_id: int) -> None:
        """The last act of a run that has stopped clean. Its logs move, so a new id disowns the old stage."""
        self._journal.geometry, self._stage.id = grown, stage_id
        for member in self._roster.serving:
            member.valid_bytes = grown.data_bytes
        await self.commit()

    async def _commit(self) -> None:
        with suppress(Halted):
            await self._record()
        if self._roster.halted:
            await self._pardon()

    async def _record(self) -> None:
        checked = set[Member]()
        if not self.activated:
            await self._roster.news.until(lambda: self.may_write or self._roster.halted)
        self._roster.check()
        if not self.activated:
            await self._transfers.flush(self._roster.serving)
            await together(self._loop, [self._intent.save_changes(), self._zones.save_changes()])
            await self._repeat_latest()
        while unrecorded := self._unrecorded_failures() - checked:
            checked |= unrecorded
            await sleep(self._loop, _OUTAGE_SPREADS_SECONDS)
            self._roster.check()
            await self._repeat_latest()
        state, before = self._compose(), self.latest
        self.activated = True
        self.on_sending.emit(state)
        await self._write(state, self._roster.serving)  # Not the spares, which need not spin.
        self._roster.check()
        self._last_complete = state
        self._stage.note_recorded(state.stage_floor)
        self.on_committed.emit(state, before)

    async def _repeat_latest(self) -> None:
        # A drive whose contents we have disowned must not be stamped with a state that vouches for them.
        known = [m for m in self._roster.serving if m.next_copy is not None and self.latest.entry(m.uuid)]
        await self._write(replace(self.latest, promised_epoch=self._epoch), known)
        self._roster.check()

    def _unrecorded_failures(self) -> set[Member]:
        current = {entry.uuid for entry in self.latest.members if entry.standing is Standing.CURRENT}
        return {m for m in self._roster.members if m.uuid in current and m.queue is None and m.pardonable}

    async def _pardon(self) -> None:
        """Members that failed just before the array halted went in the same outage, and are welcome back.

        Nothing was done on the strength of a commit that did not complete, so that one is taken back.
        """
        complete = self._last_complete
        if complete is None:
            return
        recent = self._loop.now - max(_SAME_OUTAGE_SECONDS, 2 * self._settings.current.member_timeout_seconds)
        pardoned = {
            m.uuid: Standing.CURRENT if self._missed_nothing(m) else Standing.BEHIND
            for m in self._roster.members
            if m.pardonable and m.left_at >= recent
        }
        entries = tuple(
            e._replace(standing=pardoned[e.uuid])
            if e.uuid in pardoned and e.standing is Standing.FAILED
            else e
            for e in complete.members
        )
        if entries != self.latest.members:
            state = replace(complete, members=entries, generation=self.latest.generation + 1)
            await self._write(state, self._roster.serving)

    def _missed_nothing(self, member: Member) -> bool:
        """Only an array without a journal needs this, to resume without --force."""
        return (
            not (self._journal.enabled or self._unsynced.forced)
            and member.left_in_step == self._intent.writes_begun
        )

    def _compose(self) -> Superblock:
        members = self._roster.members
        if self._stale_version != self._roster.stale_version:
            self._stale_version = self._roster.stale_version
            self._stale = tuple([StaleRange(start, end, m.number) for m in members for start, end in m.stale])
        return replace(
            self.latest,
            members=tuple(member.entry(self._journal.tail_of(member)) for member in members),
            stale=self._stale,
            lost=self._losses.for_superblock(),
            removed=tuple(self._roster.removed),
            scrub=self.scrub,
            unchecked=self._unchecked.for_superblock,
            former=tuple(self.former),
            disputed=tuple(self._disputes.rows),
            suspects=self._disputes.suspects,
            fresh=tuple(self._zones.fresh),
            dirty=self.dirty,
            needs_resync=self._unsynced.pending,
            trimming=self._zones.trimming_for_superblock(),
            promised_epoch=self._epoch,
            epoch=self._epoch,
            generation=self.latest.generation + 1,
            journal_id=self._journal.id,
            checkpoint=self._journal.checkpoint,
            geometry=self._journal.geometry,
            stage_era=self._stage.era,
            stage_id=self._stage.id,
            stage_floor=self._stage.floor,
            version=FORMAT_VERSION,
        )

    async def _write(self, state: Superblock, members: list[Member]) -> None:
        self.latest = state
        encoded, listed = state.encode(), {entry.uuid for entry in state.members}
        members = [member for member in members if member.queue is not None and member.uuid in listed]
        essence = _essence(state)
        await together(self._loop, [self._write_one(state, encoded, essence, member) for member in members])

    async def _write_one(self, state: Superblock, encoded: bytes, essence: object, member: Member) -> None:
        transfers, own = self._transfers, readdressed(encoded, member.uuid)
        raw = aligned_copy(self._pool, own)
        for copy in range(len(SUPERBLOCK_OFFSETS)) if member.next_copy is None else [member.next_copy]:
            if not await transfers.write_metadata(member, [(SUPERBLOCK_OFFSETS[copy], raw)], "superblock"):
                return
        member.next_copy = 1 - copy
        # A fence is mended only after a state of this run, which records that it was broken.
        if member.backed_up != essence and (member.has_fence or self.activated):
            is_written = await self._back_up(replace(state, member=member.uuid), own, member)
            member.backed_up = essence if is_written else None
        member.seen_epoch, member.seen_generation = state.promised_epoch, state.generation

    async def _back_up(self, state: Superblock, encoded: bytes, member: Member) -> bool:
        """A fence is not written twice, so that its loss still shows at the next start."""
        size_bytes = member.queue.device.size_bytes if member.queue else 0
        for offset, raw in backup_writes(state, encoded, size_bytes)[member.has_fence :]:
            writes = [(offset, aligned_copy(self._pool, raw))]
            if not await self._transfers.write_metadata(member, writes, "superblock", if_room=True):
                return False
            member.has_fence = True
        return True


def _essence(state: Superblock) -> object:
    """What a backup must be right about. It is a seek across the drive, so a checkpoint leaves it alone."""
    standings = [(entry.uuid, entry.slot, entry.standing) for entry in state.members]
    harm = state.stale, state.lost, state.disputed, state.suspects
    age = state.promised_epoch, state.epoch, None if state.dirty else state.generation
    return age, state.geometry, standings, harm
