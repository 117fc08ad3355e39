"""One run of an array: from assembly until it is stopped, or halts."""

from toleraid.ondisk import Superblock

from .basics.context import Context
from .basics.settings import Settings
from .members.assembly import Assembly
from .members.floor import MembersFloor
from .members.restart_state import Continuity
from .records.floor import RecordsFloor
from .requests.floor import RequestsFloor
from .rows.floor import RowsFloor
from .upkeep.floor import UpkeepFloor


class Run:
    """Builds the floors. Nothing beneath the face sees this object."""

    def __init__(self, context: Context, assembly: Assembly, continuity: Continuity) -> None:
        self.geometry, self.settings, self.counters = context.geometry, context.settings, context.counters
        self.members = members = MembersFloor(context, assembly.state)
        self.records = records = RecordsFloor(context, members, assembly.state, assembly.highest_promise)
        self.rows = rows = RowsFloor(context, members, records)
        self.requests = RequestsFloor(context, members, records, rows)
        self.upkeep = UpkeepFloor(context, members, records, rows, self.requests)
        self._assembly = assembly
        self.roster = members.roster
        self._report = context.report
        self._continuity = continuity
        if not self.settings.current.read_only:  # Its commits never reach the drives.
            records.superblocks.on_sending.connect(continuity.note_members)
            records.superblocks.on_committed.connect(self._on_committed)

    @property
    def running(self) -> bool:
        return self.upkeep.lifecycle.running

    def configure(self, settings: Settings) -> None:
        old, self.settings.current = self.settings.current, settings
        self.rows.hedging.configure(settings.reads)
        self.members.timer.configure()
        if settings.background_bytes_per_second != old.background_bytes_per_second:
            self.upkeep.scheduler.reschedule()
        self.roster.news.notify()

    async def start(self) -> None:
        """Raises ArrayError or Halted."""
        upkeep = self.upkeep
        upkeep.timeouts.watch()
        rank = await upkeep.startup.run(self._assembly)
        self._continuity.note_members(self.records.superblocks.latest)
        self._continuity.note_rank(rank)
        upkeep.scrub.resume()
        upkeep.lifecycle.keep(upkeep.scheduler.run())
        upkeep.lifecycle.keep(upkeep.tidying.run())

    async def stop(self) -> bool:
        """Leaves the array clean, unless writes are kept, or raises Halted. Clients must have finished."""
        upkeep = self.upkeep
        await self.requests.backlog.drain()
        upkeep.lifecycle.stop()
        await self.roster.news.until(lambda: not upkeep.lifecycle.tasks and not upkeep.repairs.busy)
        await self.records.superblocks.agreed()  # The start may have left its commit under way.
        await upkeep.scrub.save()
        await upkeep.tidying.tidy(final=True)
        await self.records.superblocks.agreed()
        if kept := self.requests.backlog.status().kept_bytes:
            self._report("error", f"{kept} bytes could not be put in place. They stay safe in the stage.")
        return not kept or self.settings.current.read_only

    def close(self) -> None:
        """Fails all I/O, for good. The drives stay open."""
        self.upkeep.timeouts.close()
        self.roster.silence()

    def _on_committed(self, state: Superblock, before: Superblock) -> None:
        self._continuity.note_rank(state.rank)
        if before.version < state.version:
            self._report(
                "info",
                f"The array was upgraded from format {before.version} to {state.version}, "
                "which earlier releases do not open.",
            )
