"""Who is in the array now, and what becomes of it when a member is lost."""

import errno
from collections.abc import Iterable
from typing import Final
from uuid import UUID

from toleraid.drives import Fault, Loop, MemberQueue
from toleraid.ondisk import Geometry, MemberEntry, Standing

from ..basics.events import Event
from ..basics.reports import Report
from ..basics.tasks import Halted, Signal
from .extents import Extent, Placed
from .member import Aside, Member

_REASONS_ASIDE: Final = {
    "slow": "is too slow",
    "full": "has no space left",
    "reset": "failed a request and then answered it, so it may have lost the writes in its cache",
}


class Roster:
    def __init__(
        self,
        loop: Loop,
        geometry: Geometry,
        report: Report,
        members: list[Member],
        removed: Iterable[MemberEntry] = (),
    ) -> None:
        self.members = members
        self.removed = list(removed)
        """Former members that could still rescue the array, until their slot has a current one again."""
        self.halted = 0
        """The errno that every write gets, once the array can no longer keep its promises."""
        self.halt_reason = ""
        self.version = self.stale_version = 0
        self.serving: list[Member] = []
        """Attached, and in a slot."""
        self.writers: list[list[Member]] = []
        """For each slot, its attached members, the current one first."""
        self.whole: list[Member | None] = []
        """For each slot, a member that holds every row."""
        self.redundancy = 0
        self.resync_pending = False
        """Some parity can stand in for a member only if another confirms it."""

        self.news = Signal(loop)
        """Wakes whoever waits for the array to change in any way."""
        self.on_attached: Event[[Member]] = Event()
        self.on_detached: Event[[Member]] = Event()
        self.on_set_aside: Event[[Member]] = Event()
        self.on_changed: Event[[]] = Event()
        self.on_member_lost: Event[[]] = Event()
        """One is no longer current. No write may proceed until the others have recorded that."""
        self.on_halted: Event[[]] = Event()
        self._loop = loop
        self._geometry = geometry
        self._report = report

    def source(self, slot: int, start: int, end: int) -> Member | None:
        """A member that holds these rows of this slot."""
        return self.whole[slot] or next((m for m in self.writers[slot] if m.holds(start, end)), None)

    def place(self, extents: Iterable[Extent]) -> list[Placed]:
        return [(member, extent) for extent in extents for member in self.writers[extent.slot]]

    def find(self, uuid: UUID) -> Member | None:
        return next((member for member in self.members if member.uuid == uuid), None)

    def in_slot(self, slot: int | None) -> list[Member]:
        return [member for member in self.members if member.slot == slot]

    @property
    def is_complete(self) -> bool:
        """Each slot has a current member, and no other."""
        is_any_behind = any(member.slot is not None and not member.is_current for member in self.members)
        return self.redundancy == self._geometry.parity and not is_any_behind

    @property
    def all_punch_holes(self) -> bool:
        return all(member.punches_holes for member in self.serving)

    def is_indispensable(self, member: Member) -> bool:
        return member.is_current and self.parities_without(member) < 0

    def parities_without(self, member: Member) -> int:
        """How many more members the least protected row could lose, if this current one were gone."""
        least, geometry = self.redundancy - 1, self._geometry
        others = [[m for m in slot if m is not member] for slot in self.writers]
        partial = [slot for slot in others if slot and (slot[0].stale or not slot[0].is_current)]
        spare = sum(map(bool, others)) - len(partial) - geometry.data
        for other in [m for slot in others for m in slot]:
            for rows in other.stale:
                if least <= spare:  # The whole slots alone leave that many, so thousands need no look.
                    return least
                start, end = geometry.whole_groups(*rows)
                least = min(least, spare + sum([any(m.holds(start, end) for m in slot) for slot in partial]))
        return least

    def shards_besides(self, member: Member, start: int, end: int) -> int:
        start, end = self._geometry.whole_groups(start, end)
        return sum(any(m is not member and m.holds(start, end) for m in slot) for slot in self.writers)

    def check(self) -> None:
        if self.halted:
            raise Halted

    def attach(self, member: Member, queue: MemberQueue, written: bytearray) -> None:
        """`written` is the write-intent bitmap."""
        member.queue = member.drive = queue
        member.path, member.reason, member.aside, member.pardonable = queue.device.path, None, None, False
        member.is_failed_spare, member.backed_up = False, None
        queue.device.rely_on(self._geometry.member_bytes)
        if member.standing is Standing.BEHIND:
            # Writes set their intent bit before they choose their members, so none is overlooked.
            member.missing = member.missed(written)
        self.on_attached.emit(member)
        self.changed()

    def detach(self, member: Member) -> None:
        """Fails its I/O, also what it still holds. The caller decides its standing."""
        member.aside = None
        if member.queue is not None:
            member.queue.shut()
            member.queue = member.missing = None
            member.left_at = self._loop.now
            self.on_detached.emit(member)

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
        elif member.is_current and self.parities_without(member) < self.resync_pending:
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
        member.is_failed_spare = member.slot is None and standing is Standing.FAILED
        self.changed()
        if self.redundancy < 0:
            lost = "; ".join(f"{m} {m.reason}" for m in self.members if m.reason and m.slot is not None)
            self.halt(errno.EIO, f"Too many members are gone: {lost}.")
        else:
            failed = ", and is failed" if standing is Standing.FAILED else ""
            left = f"{self.redundancy} more can be lost"
            self._report("error", f"{member} {reason}{failed}. Data is safe; {left}.")
            self.on_member_lost.emit()

    def put_behind(self, member: Member, written: bytearray) -> None:
        """It stays attached, and is given the regions in the bitmap again."""
        member.standing, member.missing = Standing.BEHIND, member.missed(written)
        self.changed()
        self.on_member_lost.emit()

    def set_aside(self, member: Member, cause: Aside) -> None:
        """Goes on without it for now. It is expected back."""
        self.detach(member)
        member.standing, member.aside = Standing.BEHIND, cause
        member.reason = _REASONS_ASIDE[cause]
        self.changed()
        self.on_member_lost.emit()
        self.on_set_aside.emit(member)

    def halt(self, error: int, reason: str) -> None:
        """Stops all change, which leaves the members as a crash would. A new run recovers from there."""
        if not self.halted:
            self.halted, self.halt_reason = error, reason
            self.on_halted.emit()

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
        self.writers = [[m for m in ranked if m.slot == slot] for slot in range(self._geometry.slots)]
        self.redundancy = sum(m.is_current for m in self.serving) - self._geometry.data
        filled = [member.slot for member in self.members if member.is_current]
        self.removed = [entry for entry in self.removed if entry.slot not in filled]
        self.on_changed.emit()
        self.stale_changed()

    def stale_changed(self) -> None:
        self.stale_version += 1
        self.whole = [next((m for m in slot if m.is_current and not m.stale), None) for slot in self.writers]
        self.news.notify()
