"""One run of an array: from assembly until it is stopped, or halts."""

from collections.abc import Callable, Coroutine
from dataclasses import dataclass
from functools import partial
from random import Random
from typing import Any, Final

from toleraid.drives import Callback, Loop, MemberQueue, Pool
from toleraid.ondisk import Consistency, Standing
from toleraid.ondisk.journal import max_payload_bytes
from toleraid.policy import Hedging

from .assembly import Assembly, is_old_copy
from .background import Background
from .bitmaps import IntentBitmap
from .checkpoints import Checkpoints
from .codec import Codec
from .deadlines import Deadlines
from .disputes import Disputes
from .flags import units_of
from .journal import Journal
from .lagging import Lagging
from .locks import RangeLocks
from .member import Member
from .membership import Membership
from .memory import Memory
from .merged_reads import MergedReads
from .recovery import check_zeroing, replay_journal
from .repairs import Repairs
from .reports import ArrayError, Counters, Report
from .resync import Resync
from .roster import Roster
from .settings import Settings
from .stale import StaleRanges
from .streams import Streams
from .superblocks import Superblocks
from .tasks import Budget, Future, Signal, spawn
from .transfers import Transfers
from .zones import Zones

# Separate, so that writes stuck behind a hung member leave reads their parity.
_WRITE_BUDGET_BYTES: Final = 48 << 20
_WIDENING_BUDGET_BYTES: Final = 32 << 20


@dataclass
class Surroundings:
    """What outlasts a run."""

    loop: Loop
    pool: Pool
    settings: Settings
    rng: Random
    report: Report
    counters: Counters
    memory: Memory
    release: Callable[[MemberQueue], None]
    """Closes a drive that is no longer a member."""
    on_members_changed: Callback
    on_halted_dirty: Callback


class Array:
    """Holds the parts of the engine together. Each reaches the others through here."""

    def __init__(self, around: Surroundings, assembly: Assembly) -> None:
        state = assembly.state
        self.loop, self.pool, self.rng = around.loop, around.pool, around.rng
        self.settings, self.report, self.counters = around.settings, around.report, around.counters
        self.release, self.on_members_changed = around.release, around.on_members_changed
        self.memory, self.on_halted_dirty = around.memory, around.on_halted_dirty

        self.uuid = state.array
        self.geometry = geometry = state.geometry
        self.codec = Codec(geometry)
        self.journaling = state.consistency is Consistency.JOURNAL
        self.band_bytes = geometry.chunk_bytes
        """The most rows that one write may change at a time."""
        if self.journaling:
            self.band_bytes = min(geometry.chunk_bytes, max_payload_bytes(geometry))
        self.forced = False
        """The operator has told us to trust doubtful parity."""
        self.stopping = False
        self.short_of_space_until = float("-inf")

        self.changed = Signal(self.loop)
        self.deadlines = Deadlines(self.loop)
        self.locks = RangeLocks(self.loop)
        self.write_budget = Budget(self.loop, _WRITE_BUDGET_BYTES)
        self.widening_budget = Budget(self.loop, _WIDENING_BUDGET_BYTES)
        self.hedging = Hedging(self.settings.reads, geometry.parity)
        self.roster = Roster(self, [Member(entry, geometry) for entry in state.members])
        self.membership = Membership(self)
        self.transfers = Transfers(self)
        self.superblocks = Superblocks(self, state, assembly.highest_promise)
        self.intent = IntentBitmap(self)
        self.zones = Zones(self)
        self.journal = Journal(self, state)
        self.checkpoints = Checkpoints(self)
        self.stale = StaleRanges(self)
        self.disputes = Disputes(state, self.settings.force, self.superblocks.commit_soon)
        self.reads = MergedReads(self)
        self.streams = Streams(self)
        self.resync = Resync(self)
        self.repairs = Repairs(self)
        self.lagging = Lagging(self)
        self.background = Background(self)

        self._assembly = assembly
        self._tasks = 0
        self._resting: dict[Future[None], None] = {}
        self._closed = False

    @property
    def running(self) -> bool:
        return not self.stopping and not self.roster.halted

    def configure(self, settings: Settings) -> None:
        old, self.settings = self.settings, settings
        self.hedging.configure(settings.reads)
        self.lagging.configure()
        if settings.background_bytes_per_second != old.background_bytes_per_second:
            self.background.think_again()
        self.changed.notify()

    def may_reconstruct(self, start: int, end: int) -> bool:
        """Whether any k shards of these rows may be taken at their word. If not, see `crosscheck.py`."""
        return not (self.roster.halted or self.resync.doubts(start, end) or self.disputes.touch(start, end))

    async def start(self) -> None:
        """Raises ArrayError or Halted."""
        self._watch_for_hangs()
        await self._take_stock()
        state = self._assembly.state
        if self.resync.pending and self.roster.redundancy < self.geometry.parity:
            if not self.settings.force:
                raise ArrayError(
                    "The array is both dirty and degraded: it has no journal, was not stopped cleanly, and "
                    "lacks a member. Blocks near the last writes may be rebuilt wrongly. Nothing was "
                    "changed. Bring the missing members back, or accept that risk with --force."
                )
            self.forced = True
            self.report(
                "warning",
                "Started by force: blocks near the last writes may be wrong. Check the file system.",
            )
        self.superblocks.may_write = True
        self.changed.notify()
        if state.dirty:
            await self.superblocks.commit()
            if self.journaling:
                replayed = await replay_journal(self)
                self.report(
                    "info", f"Recovered from an unclean stop: {replayed} writes replayed from the journal."
                )
            elif self.resync.pending:
                self.report(
                    "info", "Recovering from an unclean stop: recently written regions will be resynced."
                )
        self.journal.restart()
        # A commit that reached only some members is completed, or a start without them would undo it.
        ranks = {self._assembly.present[m.uuid].superblock.rank for m in self.roster.serving if m.is_current}
        # Likewise a member that has shrunk, which could be stretched again and pass for whole.
        shrunk = any(entry.valid_bytes for entry in state.members if entry.uuid in self._assembly.too_small)
        if state.dirty or ranks != {state.rank} or shrunk:
            self.superblocks.dirty = False
            await self.superblocks.commit()
        self.roster.check()
        self.memory.note_members(self.superblocks.latest)
        self.memory.note_rank(min(ranks))
        self._run_task(self.background.run())
        self._run_task(self.checkpoints.run())

    async def stop(self) -> None:
        """Leaves the array clean, or raises Halted. Clients must have finished."""
        self.stopping = True
        self.wake_all()
        await self.changed.until(lambda: not self._tasks and not self.repairs.busy)
        await self.checkpoints.tidy(final=True)
        await self.superblocks.agreed()

    def close(self) -> None:
        """Fails all I/O, for good. The drives stay open."""
        self._closed = True
        self.roster.silence()

    async def rest(self, seconds: float) -> bool:
        """Sleeps, but no longer than the array runs. Returns whether it still does."""
        if self.running:
            woken: Future[None] = Future(self.loop)
            self._resting[woken] = None
            timer = self.loop.call_later(seconds, partial(self._wake, woken))
            await woken
            timer.cancel()
        return self.running

    def wake_all(self) -> None:
        for woken in list(self._resting):
            self._wake(woken)
        self.changed.notify()

    def _wake(self, woken: Future[None]) -> None:
        if not woken.done:
            del self._resting[woken]
            woken.set(None)

    async def _take_stock(self) -> None:
        """Attaches the members and loads the bitmaps, writing nothing."""
        state, present = self._assembly.state, self._assembly.present
        by_number = {member.number: member for member in self.roster.members}
        for start, end, number in state.stale:
            by_number[number].stale.add(start, end)
        returning = []
        for member, entry in zip(self.roster.members, state.members, strict=True):
            found, member.left_at = present.get(member.uuid), self.loop.now
            if found is None:
                member.reason = "was not found"
                if member.uuid in self._assembly.too_small:
                    member.reason, member.valid_bytes = "has shrunk", 0
                member.standing = Standing.BEHIND if member.is_current else member.standing
                self.report("warning", f"{member} {member.reason}.")
            elif member.standing is Standing.FAILED and not self._assembly.rescue:
                member.drive, member.path, member.reason = found.queue, found.path, "failed in an earlier run"
                self.report("warning", f"{member} {member.reason}. `add` it if it is sound, or `replace` it.")
            elif member.is_current and not is_old_copy(entry, found):
                self.membership.welcome(member, found)
            else:
                member.standing = Standing.SPARE if member.slot is None else Standing.BEHIND
                returning.append((member, found))

        await self._load_bitmaps()
        if state.needs_resync or (state.dirty and not self.journaling):
            self.resync.distrust(self.intent.flags)
        for member, found in returning:  # Only now is it known what they missed.
            self.membership.welcome(member, found)

    async def _load_bitmaps(self) -> None:
        geometry, current = self.geometry, self.roster.serving
        await self.intent.load(current)
        # Zones of unknown state are kept as they are, never zeroed, and their parity is recomputed.
        doubtful = bytearray(geometry.regions)
        for zones in await self.zones.load(current):
            end = min(zones.stop * geometry.zone_bytes, geometry.data_bytes)
            for region in units_of(zones.start * geometry.zone_bytes, end, geometry.region_bytes):
                doubtful[region] = self.intent.flags[region] = 1
        self.roster.check()
        self.resync.distrust(doubtful)
        self.zones.count_blank()
        await check_zeroing(self)

    def _run_task(self, task: Coroutine[Any, Any, None]) -> None:
        async def counted() -> None:
            try:
                await task
            finally:
                self._tasks -= 1
                self.changed.notify()

        self._tasks += 1
        spawn(counted())

    def _watch_for_hangs(self) -> None:
        if self._closed:
            return
        timeout = self.settings.member_timeout_seconds
        for member in self.roster.members:
            queue = member.drive if member.aside else member.queue
            if queue is not None and queue.longest_wait() > timeout:
                self.roster.fail(member, f"did not answer for {timeout:g} s")
        self.loop.call_later(min(1.0, timeout / 4), self._watch_for_hangs)
