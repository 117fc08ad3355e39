"""Failing a member that holds an operation for too long, and giving it a second chance.

One timeout may be no more than a reset that the kernel has seen through. A second within a day is a habit.
"""

from math import inf

from toleraid.drives import Kind, Loop, MemberQueue, recovery_seconds

from ..basics.settings import LiveSettings
from ..members.member import Member
from ..members.roster import Roster

_FORGIVEN_SECONDS = 24 * 3600.0
_ASK_EVERY_SECONDS = 10.0
_MOST_ASKINGS = 30
_DISCARD_SECONDS = 30.0
"""More for a discard: we chose to send it, so its time is not the drive's fault."""


class Timeouts:
    def __init__(self, loop: Loop, settings: LiveSettings, roster: Roster) -> None:
        self._loop = loop
        self._settings = settings
        self._roster = roster
        self._closed = False
        self._timed_out_at: dict[Member, float] = {}
        self._awaited: dict[Member, tuple[float, int]] = {}
        """When each may be asked next, and how often it has been."""

    def close(self) -> None:
        self._closed = True

    def watch(self) -> None:
        if self._closed:
            return
        for member in self._roster.members:
            queue = member.drive if member.aside else member.queue
            if queue is not None and queue.longest_wait() > (seconds := self._allowed_seconds(queue)):
                self._fail(member, seconds)
        self._loop.call_later(min(1.0, self._settings.current.member_timeout_seconds / 4), self.watch)

    def is_awaited(self, member: Member) -> bool:
        """Whether it is still out for its first timeout, and for nothing else."""
        is_out = member.queue is None and member.pardonable and member in self._roster.members
        return is_out and member.left_at <= self._timed_out_at.get(member, -inf) and member in self._awaited

    def worth_asking(self) -> list[tuple[Member, MemberQueue]]:
        """Those that hold no operation any more, with their drives reopened."""
        ready, now = [], self._loop.now
        for member, (due, askings) in list(self._awaited.items()):
            if not self.is_awaited(member) or askings == _MOST_ASKINGS:
                del self._awaited[member]
            elif now >= due and member.drive and member.drive.reopen():
                self._awaited[member] = now + _ASK_EVERY_SECONDS, askings + 1
                ready.append((member, member.drive))
        return ready

    def _allowed_seconds(self, queue: MemberQueue) -> float:
        settings, kind = self._settings.current, queue.oldest_kind()
        seconds = settings.member_timeout_seconds + (_DISCARD_SECONDS if kind is Kind.DISCARD else 0)
        if kind is None or not settings.outwait_kernel:
            return seconds
        return max(seconds, recovery_seconds(queue.device.kernel_timeout_seconds, kind))

    def _fail(self, member: Member, seconds: float) -> None:
        now = self._loop.now
        again = now < self._timed_out_at.get(member, -inf) + _FORGIVEN_SECONDS
        listed = self._roster.members
        self._timed_out_at = {m: at for m, at in self._timed_out_at.items() if m in listed} | {member: now}
        self._awaited.pop(member, None)
        if not again:
            self._awaited[member] = now, 0
        self._roster.fail(
            member, f"did not answer for {seconds:g} s" + ", for the second time in a day" * again
        )
