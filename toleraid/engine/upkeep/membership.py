"""Members joining and leaving: the operator's commands, and spares.

A slot may have several members at once. Each takes the slot's writes, at most one is current, and
another takes its place once it holds everything. A replacement, once begun, goes on even if the old
member catches up first.
"""

import os
from contextlib import suppress
from random import Random
from uuid import UUID

from toleraid.drives import OUT_OF_SPACE, Kind, Loop, MemberQueue, Pool, Priority
from toleraid.ondisk import (
    MAX_MEMBERS,
    MAX_REMOVED_MEMBERS,
    SECTOR_BYTES,
    SUPERBLOCK_OFFSETS,
    Geometry,
    MemberEntry,
    Standing,
    backup_offset,
    backup_writes,
    spare_entry,
    spare_superblock,
)

from ..basics.events import Event
from ..basics.reports import ArrayError, Report
from ..basics.settings import LiveSettings
from ..basics.tasks import Halted, sleep, together
from ..members.assembly import is_old_copy, valid_bytes, went_its_own_way
from ..members.extents import aligned_copy
from ..members.member import Member
from ..members.roster import Roster
from ..members.sighting import Found, identify
from ..members.transfers import perform
from ..records.bitmaps import IntentBitmap
from ..records.superblocks import Superblocks
from ..records.unsynced import Unsynced
from .lifecycle import Lifecycle

_ERASE_SECONDS = 5.0
_SPARE_SAMPLES = 64


class Membership:
    def __init__(
        self,
        loop: Loop,
        pool: Pool,
        geometry: Geometry,
        rng: Random,
        settings: LiveSettings,
        report: Report,
        roster: Roster,
        intent: IntentBitmap,
        unsynced: Unsynced,
        superblocks: Superblocks,
        lifecycle: Lifecycle,
    ) -> None:
        self.on_changed: Event[[]] = Event()
        """A member has joined or left, durably."""
        self.on_released: Event[[MemberQueue]] = Event()
        """This drive is no longer needed."""
        self._loop = loop
        self._pool = pool
        self._geometry = geometry
        self._rng = rng
        self._settings = settings
        self._report = report
        self._roster = roster
        self._intent = intent
        self._unsynced = unsynced
        self._superblocks = superblocks
        self._lifecycle = lifecycle

    def welcome(self, member: Member, found: Found) -> None:
        """Attaches a member by its own superblock, as current only if it has missed nothing."""
        entry = member.entry(0)
        member.valid_bytes = valid_bytes(entry, found)
        if member.slot is not None and is_old_copy(entry, found):
            member.standing, member.next_copy = Standing.BEHIND, None
            self._report("warning", f"{found.path} is an old copy of a member, and will be rebuilt.")
        elif found.copy is None:
            member.next_copy = 0 if member.is_current else None
        else:
            member.next_copy = 1 - found.copy
        member.writes_ended, member.has_fence = member.writes_ended + 1, found.has_fence
        self._roster.attach(member, found.queue, self._intent.flags)

    async def fail(self, member: Member) -> None:
        if member.slot is None:
            raise ArrayError(f"{member} holds no data. Use `remove` to take a spare out.")
        if member.is_current and (self._roster.is_indispensable(member) or self._unsynced.pending):
            cause = "a resync is under way" if self._unsynced.pending else "there is no redundancy left"
            raise ArrayError(
                f"The array cannot do without {member}: {cause}. Nothing was changed; use `replace`."
            )
        self._roster.fail(member, "was taken out by the operator", by_operator=True)
        await self._superblocks.commit()

    def unplugged(self, member: Member) -> None:
        if member.queue is not None or member.aside:
            self._roster.fail(member, "was unplugged", standing=Standing.BEHIND)
        elif member.standing is Standing.FAILED and member.pardonable and self._lifecycle.running:
            # Its errors reached us before the news did.
            member.standing, member.reason = Standing.BEHIND, "was unplugged"
            self._roster.changed()
            self._superblocks.demand()
            self._report("warning", f"{member} was unplugged. It catches up if it returns.")
        if member.drive:
            self.on_released.emit(member.drive)

    async def remove(self, member: Member) -> None:
        if member.queue is not None and member.slot is not None:
            raise ArrayError(f"{member} is serving. Nothing was changed; `fail` or `replace` it first.")
        if member.slot is not None and member.valid_bytes == self._geometry.data_bytes and not member.stale:
            kept = [entry for entry in self._roster.removed if entry.slot != member.slot]
            self._roster.removed = [*kept, member.entry(0)][-MAX_REMOVED_MEMBERS:]
        await self.dismiss([member], erase=False)
        self._report("info", f"{member} was removed.")

    async def rejoin(self, member: Member, found: Found) -> str:
        if member.queue is found.queue:
            return f"{member} is already in the array."
        if member.queue is not None:
            raise ArrayError(
                f"{found.path} is a copy of {member}, which is in the array, or another path to that drive. "
                "Nothing was changed. Only a copy that you no longer need may be wiped, and then added."
            )
        if went_its_own_way(self._superblocks.latest, found.superblock):
            raise ArrayError(
                f"{found.path} was written separately from this array, and holds other data. Nothing was "
                "changed. Serve its half with --read-only, and copy off what you need, before you reuse it."
            )
        self._check_size(found.queue)
        if member.drive and member.drive is not found.queue:
            if member.drive.in_flight:
                raise ArrayError(
                    f"{member} has not finished its last I/O, which could land late. Try again later."
                )
            self.on_released.emit(member.drive)
        if member.slot is not None:
            member.standing = Standing.BEHIND
        self.welcome(member, found)
        member.next_copy = None  # Its own may carry the promise of a run that never began.
        await self._superblocks.commit()
        return self._announce(f"{member} is back" + ("." if member.slot is None else ", and is catching up."))

    async def add_new(self, queue: MemberQueue, replacing: Member | None = None) -> Member:
        """As a spare, or straight into the slot of `replacing`, so that no other slot can take it first."""
        self._check_size(queue)
        uuid = UUID(int=self._rng.getrandbits(128), version=4)
        # Apart from any commit, which it could hold up.
        own = spare_superblock(self._superblocks.latest, self._spare_entry(uuid))
        writes = [(offset, own.encode()) for offset in SUPERBLOCK_OFFSETS]
        writes += backup_writes(own, own.encode(), queue.device.size_bytes)
        if error := await self._overwrite(queue, writes, self._settings.current.member_timeout_seconds):
            raise ArrayError(
                f"{queue.device.path} could not be written ({os.strerror(error)}), and was not added. "
                "The array is as it was."
            )
        self._roster.check()
        slot = self.slot_to_replace(replacing) if replacing else None
        member = Member(self._spare_entry(uuid), self._geometry)
        self._roster.members.append(member)
        self._roster.attach(member, queue, self._intent.flags)
        await (self._superblocks.commit() if slot is None else self.assign(member, slot))
        if member not in self._roster.members:
            raise ArrayError(f"{member.path} was removed meanwhile, and was not added.")
        self.on_changed.emit()
        return member

    async def describe_new(self, member: Member) -> str:
        with suppress(Halted):  # It was added all the same.
            await self.take_a_spare()
        if member.slot is not None:
            return f"{member} was added, and is being rebuilt."
        absent = any(not members for members in self._roster.writers)
        hint = " A missing member still has time to return; `replace` it to rebuild now." if absent else ""
        return self._announce(f"{member.path} was added as a spare.{hint}")

    def slot_to_replace(self, old: Member) -> int:
        """Raises ArrayError if it cannot be replaced now."""
        if old not in self._roster.members:
            raise ArrayError(f"{old} has left the array meanwhile, so there is nothing to replace.")
        if old.slot is None:
            raise ArrayError(f"{old} holds no data. Use `add` and `remove` to change spares.")
        if any(not member.is_current for member in self._roster.writers[old.slot]):
            raise ArrayError(
                f"Slot {old.slot} is already being rebuilt. Wait for that, or `fail` its new member."
            )
        return old.slot

    async def assign(self, spare: Member, slot: int) -> None:
        assert spare.queue
        spare.slot, spare.standing, spare.valid_bytes, spare.next_copy = slot, Standing.BEHIND, 0, None
        self._roster.attach(spare, spare.queue, self._intent.flags)
        self._announce(f"{spare} is being rebuilt.")
        await self._superblocks.commit()

    def vacancy(self) -> tuple[Member, int] | None:
        """A spare, and a slot that should have it now."""
        roster = self._roster
        if self._settings.current.read_only:
            return None
        if not (spares := [member for member in roster.in_slot(None) if member.queue is not None]):
            return None
        overdue = self._loop.now - self._settings.current.spare_delay_seconds
        for slot, members in enumerate(roster.writers):
            if not members and all(
                m.standing is Standing.FAILED or m.left_at <= overdue for m in roster.in_slot(slot)
            ):
                return spares[0], slot
        return None

    async def take_a_spare(self) -> bool:
        await self._superblocks.agreed()  # Not for a member that went in a wider outage.
        if vacancy := self.vacancy():
            await self.assign(*vacancy)
        return vacancy is not None

    async def check_spares(self) -> None:
        """Nothing else touches them until the day they are needed."""
        spares = [(member, member.queue) for member in self._roster.in_slot(None) if member.queue]
        await together(self._loop, [self._check_spare(member, queue) for member, queue in spares])

    async def _check_spare(self, spare: Member, queue: MemberQueue) -> None:
        """Its superblock, and samples. A few bad sectors do no harm: it is written before it is read."""
        loop, array, errors = self._loop, self._superblocks.latest.array, 0
        step = self._geometry.member_bytes // _SPARE_SAMPLES // SECTOR_BYTES * SECTOR_BYTES
        for offset in range(0, step * _SPARE_SAMPLES, step):
            buffers = [self._pool.take(SECTOR_BYTES)]
            errors += await perform(loop, queue, Kind.READ, offset, buffers, Priority.BACKGROUND) != 0
        found = None
        with suppress(ArrayError):
            found = await identify(
                loop, self._pool, queue, array, self._settings.current.member_timeout_seconds
            )
        if spare.queue is queue and spare.slot is None and self._lifecycle.running:
            spare.read_errors += errors
            if 2 * errors > _SPARE_SAMPLES:
                self._roster.drop(spare, "fails its reads")
            elif found is None or found.is_from_backup or found.superblock.member != spare.uuid:
                self._roster.drop(spare, "no longer holds its superblock")

    async def dismiss(self, members: list[Member], erase: bool) -> None:
        members = [member for member in members if member in self._roster.members]  # Commands can race.
        answering = [member.drive for member in members if member.queue or member.aside]
        for member in members:
            self._roster.detach(member)
            self._roster.members.remove(member)
            self._superblocks.former.append((member.uuid, member.seen_epoch))
        self._roster.changed()
        self._superblocks.demand()
        await self._superblocks.agreed()
        for member in members:
            if member.drive:
                if erase and member.drive in answering:
                    await self._erase(member.drive)
                self.on_released.emit(member.drive)
        if members:
            self.on_changed.emit()

    async def _erase(self, queue: MemberQueue) -> None:
        """So that a replaced drive is never taken for a member. It is worth no long wait."""
        loop = self._loop
        deadline = loop.now + _ERASE_SECONDS
        while not queue.reopen() and loop.now < deadline:
            await sleep(loop, _ERASE_SECONDS / 100)
        far = backup_offset(queue.device.size_bytes)
        offsets = [*SUPERBLOCK_OFFSETS, *[far] * (far >= self._geometry.member_bytes)]
        await self._overwrite(queue, [(offset, bytes(SECTOR_BYTES)) for offset in offsets], _ERASE_SECONDS)

    async def _overwrite(self, queue: MemberQueue, writes: list[tuple[int, bytes]], patience: float) -> int:
        loop, pool = self._loop, self._pool
        timer = loop.call_later(patience, queue.shut)
        worst = 0
        for offset, raw in writes:
            error = await perform(
                loop, queue, Kind.DURABLE_WRITE, offset, [aligned_copy(pool, raw)], Priority.URGENT
            )
            if offset not in SUPERBLOCK_OFFSETS and error in OUT_OF_SPACE:  # It can do without a backup.
                break
            worst = max(worst, error)
        timer.cancel()
        return worst

    def _spare_entry(self, uuid: UUID) -> MemberEntry:
        if not (free := set(range(MAX_MEMBERS)) - {member.number for member in self._roster.members}):
            raise ArrayError(f"The array already lists {MAX_MEMBERS} drives. Remove a spare or a failed one.")
        return spare_entry(uuid, min(free))

    def _check_size(self, queue: MemberQueue) -> None:
        device, needed = queue.device, self._geometry.member_bytes
        if device.size_bytes < needed:
            raise ArrayError(f"{device.path} has {device.size_bytes} bytes, and a member needs {needed}.")

    def _announce(self, message: str) -> str:
        self._report("info", message)
        return message
