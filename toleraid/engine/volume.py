"""The engine's face: a block device for clients, and commands for the operator."""

import errno
from collections.abc import Awaitable, Callable, Coroutine, Sequence
from dataclasses import replace
from functools import partial
from random import Random
from typing import Any, TypeVar
from uuid import UUID

from toleraid.drives import Callback, Device, Loop, MemberQueue, Pool, latencies_by_kind, summaries
from toleraid.policy import ReadSettings

from . import reads, writes
from .array import Array, Surroundings
from .assembly import Found
from .member import Member
from .memory import Memory, Recollection
from .reports import ArrayError, Counters, Report, ScrubResult, Status
from .runs import Runs
from .scrub import Scrub
from .settings import Settings
from .status import running_status
from .tasks import Halted, spawn

T = TypeVar("T")
Done = Callable[[int], None]


class Volume:
    def __init__(
        self,
        loop: Loop,
        pool: Pool,
        array: UUID,
        devices: Sequence[Device],
        settings: Settings,
        report: Report,
        rng: Random,
        memory: Memory | None = None,
    ) -> None:
        self._memory = memory or Memory(Recollection())
        self.on_members_changed: Callback = lambda: None
        self._loop = loop
        self._counters = Counters()
        self._around = Surroundings(
            loop,
            pool,
            settings,
            rng,
            report,
            self._counters,
            self._memory,
            release=lambda queue: self._runs.release(queue),
            on_members_changed=lambda: self.on_members_changed(),
            on_halted_dirty=self._on_halted_dirty,
        )
        self._runs: Runs = Runs(self._around, array, devices)
        self._latencies = latencies_by_kind()
        self._read_latencies = self._latencies["read"]
        self._request_errors = 0
        self._writes_acknowledged = self._writes_flushed = 0

    @property
    def name(self) -> str:
        return self._array.superblocks.latest.name

    @property
    def size_bytes(self) -> int:
        return self._array.geometry.size_bytes

    @property
    def read_only(self) -> bool:
        return self._around.settings.read_only

    @property
    def _array(self) -> Array:
        return self._runs.array

    async def start(self) -> None:
        await self._runs.start()

    async def stop(self) -> bool:
        """After the clients have finished. False if the array could not be marked clean."""
        return await self._runs.stop()

    # Requests. `done` takes 0 or an errno. The caller has checked the range, and that it may write.

    def read(self, offset: int, length: int, done: reads.ReadDone) -> None:
        self._counters.reads += 1
        self._counters.read_bytes += length
        array = self._runs.array
        if array.roster.halted:
            self._on_read(array, self._loop.now, length, done, errno.EIO, ())
        else:
            array.reads.read(offset, length, partial(self._on_read, array, self._loop.now, length, done))

    def write(self, offset: int, payload: memoryview, fua: bool, done: Done) -> None:
        self._counters.write_bytes += len(payload)
        spawn(self._change(self._array.streams.write(offset, payload), len(payload), fua, done))

    def zero(self, offset: int, length: int, fua: bool, may_unmap: bool, done: Done) -> None:
        spawn(self._change(writes.zero(self._array, offset, length, may_unmap), 0, fua, done))

    def trim(self, offset: int, length: int, fua: bool, done: Done) -> None:
        spawn(self._change(writes.trim(self._array, offset, length), 0, fua, done))

    def flush(self, done: Done) -> None:
        spawn(self._flush(done))

    def _on_read(
        self,
        array: Array,
        began: float,
        length: int,
        done: reads.ReadDone,
        error: int,
        views: Sequence[memoryview],
    ) -> None:
        if array.roster.halted:  # Any member may have lost its cache, and only recovery restores that.
            error, views = errno.EIO, ()
        self._read_latencies.record(self._loop.now - began, length)
        if error:
            self._request_errors += 1
        done(error, views)

    def _answer(self, kind: str, began: float, length: int, done: Done, error: int) -> None:
        self._latencies[kind].record(self._loop.now - began, length)
        self._request_errors += error != 0
        done(error)

    async def _change(self, work: Coroutine[Any, Any, int], length: int, fua: bool, done: Done) -> None:
        array, began = self._array, self._loop.now
        self._counters.writes += 1
        array.lagging.client_waits()
        try:
            error = await work
            if fua and not error:
                await writes.flush(array)
            array.roster.check()
        except Halted:
            error = array.roster.halted
        array.lagging.clients_waiting -= 1
        self._writes_acknowledged += not error and not fua and not array.journaling
        self._answer("write", began, length, done, error)

    async def _flush(self, done: Done) -> None:
        array, began, acknowledged = self._array, self._loop.now, self._writes_acknowledged
        array.lagging.client_waits()
        try:
            await writes.flush(array)
            self._writes_flushed = max(self._writes_flushed, acknowledged)
            error = errno.EIO if self._memory.known.flush_owed else 0
            self._memory.note_flush_owed(False)
        except Halted:
            error = array.roster.halted
        array.lagging.clients_waiting -= 1
        self._answer("flush", began, 0, done, error)

    def _on_halted_dirty(self) -> None:
        """Members that lost power took their caches with them. The next flush must say so."""
        if self._writes_acknowledged > self._writes_flushed:
            self._memory.note_flush_owed(True)

    # Commands. Each raises ArrayError.

    def status(self) -> Status:
        return running_status(self._array)

    def snapshot(self) -> dict[str, Any]:
        """`status` with latencies and queues. It shares objects with the engine, so encode it at once."""
        status, drives = self.status(), {str(m.uuid): m.drive for m in self._array.roster.members}
        members = []
        for member in status.members:
            drive = drives.get(member.uuid or "")
            queued: dict[str, object] = {"waiting": 0, "in_flight": 0, "latencies": {}}
            if drive in self._runs.drives:
                assert drive
                waiting, latencies = drive.outstanding - drive.in_flight, summaries(drive.latencies)
                queued = {"waiting": waiting, "in_flight": drive.in_flight, "latencies": latencies}
            members.append(vars(member) | queued)
        return vars(status) | {
            "members": members,
            "latencies": summaries(self._latencies),
            "request_errors": self._request_errors,
        }

    def set_reads(self, settings: ReadSettings) -> None:
        self.configure(replace(self._around.settings, reads=settings))

    def configure(self, settings: Settings) -> None:
        """Applies all but `read_only` and `force`, which are matters for a start."""
        self._around.settings = replace(settings, read_only=self.read_only, force=False)
        self._array.configure(self._around.settings)
        for queue in self._runs.drives:
            queue.watcher = None  # The `cost` policy sets its own, and no other should pay for them.

    def holds(self, member: UUID) -> bool:
        found = self._array.membership.find(member)
        return found is not None and found.drive in self._runs.drives

    async def wait(self) -> Status:
        if self._array.roster.halted:
            await self._runs.try_to_resume()
        await self._array.lagging.settle()
        await self._array.background.settle()
        return self.status()

    async def fail(self, member: UUID) -> None:
        await self._command(lambda array: array.membership.fail(self._member(member)))

    def unplugged(self, member: UUID) -> None:
        """Its drive is gone from the machine. It counts as absent, so it may come back."""
        if known := self._array.membership.find(member):
            self._array.membership.unplugged(known)

    async def remove(self, member: UUID) -> None:
        await self._command(lambda array: array.membership.remove(self._member(member)))

    async def readd(self, member: UUID) -> str:
        async def act(array: Array) -> str:
            known = self._member(member)
            if known.queue is not None:
                return f"{known} is already in the array."
            if known.drive is None or known.drive not in self._runs.drives:
                raise ArrayError(f"{known} is not open. Add it by the path it has now.")
            if not known.drive.reopen():
                raise ArrayError(
                    f"{known} has not finished its last I/O, which could land late. Try again later."
                )
            found = await self._runs.identify(known.drive)
            if found is None or found.superblock.member != member:
                raise ArrayError(f"{known} does not answer with its superblock. `remove` or `replace` it.")
            return await array.membership.rejoin(self._member(member), found)

        if self._array.roster.halted:
            await self._runs.try_to_resume()
        return await self._command(act)

    async def add(self, device: Device) -> str:
        """A returning member catches up. Any other drive is overwritten, and becomes a spare."""

        async def act(array: Array, queue: MemberQueue, found: Found | None) -> str:
            if found and (member := array.membership.find(found.superblock.member)):
                return await array.membership.rejoin(member, found)
            return await array.membership.describe_new(await array.membership.add_new(queue))

        return await self._with_new_drive(device, act)

    def check_replaceable(self, old: UUID) -> None:
        """Lets the caller learn of a refusal before it erases a drive."""
        self._check_changeable()
        self._array.membership.slot_to_replace(self._member(old))

    async def replace(self, old: UUID, new: Device | UUID) -> str:
        """`new` is a drive to overwrite, or a spare. The old member serves until the new one is whole."""

        async def assign(array: Array, spare: Member) -> str:
            member = self._member(old)
            # A vacant slot may have taken the spare already.
            if member.slot is None or spare.slot != member.slot:
                if spare.slot is not None or spare.queue is None:
                    raise ArrayError(f"{spare} is not a spare that can be used.")
                await array.membership.assign(spare, array.membership.slot_to_replace(member))
            return f"{spare.path} is being rebuilt to replace {member}."

        async def act(array: Array, queue: MemberQueue, found: Found | None) -> str:
            if found and (member := array.membership.find(found.superblock.member)):
                raise ArrayError(f"{found.path} is already listed, as {member}. Use `add` to bring it back.")
            self.check_replaceable(old)
            leaving = self._member(old)
            await array.membership.add_new(queue, leaving)
            return f"{queue.device.path} is being rebuilt to replace {leaving}."

        if isinstance(new, UUID):
            if new == old:
                raise ArrayError("A member cannot replace itself.")
            return await self._command(lambda array: assign(array, self._member(new)))
        return await self._with_new_drive(new, act)

    async def start_scrub(self, repair: bool) -> None:
        array = self._array
        if repair or array.roster.halted:
            self._check_changeable()
        if (running := array.background.scrub) and not running.result.finished:
            if running.result.repair != repair:
                raise ArrayError(
                    "A scrub is already running, with the other choice of --repair. Wait for it."
                )
            return
        array.background.scrub = Scrub(array, repair)
        array.changed.notify()

    async def scrub_result(self) -> ScrubResult:
        array = self._array
        if (scrub := array.background.scrub) is None:
            raise ArrayError("No scrub has been started.")
        await array.changed.until(lambda: scrub.result.finished or not array.running)
        if not scrub.result.finished:
            raise ArrayError("The array stopped before the scrub ended. Run it again.")
        return scrub.result

    def _member(self, uuid: UUID) -> Member:
        if (member := self._array.membership.find(uuid)) is None:
            raise ArrayError(f"The array has no member {uuid}.")
        return member

    def _check_changeable(self) -> None:
        if self.read_only:
            raise ArrayError("The array is served read-only, so nothing was changed.")
        if not self._array.running:
            raise ArrayError(
                f"The array is not running, so nothing was changed. {self._array.roster.halt_reason}"
            )

    async def _command(self, act: Callable[[Array], Awaitable[T]]) -> T:
        self._check_changeable()
        array = self._array
        try:
            return await act(array)
        except Halted:
            raise ArrayError(
                f"The array halted meanwhile. {array.roster.halt_reason} "
                "Once it has resumed, `status` shows whether the command took effect."
            ) from None

    async def _with_new_drive(
        self, device: Device, act: Callable[[Array, MemberQueue, Found | None], Awaitable[str]]
    ) -> str:
        queue = MemberQueue(self._loop, device)
        try:
            found = await self._runs.identify(queue)
            self._runs.drives.append(queue)
            if found and self._array.roster.halted and not self.read_only:
                await self._runs.try_to_resume()
                still_needed = "" if self._array.running else " The array needs more members."
                return f"{device.path} is back.{still_needed}"
            return await self._command(lambda array: act(array, queue, found))
        except ArrayError:
            if all(member.drive is not queue for member in self._array.roster.members):
                self._runs.release(queue)
            raise
