"""Rewriting what a member could not read. The drive then remaps the sector."""

from __future__ import annotations

from typing import TYPE_CHECKING

from toleraid.coding import equal
from toleraid.drives import Kind, Priority
from toleraid.ondisk import SECTOR_BYTES

from .crosscheck import true_contents
from .member import Member
from .tasks import spawn
from .transfers import Extent

if TYPE_CHECKING:
    from .array import Array

_MOST_WAITING = 1024
"""For one member. An error beyond that is only counted; the next read or scrub finds it again."""
_ATTEMPTS = 3
_REPORT_EVERY_SECONDS = 60.0


class Repairs:
    def __init__(self, array: Array) -> None:
        self._array = array
        self._waiting: dict[Member, dict[tuple[int, int], None]] = {}
        self._quiet_until: dict[Member | None, float] = {}

    @property
    def busy(self) -> bool:
        return bool(self._waiting)

    def on_read_error(self, member: Member, start: int, end: int) -> None:
        if member.queue is None:
            return
        member.read_errors += 1
        start, end = self._array.geometry.whole_groups(start, end)
        if member not in self._waiting:
            self._waiting[member] = {(start, end): None}
            spawn(self._work_through(member))
        elif len(self._waiting[member]) < _MOST_WAITING:
            self._waiting[member][start, end] = None

    def on_lost_row(self, row: int) -> None:
        geometry = self._array.geometry
        if not self._array.roster.halted and self._may_report(None):
            self._array.report(
                "error",
                f"A row of the stripe at byte {geometry.stripe_start(row)} has too few readable shards, "
                "or shards that disagree. "
                "Its lost blocks give I/O errors until they are rewritten; other data is safe.",
            )

    async def rewrite(self, member: Member, start: int, data: memoryview) -> bool:
        """Puts back what locked rows should hold, and reads it to be sure. The contents do not change,
        so this needs neither the journal nor the bitmap."""
        array, queue = self._array, member.queue
        if member.slot is None:
            return False
        extent = Extent(member.slot, start, len(data), Kind.WRITE, data)
        for _ in range(_ATTEMPTS):
            array.roster.check()
            if await array.transfers.write_rows([(member, extent)], Priority.BACKGROUND):
                return False
            await array.transfers.flush([member])
            found = await array.transfers.read_rows(member, start, extent.end, Priority.BACKGROUND)
            if found is not None and equal(found, data):
                member.repaired_sectors += len(data) // SECTOR_BYTES
                return True
        if member.queue is queue and not array.roster.is_indispensable(member):
            array.roster.drop(member, "cannot read back what it is given")
        return False

    async def _work_through(self, member: Member) -> None:
        array, waiting = self._array, self._waiting[member]
        try:
            while waiting and await array.transfers.probe(member) and not array.settings.read_only:
                rows = next(iter(waiting))
                if await self._repair(member, *rows) and self._may_report(member):
                    array.report(
                        "warning", f"{member} could not read some sectors; they were rewritten from parity."
                    )
                del waiting[rows]
        finally:
            del self._waiting[member]
            array.changed.notify()

    async def _repair(self, member: Member, start: int, end: int) -> bool:
        array, slot = self._array, member.slot
        array.roster.check()
        if slot is None or member.queue is None or array.stopping:
            return False
        holds = await array.locks.take(start, end, exclusive=False)
        try:
            found = (await true_contents(array, [slot], start, end, Priority.BACKGROUND, repairing=True))[
                slot
            ]
            known = found.unknown.gaps(start, end)
            return True in [
                await self.rewrite(member, first, found.cut(first, last)) for first, last in known
            ]
        finally:
            array.locks.release(*holds)

    def _may_report(self, subject: Member | None) -> bool:
        now = self._array.loop.now
        if now < self._quiet_until.get(subject, now):
            return False
        self._quiet_until[subject] = now + _REPORT_EVERY_SECONDS
        return True
