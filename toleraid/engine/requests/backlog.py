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
from ..basics.tasks import Future, Rounds, Signal, together
from ..members.member import Member
from ..members.roster import Roster
from ..records.copies import Copies
from ..records.journal import KINDS
from ..records.stage_order import StageOrder
from ..records.stage_reader import FoundCopy, FoundStage
from .copier import Copier
from .payload import Payload
from .pending import Entry, Pending, newest_bytes
from .placing import Placer
from .replayable import Replayable, cost_of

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
        self._adopted: list[tuple[Entry, FoundCopy]] = []
        self._kept: dict[Entry, tuple[int, int]] = {}
        """The error of each, and the count of refusals at its last."""
        self._refusals = 0
        self._carrying = Rounds(loop, self._carry_forward)
        self._carry_before = self._carry_error = 0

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
        if self._kept and entry.is_replayable and self._copier.fullness >= _WORTH_FREEING:
            self._carry(entry.sequence)

    def on_halted(self) -> None:
        self._pending.abandon()
        self._kept.clear()
        self.progress.notify()

    def keep(self, entry: Entry, error: int) -> None:
        if not self._kept:
            self._report(
                "error",
                f"An acknowledged write at byte {entry.start} cannot be put in place ({os.strerror(error)}). "
                "It is safe in the stage, where reads find it, and is tried again.",
            )
        self._refusals += 1
        self._kept[entry] = error, self._refusals
        self.progress.notify()

    async def drain(self) -> None:
        """Until every write acknowledged so far is in place, or has been refused once more."""
        if self._settings.current.read_only:
            return
        begun, refusals = self._order.next, self._refusals
        self._placer.retry_refused()
        self._placer.end_rests()
        while not self._roster.halted and any(
            entry.sequence < begun and self._kept.get(entry, (0, 0))[1] <= refusals
            for entry in self._pending.staged
        ):
            await self.progress.wait()

    async def raise_floor(self, sequence: int) -> int:
        """Past this number. Gives 0, or the errno of a write that can be neither placed nor carried."""
        self._placer.end_rests()
        while self._order.floor <= sequence:
            self._roster.check()
            if any(entry.sequence <= sequence for entry in self._kept):
                await self._carry(sequence + 1)
                if self._carry_error:
                    return self._carry_error
            else:
                await self.progress.wait()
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
        self._order.resume([record.sequence for record in records])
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
            self._adopted.append((entry, copy))

    async def resume(self) -> None:
        """A copy that the crash cut short goes to more members, so that what is read next cannot be lost."""
        adopted, self._adopted = self._adopted, []
        if self._settings.current.read_only:
            return
        for stripe in self._pending.stripes.values():
            self._placer.place_soon(stripe)
        await together(self._loop, [self._complete(entry, copy) for entry, copy in adopted])

    async def _complete(self, entry: Entry, copy: FoundCopy) -> None:
        holders = [member for member in copy.holders if member.is_current]
        needed = self._roster.redundancy + 1
        if len(holders) < needed and not await self._copy(entry, needed, holders):
            await self.make_void(entry.sequence)

    def _carry(self, before: int) -> Future[None]:
        self._carry_before = max(self._carry_before, before)
        return self._carrying.request()

    async def _carry_forward(self) -> None:
        self._carry_error = 0
        for entry in sorted([e for e in self._kept if e.sequence < self._carry_before], key=_sequence_of):
            # A write that may yet fail could neither be overtaken nor be relied on.
            while entry.is_pending and not self._is_quiet_around(entry):
                self._roster.check()
                await self.progress.wait()
            if entry.is_pending and not await self._carry_one(entry):
                self._carry_error = self._kept.get(entry, (0, 0))[0]
                return

    def _is_quiet_around(self, entry: Entry) -> bool:
        stripe = self._pending.stripe_of(entry)
        return all(other.done for other in stripe.entries) and not self._placer.is_barred(stripe)

    async def _carry_one(self, entry: Entry) -> bool:
        """Only the bytes that no later write covers."""
        # This may overfill the stage, since it is what empties it. The rings refuse what they cannot take.
        if self._replayable.used_bytes + cost_of(entry) > 2 * self._copies.capacity_bytes:
            return False
        sequence = self._order.begin()
        parts = [
            Entry(self._loop, sequence, start, end, entry.payload.part(start - entry.start, end - start))
            for start, end, newest in newest_bytes(
                self._pending.stripe_of(entry).entries, entry.start, entry.end
            )
            if newest is entry
        ]
        copies = [self._copy(part, self._copies.quorum, []) for part in parts]
        held = False not in await together(self._loop, copies)
        if held and entry.is_pending:
            sequence, entry.sequence = entry.sequence, sequence
        self._order.finish(sequence)
        self._on_floor_raised()
        return held

    def _copy(self, entry: Entry, needed: int, holders: list[Member]) -> Future[bool]:
        outcome = _Outcome(self._loop)
        self._copier.copy(entry, outcome.on_copied, needed, holders)
        return outcome

    def _on_floor_raised(self) -> None:
        self.progress.notify()
        if self._replayable.has_any_before(self._order.floor) and self._copier.fullness >= _WORTH_FREEING:
            self._copies.publish()


class _Outcome(Future[bool]):
    def on_copied(self, _entry: Entry, held: bool) -> None:
        self.set(held)


def _sequence_of(entry: Entry) -> int:
    return entry.sequence
