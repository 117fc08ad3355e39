"""Staged writes on their way out: draining them, keeping what cannot be placed, and raising the floor.

A kept write would hold the floor down for ever. So when that is in the way, it is *carried forward*: copied
again, under a new sequence number.
"""

import os
from typing import Final

from toleraid.drives import Loop, Pool
from toleraid.ondisk import SECTOR_BYTES

from ..basics.reports import Report, StageStatus
from ..basics.settings import LiveSettings
from ..basics.tasks import Future, Signal, spawn, together
from ..members.member import Member
from ..members.roster import Roster
from ..records.copies import Copies
from ..records.journal import KINDS
from ..records.stage_order import StageOrder
from ..records.stage_reader import FoundStage
from .copier import Copier
from .payload import Payload
from .pending import Entry, Pending, newest_bytes
from .placing import Placer
from .replayable import Replayable

_WORTH_FREEING: Final = 0.25
"""The fullness from which the floor is recorded at once. Otherwise the next copy or checkpoint does that."""


class Backlog:
    def __init__(
        self,
        loop: Loop,
        pool: Pool,
        settings: LiveSettings,
        report: Report,
        roster: Roster,
        order: StageOrder,
        copies: Copies,
        pending: Pending,
        replayable: Replayable,
        copier: Copier,
        placer: Placer,
    ) -> None:
        self.progress = Signal(loop)
        self._loop = loop
        self._pool = pool
        self._settings = settings
        self._report = report
        self._roster = roster
        self._order = order
        self._copies = copies
        self._pending = pending
        self._replayable = replayable
        self._copier = copier
        self._placer = placer
        self._adopted: list[tuple[Entry, list[Member]]] = []
        self._short: list[Entry] = []
        """Adopted copies that too few members hold, and no more would take."""
        self._kept: dict[Entry, tuple[int, int]] = {}
        """The error of each, and the count of refusals at its last."""
        self._refusals = 0
        self._carrying: Future[int] = Future(loop)
        self._carrying.set(0)
        self._carry_before = 0
        self._last_needless = 0
        """The sequence number of the newest copy whose write is in place."""

    def needs_dirty_flag(self, stopping: bool) -> bool:
        """While clients may come it stays set, so that no first write waits for every member to record it."""
        settings = self._settings.current
        ready = settings.stage and self._copies.capacity_bytes > 0 and not settings.read_only
        return bool(self._pending.stripes) or (ready and not stopping)

    def status(self) -> StageStatus:
        staged, now = self._pending.staged, self._loop.now
        return StageStatus(
            self._copier.is_open,
            self._copies.capacity_bytes,
            self._replayable.used_bytes,
            len(staged),
            sum([entry.end - entry.start for entry in staged]),
            now - min([now, *[entry.arrived_at for entry in staged]]),
            sum([entry.end - entry.start for entry in self._kept]),
        )

    def finish(self, entry: Entry) -> None:
        """It is pending no more."""
        self._pending.remove(entry)
        self._order.finish(entry.sequence)
        if entry in self._kept:
            del self._kept[entry]
            if not self._kept:
                self._report("info", "The stage keeps no refused write any more.")
        self._on_floor_raised()
        if entry.is_replayable:
            self._last_needless = max(self._last_needless, entry.sequence)
            self._free_needless_copies()

    def stage(self, entry: Entry) -> None:
        """It has been acknowledged from its copies, which makes needless those that it covers."""
        stripe = self._pending.stripe_of(entry)
        self._pending.staged[entry] = None
        for older in stripe.entries[: stripe.entries.index(entry)]:
            if entry.start <= older.start and older.end <= entry.end and older.done:
                self.finish(older)
        self._placer.place_soon(stripe)

    def on_halted(self) -> None:
        self._pending.abandon()
        self._kept.clear()
        self.progress.notify()

    def keep(self, entry: Entry, error: int) -> None:
        if entry in self._short:  # Those beneath it would count on it.
            self._short.remove(entry)
            self._need_force(error)
            if self._roster.halted:
                return
        if not self._kept:
            self._report(
                "error",
                f"An acknowledged write at byte {entry.start} cannot be put in place ({os.strerror(error)}). "
                "It is safe in the stage, where reads find it, and is tried again.",
            )
        self._refusals += 1
        self._kept[entry] = error, self._refusals
        self.progress.notify()
        self._free_needless_copies()

    async def drain(self) -> None:
        """Until every write acknowledged so far is in place, or has been refused once more."""
        if self._settings.current.read_only:
            return
        begun, refusals = self._order.next, self._refusals
        self._placer.retry_refused()
        self._placer.hurry()
        while not self._roster.halted and any(
            entry.sequence < begun and self._kept.get(entry, (0, 0))[1] <= refusals
            for entry in self._pending.staged
        ):
            await self.progress.wait()

    async def raise_floor(self, sequence: int) -> int:
        """Past this number. Gives 0, or the errno of a write that can be neither placed nor carried."""
        self._placer.hurry()
        while self._order.floor <= sequence:
            self._roster.check()
            if not any(entry.sequence <= sequence for entry in self._kept):
                await self.progress.wait()
            elif error := await self._carry(sequence + 1):
                return error
        return 0

    async def make_void(self, sequence: int) -> int:
        """Likewise, and then until no start can find a copy with that number."""
        if error := await self.raise_floor(sequence):
            return error
        self._copies.publish()
        while self._order.recorded <= sequence:
            self._roster.check()
            await self.progress.wait()
        return 0

    def adopt(self, found: FoundStage) -> None:
        """The copies stay where they are. Nothing may be written until a commit has recorded their floor."""
        for member, batches in found.batches.items():
            self._copies.adopt(member, batches)
        records = sorted(found.copies)
        # A rescue may yet read the copies of a member that is away now.
        saw_all = self._roster.is_complete and not self._roster.removed and not found.unreadable
        self._order.resume([record.sequence for record in records], saw_all)
        for record in records:
            copy = found.copies[record]
            payload = Payload(self._pool, KINDS[record.content])
            if copy.sectors is not None:
                payload.add(copy.sectors[record.offset % SECTOR_BYTES :][: record.length])
            entry = Entry(self._loop, record.sequence, record.offset, record.offset + record.length, payload)
            entry.set(0)
            self._pending.add(entry)
            self._pending.staged[entry] = None
            self._replayable.add(entry)
            self._adopted.append((entry, copy.holders))

    async def resume(self) -> None:
        """A copy that the crash cut short goes to more members, so that what is read next cannot be lost."""
        adopted, self._adopted = self._adopted, []
        if self._settings.current.read_only:
            return
        await together(self._loop, [self._complete(entry, holders) for entry, holders in adopted])
        self._roster.check()
        for stripe in self._pending.stripes.values():
            self._placer.place_soon(stripe)
        if self._short:  # Those are put in place instead, and whatever lies beneath them is made void.
            if error := await self.make_void(max([entry.sequence for entry in self._short])):
                self._need_force(error)
            while any(entry.is_pending for entry in self._short):
                await self.progress.wait()
            self._short.clear()

    def _need_force(self, error: int) -> None:
        if not self._settings.current.force:
            self._roster.halt(
                error,
                f"A write that the crash cut short can be neither copied nor placed ({os.strerror(error)}). "
                "Nothing is lost. Free some space, serve with --read-only, or take the risk with --force.",
            )

    async def _complete(self, entry: Entry, holders: list[Member]) -> None:
        needed, current = self._roster.redundancy + 1, [member for member in holders if member.is_current]
        if len(current) < needed and not await self._copier.copy_urgently(entry, needed, current):
            self._short.append(entry)

    def _free_needless_copies(self) -> None:
        if self._kept and self._copier.fullness >= _WORTH_FREEING:
            self._carry(self._last_needless)

    def _carry(self, before: int) -> Future[int]:
        """Gives 0, or the errno of a kept write that could not be carried."""
        self._carry_before = max(self._carry_before, before)
        if self._carrying.done:
            self._carrying = Future(self._loop)
            self._loop.call_soon(lambda: spawn(self._carry_all()))
        return self._carrying

    async def _carry_all(self) -> None:
        error = 0
        while self._kept and not error:
            entry = min(self._kept, key=_sequence_of)
            if entry.sequence >= self._carry_before:
                break
            if not self._is_quiet_around(entry):
                await self.progress.wait()
            elif not await self._carry_one(entry) and entry in self._kept:
                error = self._kept[entry][0]
        self._carrying.set(error)

    def _is_quiet_around(self, entry: Entry) -> bool:
        """A write that may yet fail, or be lost, could neither be overtaken nor be relied on."""
        stripe = self._pending.stripe_of(entry)
        settled = all(other.done and other not in self._short for other in stripe.entries)
        return settled and not self._placer.is_barred(stripe)

    async def _carry_one(self, entry: Entry) -> bool:
        """Only the bytes that no later write covers. With few members left, fewer copies are as safe."""
        needed = max(self._roster.redundancy + 1, min(self._copies.quorum, self._copies.takers))
        if not self._copier.may_carry(entry, needed):
            return False
        sequence, entries = self._order.begin(), self._pending.stripe_of(entry).entries
        parts = [
            Entry(self._loop, sequence, start, end, entry.payload.part(start - entry.start, end - start))
            for start, end, newest in newest_bytes(entries, entry.start, entry.end)
            if newest is entry
        ]
        copies = [self._copier.copy_urgently(part, needed, []) for part in parts]
        held = False not in await together(self._loop, copies)
        if held and entry.is_pending:
            sequence, entry.sequence = entry.sequence, sequence
        self._order.finish(sequence)
        self._on_floor_raised()
        return held

    def _on_floor_raised(self) -> None:
        self.progress.notify()
        if self._copier.fullness >= _WORTH_FREEING and self._replayable.has_any_before(self._order.floor):
            self._copies.publish()


def _sequence_of(entry: Entry) -> int:
    return entry.sequence
