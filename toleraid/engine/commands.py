"""What the operator can ask of a served array. Each command raises ArrayError if it cannot be done."""

from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Any, TypeVar
from uuid import UUID

from toleraid.drives import Device, MemberQueue, summaries
from toleraid.ondisk import Geometry

from .array import Array
from .basics.reports import ArrayError, Damage, ScrubResult, Status
from .basics.tasks import Halted
from .members.member import Member
from .members.sighting import Found
from .run import Run
from .status import running_damage

T = TypeVar("T")


class Commands:
    def __init__(self, array: Array) -> None:
        self._array = array

    def status(self) -> Status:
        return self._array.status()

    def snapshot(self) -> dict[str, Any]:
        """`status` with latencies and queues. It shares objects with the engine, so encode it at once."""
        status, drives = self.status(), {str(m.uuid): m.drive for m in self._array.run.roster.members}
        members = []
        for member in status.members:
            drive = drives.get(member.uuid or "")
            queued: dict[str, object] = {"waiting": 0, "in_flight": 0, "latencies": {}}
            if drive in self._array.drives:
                assert drive
                waiting, latencies = drive.outstanding - drive.in_flight, summaries(drive.latencies)
                queued = {"waiting": waiting, "in_flight": drive.in_flight, "latencies": latencies}
            members.append(vars(member) | queued)
        return vars(status) | {"members": members}

    def damage(self) -> list[Damage]:
        return list(running_damage(self._array.run))

    def holds(self, member: UUID) -> bool:
        found = self._array.run.roster.find(member)
        return found is not None and found.drive in self._array.drives

    async def wait(self) -> Status:
        while True:
            await self._array.gate.opened()
            await self._settle()
            if not self._array.gate.is_closed:
                return self.status()

    async def _settle(self) -> None:
        if self._array.run.roster.halted:
            await self._array.try_to_resume()
        await self._array.run.requests.backlog.drain()
        await self._array.run.upkeep.lagging.settle()
        await self._array.run.upkeep.scheduler.settle()
        await self._array.run.upkeep.discards.settle()

    def initialise(self) -> None:
        """Begins to zero all blank space. `wait` waits for that."""
        self._check_changeable()
        upkeep = self._array.run.upkeep
        upkeep.first_sync.want_all()
        upkeep.scheduler.reschedule()

    def is_initialising(self) -> bool:
        """False also while that cannot go on."""
        run = self._array.run
        first_sync = run.upkeep.first_sync
        return run.running and first_sync.is_wanted and first_sync.job not in run.upkeep.scheduler.postponed

    async def grow(self) -> Geometry:
        await self._array.gate.opened()
        self._check_changeable()
        run = self._array.run
        try:
            await self._array.grow()
        except Halted:
            raise _halted_meanwhile(run) from None
        return self._array.run.geometry

    async def fail(self, member: UUID) -> None:
        await self._command(lambda run: run.upkeep.membership.fail(self._member(member)))

    def unplugged(self, member: UUID) -> None:
        """Its drive is gone from the machine. It counts as absent, so it may come back."""
        if known := self._array.run.roster.find(member):
            self._array.run.upkeep.membership.unplugged(known)

    async def remove(self, member: UUID) -> None:
        await self._command(lambda run: run.upkeep.membership.remove(self._member(member)))

    async def readd(self, member: UUID) -> str:
        async def act(run: Run) -> str:
            known = self._member(member)
            if known.queue is not None:
                return f"{known} is already in the array."
            if known.drive is None or known.drive not in self._array.drives:
                raise ArrayError(f"{known} is not open. Add it by the path it has now.")
            if not known.drive.reopen():
                raise ArrayError(
                    f"{known} has not finished its last I/O, which could land late. Try again later."
                )
            found = await self._array.identify(known.drive)
            if found is None or found.superblock.member != member:
                raise ArrayError(f"{known} does not answer with its superblock. `remove` or `replace` it.")
            return await run.upkeep.membership.rejoin(self._member(member), found)

        if self._array.run.roster.halted:
            await self._array.try_to_resume()
        return await self._command(act)

    async def add(self, device: Device) -> str:
        """A returning member catches up. Any other drive is overwritten, and becomes a spare."""

        async def act(run: Run, queue: MemberQueue, found: Found | None) -> str:
            if found and (member := run.roster.find(found.superblock.member)):
                return await run.upkeep.membership.rejoin(member, found)
            return await run.upkeep.membership.describe_new(await run.upkeep.membership.add_new(queue))

        return await self._with_new_drive(device, act)

    def check_replaceable(self, old: UUID) -> None:
        """Lets the caller learn of a refusal before it erases a drive."""
        self._check_changeable()
        self._array.run.upkeep.membership.slot_to_replace(self._member(old))

    async def replace(self, old: UUID, new: Device | UUID) -> str:
        """`new` is a drive to overwrite, or a spare. The old member serves until the new one is whole."""

        async def assign(run: Run, spare: Member) -> str:
            member = self._member(old)
            # A vacant slot may have taken the spare already.
            if member.slot is None or spare.slot != member.slot:
                if spare.slot is not None or spare.queue is None:
                    raise ArrayError(f"{spare} is not a spare that can be used.")
                await run.upkeep.membership.assign(spare, run.upkeep.membership.slot_to_replace(member))
            return f"{spare.path} is being rebuilt to replace {member}."

        async def act(run: Run, queue: MemberQueue, found: Found | None) -> str:
            if found and (member := run.roster.find(found.superblock.member)):
                raise ArrayError(f"{found.path} is already listed, as {member}. Use `add` to bring it back.")
            self.check_replaceable(old)
            leaving = self._member(old)
            await run.upkeep.membership.add_new(queue, leaving)
            return f"{queue.device.path} is being rebuilt to replace {leaving}."

        if isinstance(new, UUID):
            if new == old:
                raise ArrayError("A member cannot replace itself.")
            return await self._command(lambda run: assign(run, self._member(new)))
        return await self._with_new_drive(new, act)

    async def start_scrub(self, repair: bool) -> None:
        await self._array.run.requests.backlog.drain()
        await self._array.gate.opened()
        run = self._array.run
        if repair or run.roster.halted:
            self._check_changeable()
        scrub = run.upkeep.scrub
        if scrub.running and scrub.running.repair != repair:
            if not scrub.was_resumed:
                raise ArrayError(
                    "A scrub is already running, with the other choice of --repair. Wait, or --cancel it."
                )
            scrub.cancel()
        if not scrub.running:
            scrub.begin(repair)

    async def cancel_scrub(self) -> ScrubResult:
        await self._array.gate.opened()
        scrub = self._array.run.upkeep.scrub
        if (running := scrub.running) is None:
            raise ArrayError("No scrub is running, so nothing was changed.")
        scrub.cancel()
        with suppress(Halted):
            await scrub.save()
        return running

    async def scrub_result(self) -> ScrubResult:
        run = self._array.run
        if (scrub := run.upkeep.scrub.latest) is None:
            raise ArrayError("No scrub has been started.")
        await run.roster.news.until(lambda: scrub.finished or scrub.cancelled or not run.running)
        await self._array.gate.opened()
        if scrub.finished or scrub.cancelled:
            return scrub
        if self._array.run is not run and self._array.run.upkeep.scrub.latest:
            return await self.scrub_result()
        raise ArrayError("The array stopped before the scrub ended. It goes on when the array does.")

    def _member(self, uuid: UUID) -> Member:
        if (member := self._array.run.roster.find(uuid)) is None:
            raise ArrayError(f"The array has no member {uuid}.")
        return member

    def _check_changeable(self) -> None:
        if self._array.settings.read_only:
            raise ArrayError("The array is served read-only, so nothing was changed.")
        if not self._array.run.running:
            raise ArrayError(
                f"The array is not running, so nothing was changed. {self._array.run.roster.halt_reason}"
            )

    async def _command(self, act: Callable[[Run], Awaitable[T]]) -> T:
        await self._array.gate.opened()
        self._check_changeable()
        run = self._array.run
        self._array.gate.enter()
        try:
            return await act(run)
        except Halted:
            raise _halted_meanwhile(run) from None
        finally:
            self._array.gate.leave()

    async def _with_new_drive(
        self, device: Device, act: Callable[[Run, MemberQueue, Found | None], Awaitable[str]]
    ) -> str:
        await self._array.gate.opened()
        queue = MemberQueue(self._array.loop, device)
        try:
            found = await self._array.identify(queue)
            self._array.drives.append(queue)
            if found and self._array.run.roster.halted and not self._array.settings.read_only:
                await self._array.try_to_resume()
                still_needed = "" if self._array.run.running else " The array needs more members."
                return f"{device.path} is back.{still_needed}"
            return await self._command(lambda run: act(run, queue, found))
        except ArrayError:
            if all(member.drive is not queue for member in self._array.run.roster.members):
                self._array.release(queue)
            raise


def _halted_meanwhile(run: Run) -> ArrayError:
    return ArrayError(
        f"The array halted meanwhile. {run.roster.halt_reason} "
        "Once it has resumed, `status` shows whether the command took effect."
    )
