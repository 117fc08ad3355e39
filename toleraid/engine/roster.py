"""Who is in the array now, and what becomes of it when a member is lost."""

from __future__ import annotations

import errno
from collections.abc import Iterable
from typing import TYPE_CHECKING, Final

from toleraid.drives import Fault, MemberQueue
from toleraid.ondisk import Standing

from .member import Aside, Member
from .tasks import Halted
from .transfers import Extent, Placed

if TYPE_CHECKING:
    from .array import Array

_REASONS_ASIDE: Final = {
    "slow": "is too slow",
    "full": "has no space left",
    "reset": "failed a request and then answered it, so it may have lost the writes in its cache",
}


class Roster:
    def __init__(self, array: Array, members: list[Member]) -> None:
        self.members = members
        self.halted = 0
        """The errno that every write gets, once the array can no longer keep its promises."""
        self.halt_reason = ""
        self.version = 0
        self.serving: list[Member] = []
        """Attached, and in a slot."""
        self.writers: list[list[Member]] = []
        """For each slot, its attached members, the current one first."""
        self.whole: list[Member | None] = []
        """For each slot, a member that holds every row."""
        self.redundancy = 0
        self._array = array

    def source(self, slot: int, start: int, end: int) -> Member | None:
        """A member that holds these rows of this slot."""
        return self.whole[slot] or next((m for m in self.writers[slot] if m.holds(start, end)), None)

    def place(self, extents: Iterable[Extent]) -> list[Placed]:
        return [(member, extent) for extent in extents for member in self.writers[extent.slot]]

    def in_slot(self, slot: int | None) -> list[Member]:
        return [member for member in self.members if member.slot == slot]

    def is_indispensable(self, member: Member) -> bool:
        return member.is_current and self.parities_without(member) < 0

    def parities_without(self, member: Member) -> int:
        """How many more members the least protected row could lose, if this current one were gone."""
        k = self._array.geometry.data
        stale = [rows for other in self.serving if other is not member for rows in other.stale]
        return min([self.redundancy - 1, *(self.shards_besides(member, *rows) - k for rows in stale)])

    def shards_besides(self, member: Member, start: int, end: int) -> int:
        start, end = self._array.geometry.whole_groups(start, end)
        return sum(any(m is not member and m.holds(start, end) for m in slot) for slot in self.writers)

    def check(self) -> None:
        if self.halted:
            raise Halted

    def attach(self, member: Member, queue: MemberQueue) -> None:
        array = self._array
        member.queue = member.drive = queue
        member.path, member.reason, member.aside, member.pardonable = queue.device.path, None, None, False
        if member.standing is Standing.BEHIND:
            # Writes set their intent bit before they choose their members, so none is overlooked.
            member.missing = member.missed(array.intent.flags)
        array.journal.open_log(member)
        self.changed()

    def detach(self, member: Member) -> None:
        """Fails its I/O, also what it still holds. The caller decides its standing."""
        member.aside = None
        if member.queue is not None:
            intent = self._array.intent
            in_step = (
                member.is_current and member.writes_flushed == member.writes_ended and not intent.has_writers
            )
            member.left_in_step = intent.writes_begun if in_step else None
            member.queue.shut()
            member.queue = member.missing = None
            member.left_at = self._array.loop.now
            self._array.journal.close_log(member)

    def drop(self, member: Member, reason: str) -> None:
        """Fails it for an I/O error, unless it is detached: then we abandoned that I/O ourselves."""
        if member.queue is not None:
            self.lose(member, reason)

    def lose(self, member: Member, reason: str) -> None:
        """After an I/O error. What became of its drive decides whether, and how, it may return."""
        fault = member.drive.device.fault if member.drive else None
        if fault is Fault.VANISHED:
            self.fail(member, "has vanished", standing=Standing.BEHIND)
        elif fault is Fault.SHRANK:
            member.valid_bytes = 0
            self.fail(member, "has shrunk")
        elif fault is not Fault.RESET:
            self.fail(member, reason)
        elif member.is_current and self.parities_without(member) < self._array.resync.pending:
            self.halt(errno.EIO, f"{member} {_REASONS_ASIDE['reset']}, and cannot be spared.")
        elif member.slot is not None:
            member.pardonable = True
            self.set_aside(member, "reset")

    def fail(
        self, member: Member, reason: str, *, standing: Standing = Standing.FAILED, by_operator: bool = False
    ) -> None:
        """Goes on without it. No write proceeds until the others have recorded that."""
        self.detach(member)
        member.reason, member.pardonable = reason, not by_operator
        if member.slot is not None:
            member.standing = standing
        self.changed()
        if self.redundancy < 0:
            lost = "; ".join(f"{m} {m.reason}" for m in self.members if m.reason and m.slot is not None)
            self.halt(errno.EIO, f"Too many members are gone: {lost}.")
        else:
            failed = ", and is failed" if standing is Standing.FAILED else ""
            left = f"{self.redundancy} more can be lost"
            self._array.report("error", f"{member} {reason}{failed}. Data is safe; {left}.")
            self._array.superblocks.demand()

    def put_behind(self, member: Member) -> None:
        """It stays attached, and is given the regions in the bitmap again."""
        member.standing, member.missing = Standing.BEHIND, member.missed(self._array.intent.flags)
        self.changed()
        self._array.superblocks.demand()

    def set_aside(self, member: Member, cause: Aside) -> None:
        """Goes on without it for now. `lagging.py` brings it back."""
        self.detach(member)
        member.standing, member.aside = Standing.BEHIND, cause
        member.reason = _REASONS_ASIDE[cause]
        self.changed()
        self._array.superblocks.demand()
        self._array.lagging.await_return(member)

    def halt(self, error: int, reason: str) -> None:
        """Stops all change, which leaves the members as a crash would. `runs.py` recovers from there."""
        if not self.halted:
            self.halted, self.halt_reason = error, reason
            if self._array.superblocks.dirty:
                self._array.on_halted_dirty()
            self._array.superblocks.demand()
            self._array.journal.abandon()
            self._array.wake_all()

    def silence(self) -> None:
        """Halts, and lets go of every member, so that nothing of this run reaches a drive again."""
        self.halt(errno.EIO, "The array is stopped.")
        for member in self.members:
            self.detach(member)
        self.changed()

    def changed(self) -> None:
        """Call after changing any member's slot, standing or attachment."""
        self.version += 1
        self.serving = [m for m in self.members if m.queue is not None and m.slot is not None]
        ranked = sorted(self.serving, key=lambda member: not member.is_current)
        self.writers = [[m for m in ranked if m.slot == slot] for slot in range(self._array.geometry.slots)]
        self.redundancy = sum(m.is_current for m in self.serving) - self._array.geometry.data
        self._array.hedging.paces = [member.pace for member in self.serving]
        self.stale_changed()

    def stale_changed(self) -> None:
        self.whole = [next((m for m in slot if m.is_current and not m.stale), None) for slot in self.writers]
        self._array.changed.notify()
