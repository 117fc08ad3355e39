"""An array's drives, and one run on them after another.

When a run halts the array has, in effect, crashed. Its drives are then watched, and once enough of them
answer, a new run starts by the same recovery as after a power cut. A run also has one size, so a growth
ends it, and begins the next.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from random import Random
from uuid import UUID

from toleraid.drives import Device, Loop, MemberQueue, OverlayDevice, Pool
from toleraid.ondisk import Geometry, Standing

from .basics.context import Context
from .basics.events import Event
from .basics.gate import Gate
from .basics.reports import ArrayError, Counters, Report, Status
from .basics.settings import LiveSettings, Settings
from .basics.tasks import Halted, Signal, sleep, spawn, together
from .members.assembly import Assembly, assemble
from .members.restart_state import Continuity, RestartState
from .members.sighting import Found, identify
from .run import Run
from .status import running_status

_IDENTIFY_SECONDS = 10.0
_RESUME_EVERY_SECONDS = 0.5
_IDLE_POLL_SECONDS = 0.001


class Array:
    run: Run
    """The present one, from `start` on."""

    def __init__(
        self,
        loop: Loop,
        pool: Pool,
        uuid: UUID,
        devices: Sequence[Device],
        settings: Settings,
        report: Report,
        rng: Random,
        continuity: Continuity | None = None,
    ) -> None:
        self.loop = loop
        self.settings = settings
        self.counters = Counters()
        self.continuity = continuity or Continuity(RestartState())
        self.drives = [
            MemberQueue(loop, OverlayDevice(loop, d) if settings.read_only else d) for d in devices
        ]
        self.gate = Gate(loop)
        """For changes and commands. It is closed while a run hands over to the next."""
        self.read_gate = Gate(loop)
        """Closed only at the end of that. It counts no read: one that is cut off is made again."""
        self.on_members_changed: Event[[]] = Event()
        self.on_halted_dirty: Event[[]] = Event()
        self._pool = pool
        self._report = report
        self._rng = rng
        self._uuid = uuid
        self._latecomers: list[MemberQueue] = []
        self._status_meanwhile: Status | None = None
        self._stopping = False
        self._resuming = False
        self._resumed = Signal(loop)

    async def start(self) -> None:
        try:
            assembly = await self._assemble(at_start=True)
            self.run = await self._start_run(assembly)
        except ArrayError:
            self.continuity.note_failed_start()
            self._release_all_but(())
            raise
        self._release_all_but([found.queue for found in assembly.present.values()])
        # The operator accepted the risk of this start, not of every later outage.
        self.settings = replace(self.settings, force=False)
        spawn(self._resume_after_halts())

    async def stop(self) -> bool:
        """After the clients have finished. False if the array could not be marked clean."""
        self._stopping = True
        await self._resumed.until(lambda: not self._resuming)
        try:
            await self.run.upkeep.discards.settle()
            return await self.run.stop()
        except Halted:
            return False
        finally:
            self.run.close()
            self._release_all_but(())

    def configure(self, settings: Settings) -> None:
        """Applies all but `read_only` and `force`, which are matters for a start."""
        self.settings = replace(settings, read_only=self.settings.read_only, force=False)
        self.run.configure(self.settings)
        for queue in self.drives:
            queue.watcher = None  # The `cost` policy sets its own, and no other should pay for them.

    async def grow(self) -> None:
        """Raises ArrayError or Halted."""
        run = self.run
        grown = run.upkeep.growth.plan()
        await run.upkeep.growth.prepare(grown)
        await self.gate.close()
        try:
            if self._stopping or not run.running:
                raise ArrayError("The array stopped or restarted meanwhile. Data is safe. Try again.")
            run.upkeep.growth.check(grown)
            await self._hand_over(run, grown)
        finally:
            self.gate.open()

    async def _hand_over(self, run: Run, grown: Geometry) -> None:
        self._resuming, refusal = True, ""
        try:
            try:
                await run.stop()
                await run.upkeep.growth.finish_preparing(grown)
                await run.stop()
                await run.upkeep.growth.record(grown)
            except ArrayError as error:
                refusal = str(error)
            await self.read_gate.close()
            # A drive that still held a read would be left out.
            while any(member.queue and member.queue.outstanding for member in run.roster.members):
                await sleep(self.loop, _IDLE_POLL_SECONDS)
            self._status_meanwhile = self.status()
            if not await self._succeed(run):
                raise Halted
        finally:
            self.read_gate.open()
            self._status_meanwhile = None
            self._resuming = False
            self._resumed.notify()
        if refusal:
            raise ArrayError(refusal)

    def status(self) -> Status:
        """A run that is making way for a larger one has not failed."""
        return self._status_meanwhile or running_status(self.run, self.loop.now)

    async def identify(self, queue: MemberQueue) -> Found | None:
        return await identify(self.loop, self._pool, queue, self._uuid, _IDENTIFY_SECONDS)

    async def _assemble(self, at_start: bool = False) -> Assembly:
        """Whoever starts us has chosen any drive whose start is overwritten. Later, one counts as absent."""
        found = await together(self.loop, [self.identify(queue) for queue in self.drives if queue.reopen()])
        believed = [drive for drive in found if drive and (at_start or not drive.is_from_backup)]
        assembly = assemble(believed, self.settings.read_only, self.settings.force)
        self.continuity.check(assembly)
        return assembly

    async def _start_run(self, assembly: Assembly) -> Run:
        state, settings = assembly.state, LiveSettings(self.settings)
        geometry = state.geometry if state.stage_id else state.geometry.with_stage()
        context = Context(self.loop, self._pool, geometry, self._rng, settings, self._report, self.counters)
        run = Run(context, assembly, self.continuity)
        run.upkeep.membership.on_changed.connect(self.on_members_changed.emit)
        run.upkeep.membership.on_released.connect(self.release)
        run.roster.on_halted.connect(partial(self._on_halted, run))
        try:
            await run.start()
        except (ArrayError, Halted) as error:
            refusal = str(error) or f"{run.roster.halt_reason} The array cannot start until that is mended."
            run.close()
            raise ArrayError(refusal) from None
        return run

    def _on_halted(self, run: Run) -> None:
        if run.records.superblocks.dirty:
            self.on_halted_dirty.emit()

    async def _resume_after_halts(self) -> None:
        while not self._stopping:
            run = self.run
            while await run.upkeep.lifecycle.rest(_RESUME_EVERY_SECONDS):
                await self._welcome_latecomers(run)
                await self._take_back_after_timeouts(run)
            if not run.roster.halted:
                await self._resumed.until(lambda: not self._resuming)
            if self._stopping or self.run is not run:
                continue
            self._report("error", f"{run.roster.halt_reason} The array has halted, and blames no member.")
            while self.run is run and not self._stopping:
                await sleep(self.loop, _RESUME_EVERY_SECONDS)
                await self.try_to_resume()

    async def _welcome_latecomers(self, run: Run) -> None:
        """Members that came back from an outage after the array had resumed without them."""
        for queue in list(self._latecomers):
            found = await self.identify(queue) if queue.reopen() else None
            if not found or not run.running:
                continue
            self._latecomers.remove(queue)
            member = run.roster.find(found.superblock.member)
            if member and member.standing is Standing.FAILED and not member.drive:
                member.drive = queue
                continue
            try:
                if member is None:
                    raise ArrayError(f"{found.path} is no longer a member.")
                await run.upkeep.membership.rejoin(member, found)
            except ArrayError as error:
                self._report("warning", str(error))
                self.release(queue)
            except Halted:
                return

    async def _take_back_after_timeouts(self, run: Run) -> None:
        timeouts = run.upkeep.timeouts
        for member, queue in timeouts.worth_asking():
            with suppress(ArrayError, Halted):
                found = await self.identify(queue)
                if (
                    found
                    and found.superblock.member == member.uuid
                    and run.running
                    and timeouts.is_awaited(member)
                ):
                    await run.upkeep.membership.rejoin(member, found)

    async def try_to_resume(self) -> None:
        await self._resumed.until(lambda: not self._resuming)
        halted = self.run
        if self._stopping or not halted.roster.halted:
            return
        self._resuming = True
        try:
            while halted.records.superblocks.busy:
                await sleep(self.loop, _RESUME_EVERY_SECONDS / 10)
            await self._assemble()
            if await self._succeed(halted):
                self._report("info", "The array has resumed.")
        except ArrayError as error:
            halted.roster.halt_reason = str(error)
        finally:
            self._resuming = False
            self._resumed.notify()

    async def _succeed(self, old: Run) -> bool:
        """With a new run. If none can start, the old one stays, halted."""
        old.close()
        await self._drain()
        try:
            self.run = await self._start_run(await self._assemble())
        except ArrayError as error:
            old.roster.halt_reason = str(error)
            return False
        claimed = [member.drive for member in self.run.roster.members]
        self._latecomers = [queue for queue in self.drives if queue not in claimed]
        self.run.configure(self.settings)  # They may have changed while it started.
        self.on_members_changed.emit()
        return True

    async def _drain(self) -> None:
        """Gives abandoned I/O a moment to end. A drive that still holds any is left out."""
        for _ in range(10):
            await sleep(self.loop, _RESUME_EVERY_SECONDS / 10)
            if not any(queue.in_flight for queue in self.drives):
                return

    def _release_all_but(self, kept: Sequence[MemberQueue]) -> None:
        for queue in [queue for queue in self.drives if queue not in kept]:
            self.release(queue)

    def release(self, queue: MemberQueue) -> None:
        if queue in self.drives:
            self.drives.remove(queue)
        queue.close()
