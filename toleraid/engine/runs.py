"""An array's drives, and one run on them after another.

When an array halts it has, in effect, crashed. Its drives are then watched, and once enough of them
answer, a new run starts by the same recovery as after a power cut.
"""

from collections.abc import Sequence
from dataclasses import replace
from uuid import UUID

from toleraid.drives import Device, MemberQueue, OverlayDevice
from toleraid.ondisk import Standing

from .array import Array, Surroundings
from .assembly import Assembly, Found, assemble, identify
from .reports import ArrayError
from .tasks import Halted, Signal, sleep, spawn, together

_IDENTIFY_SECONDS = 10.0
_RESUME_EVERY_SECONDS = 0.5


class Runs:
    array: Array
    """The present run, from `start` on."""

    def __init__(self, around: Surroundings, uuid: UUID, devices: Sequence[Device]) -> None:
        loop, read_only = around.loop, around.settings.read_only
        self.drives = [MemberQueue(loop, OverlayDevice(loop, d) if read_only else d) for d in devices]
        self._around = around
        self._loop = loop
        self._uuid = uuid
        self._latecomers: list[MemberQueue] = []
        self._stopping = False
        self._resuming = False
        self._resumed = Signal(loop)

    async def start(self) -> None:
        try:
            assembly = await self._assemble()
            self.array = await self._start_run(assembly)
        except ArrayError:
            self._around.memory.note_failed_start()
            self._release_all_but(())
            raise
        self._release_all_but([found.queue for found in assembly.present.values()])
        # The operator accepted the risk of this start, not of every later outage.
        self._around.settings = replace(self._around.settings, force=False)
        spawn(self._resume_after_halts())

    async def stop(self) -> bool:
        self._stopping = True
        await self._resumed.until(lambda: not self._resuming)
        try:
            await self.array.stop()
        except Halted:
            return False
        finally:
            self.array.close()
            self._release_all_but(())
        return True

    async def identify(self, queue: MemberQueue) -> Found | None:
        return await identify(self._loop, self._around.pool, queue, self._uuid, _IDENTIFY_SECONDS)

    async def _assemble(self) -> Assembly:
        found = await together(self._loop, [self.identify(queue) for queue in self.drives if queue.reopen()])
        assembly = assemble([drive for drive in found if drive], self._around.settings.read_only)
        self._around.memory.check(assembly)
        return assembly

    async def _start_run(self, assembly: Assembly) -> Array:
        array = Array(self._around, assembly)
        try:
            await array.start()
        except (ArrayError, Halted) as error:
            refusal = str(error) or f"{array.roster.halt_reason} The array cannot start until that is mended."
            array.close()
            raise ArrayError(refusal) from None
        return array

    async def _resume_after_halts(self) -> None:
        while not self._stopping:
            array = self.array
            while await array.rest(_RESUME_EVERY_SECONDS):
                await self._welcome_latecomers(array)
            if self._stopping:
                return
            self._around.report(
                "error", f"{array.roster.halt_reason} The array has halted, and blames no member."
            )
            while self.array is array and not self._stopping:
                await sleep(self._loop, _RESUME_EVERY_SECONDS)
                await self.try_to_resume()

    async def _welcome_latecomers(self, array: Array) -> None:
        """Members that came back from an outage after the array had resumed without them."""
        for queue in list(self._latecomers):
            found = await self.identify(queue) if queue.reopen() else None
            if not found or not array.running:
                continue
            self._latecomers.remove(queue)
            member = array.membership.find(found.superblock.member)
            if member and member.standing is Standing.FAILED and not member.drive:
                member.drive = queue
                continue
            try:
                if member is None:
                    raise ArrayError(f"{found.path} is no longer a member.")
                await array.membership.rejoin(member, found)
            except ArrayError as error:
                self._around.report("warning", str(error))
                self.release(queue)
            except Halted:
                return

    async def try_to_resume(self) -> None:
        await self._resumed.until(lambda: not self._resuming)
        halted = self.array
        if self._stopping or not halted.roster.halted:
            return
        self._resuming = True
        try:
            while halted.superblocks.busy:
                await sleep(self._loop, _RESUME_EVERY_SECONDS / 10)
            await self._assemble()
            halted.close()
            await self._drain()
            self.array = await self._start_run(await self._assemble())
            claimed = [member.drive for member in self.array.roster.members]
            self._latecomers = [queue for queue in self.drives if queue not in claimed]
        except ArrayError as error:
            halted.roster.halt_reason = str(error)
        else:
            self.array.configure(self._around.settings)  # They may have changed while it started.
            self._around.on_members_changed()
            self._around.report("info", "The array has resumed.")
        finally:
            self._resuming = False
            self._resumed.notify()

    async def _drain(self) -> None:
        """Gives abandoned I/O a moment to end. A drive that still holds any is left out."""
        for _ in range(10):
            await sleep(self._loop, _RESUME_EVERY_SECONDS / 10)
            if not any(queue.in_flight for queue in self.drives):
                return

    def _release_all_but(self, kept: Sequence[MemberQueue]) -> None:
        for queue in [queue for queue in self.drives if queue not in kept]:
            self.release(queue)

    def release(self, queue: MemberQueue) -> None:
        if queue in self.drives:
            self.drives.remove(queue)
        queue.close()
