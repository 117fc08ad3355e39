"""From the superblocks that were found to an array that can serve."""

from random import Random

from toleraid.ondisk import Geometry

from ..basics.reports import ArrayError, Report
from ..basics.settings import LiveSettings
from ..members.assembly import Assembly
from ..members.roster import Roster
from ..records.journal import Journal
from ..records.superblocks import Superblocks
from ..records.unsynced import Unsynced
from .inventory import Inventory
from .recovery import Recovery


class Startup:
    def __init__(
        self,
        geometry: Geometry,
        rng: Random,
        settings: LiveSettings,
        report: Report,
        roster: Roster,
        unsynced: Unsynced,
        journal: Journal,
        superblocks: Superblocks,
        recovery: Recovery,
        inventory: Inventory,
    ) -> None:
        self._geometry = geometry
        self._rng = rng
        self._settings = settings
        self._report = report
        self._roster = roster
        self._unsynced = unsynced
        self._journal = journal
        self._superblocks = superblocks
        self._recovery = recovery
        self._inventory = inventory

    async def run(self, assembly: Assembly) -> tuple[int, int]:
        """Returns a rank that every current member has had. Raises ArrayError or Halted."""
        await self._inventory.take(assembly)
        state = assembly.state
        if self._unsynced.pending and self._roster.redundancy < self._geometry.parity:
            if not self._settings.current.force:
                raise ArrayError(
                    "The array is both dirty and degraded: it has no journal, was not stopped cleanly, and "
                    "lacks a member. Blocks near the last writes may be rebuilt wrongly. Nothing was "
                    "changed. Bring the missing members back, or accept that risk with --force."
                )
            self._unsynced.forced = True
            self._report(
                "warning",
                "Started by force: blocks near the last writes may be wrong. Check the file system.",
            )
        self._superblocks.may_write = True
        self._roster.news.notify()
        if state.dirty:
            await self._superblocks.commit()
            if self._journal.enabled:
                replayed = await self._recovery.replay_journal()
                self._report(
                    "info", f"Recovered from an unclean stop: {replayed} writes replayed from the journal."
                )
            elif self._unsynced.pending:
                self._report(
                    "info", "Recovering from an unclean stop: recently written regions will be resynced."
                )
        self._journal.restart(self._rng.getrandbits(64))
        # A commit that reached only some members is completed, or a start without them would undo it.
        ranks = {assembly.present[m.uuid].superblock.rank for m in self._roster.serving if m.is_current}
        # Likewise a member that has shrunk, which could be stretched again and pass for whole.
        shrunk = any(entry.valid_bytes for entry in state.members if entry.uuid in assembly.too_small)
        if state.dirty or ranks != {state.rank} or shrunk:
            self._superblocks.dirty = False
            await self._superblocks.commit()
        self._roster.check()
        return min(ranks)
