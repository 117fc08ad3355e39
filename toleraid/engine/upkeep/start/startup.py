"""The order of a start, and what it refuses."""

from random import Random

from toleraid.drives import Loop
from toleraid.ondisk import FORMAT_VERSION, Geometry, Standing, Superblock

from ...basics.reports import ArrayError, Report
from ...basics.settings import LiveSettings
from ...basics.tasks import wait_at_most
from ...members.assembly import Assembly
from ...members.roster import Roster
from ...records.journal import Journal
from ...records.stage_order import StageOrder
from ...records.stage_reader import FoundStage
from ...records.superblocks import Superblocks
from ...records.unsynced import Unsynced
from ...requests.backlog import Backlog
from .inventory import Inventory
from .recovery import Recovery

_PATIENCE_SECONDS = 1.0


class Startup:
    def __init__(
        self,
        loop: Loop,
        geometry: Geometry,
        rng: Random,
        settings: LiveSettings,
        report: Report,
        roster: Roster,
        unsynced: Unsynced,
        journal: Journal,
        superblocks: Superblocks,
        order: StageOrder,
        backlog: Backlog,
        recovery: Recovery,
        inventory: Inventory,
    ) -> None:
        self._loop = loop
        self._geometry = geometry
        self._rng = rng
        self._settings = settings
        self._report = report
        self._roster = roster
        self._unsynced = unsynced
        self._journal = journal
        self._superblocks = superblocks
        self._order = order
        self._backlog = backlog
        self._recovery = recovery
        self._inventory = inventory

    async def run(self, assembly: Assembly) -> tuple[int, int]:
        """Returns a rank that every current member has had. Raises ArrayError or Halted."""
        await self._inventory.take(assembly)
        state = assembly.state
        if risk := self._risk(assembly):
            if not self._settings.current.force:
                raise ArrayError(risk)
            self._unsynced.forced = True
            self._report(
                "warning",
                "Started by force: blocks near the last writes may be wrong. Check the file system.",
            )
        self._superblocks.may_write = True
        self._roster.news.notify()
        staged = await self._recover(assembly) if state.dirty else None
        self._journal.restart(self._rng.getrandbits(64))
        self._order.id = self._order.id or self._rng.randrange(1, 1 << 64)
        self._backlog.adopt(staged or FoundStage(self._order.floor))
        # A commit that reached only some members is completed, or a start without them would undo it.
        current = [assembly.present[member.uuid] for member in self._roster.serving if member.is_current]
        ranks = {drive.superblock.rank for drive in current}
        # Likewise a member that has shrunk, which could be stretched again and pass for whole.
        shrunk = any(entry.valid_bytes for entry in state.members if entry.uuid in assembly.too_small)
        overwritten = any(drive.is_from_backup for drive in assembly.present.values())
        if (
            must := state.dirty or ranks != {state.rank} or shrunk or overwritten
        ) or self._prepares_for_writes(state):
            self._superblocks.dirty = self._backlog.needs_dirty_flag(stopping=False)
            await (self._superblocks.commit() if must else self._commit_in_passing())
        await self._backlog.resume()
        self._roster.check()
        return min(ranks)

    def _risk(self, assembly: Assembly) -> str | None:
        if assembly.lacks_logs:
            return (
                "The start of some members is overwritten. The last writes, or which space is blank, may "
                "have been recorded only there. Nothing was changed. Accept that risk with --force."
            )
        if self._unsynced.pending and self._roster.redundancy < self._geometry.parity:
            return (
                "The array is both dirty and degraded: it has no journal, was not stopped cleanly, and "
                "lacks a member. Blocks near the last writes may be rebuilt wrongly. Nothing was "
                "changed. Bring the missing members back, or accept that risk with --force."
            )
        return None

    async def _recover(self, assembly: Assembly) -> FoundStage | None:
        await self._superblocks.commit()
        if not self._journal.enabled:
            if self._unsynced.pending:
                self._report(
                    "info", "Recovering from an unclean stop: recently written regions will be resynced."
                )
            return None
        replayed = await self._recovery.replay_journal()
        staged = await self._recovery.read_stage(assembly.rescue)
        self._report(
            "info",
            f"Recovered from an unclean stop: {replayed} writes replayed from the journal"
            + (f", and {len(staged.copies)} found in the stage." if staged.copies else "."),
        )
        return staged

    async def _commit_in_passing(self) -> None:
        """Only writes need it, so a member that holds it up must not keep readers out."""
        self._superblocks.demand()
        await wait_at_most(self._loop, self._superblocks.agreed(), _PATIENCE_SECONDS)

    def _prepares_for_writes(self, state: Superblock) -> bool:
        """A first commit waits for every member, so it is made now, unless that would leave one behind."""
        if state.version < FORMAT_VERSION or state.geometry != self._geometry:  # An upgrade, or its rest.
            return not self._settings.current.read_only
        current = sum(entry.standing is Standing.CURRENT for entry in state.members)
        none_absent = current == self._geometry.data + self._roster.redundancy
        return none_absent and self._backlog.needs_dirty_flag(stopping=False)
