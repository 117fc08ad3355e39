"""Failing a member that holds an operation for too long."""

from toleraid.drives import Loop

from ..basics.settings import LiveSettings
from ..members.roster import Roster


class Timeouts:
    def __init__(self, loop: Loop, settings: LiveSettings, roster: Roster) -> None:
        self._loop = loop
        self._settings = settings
        self._roster = roster
        self._closed = False

    def close(self) -> None:
        self._closed = True

    def watch(self) -> None:
        if self._closed:
            return
        timeout = self._settings.current.member_timeout_seconds
        for member in self._roster.members:
            queue = member.drive if member.aside else member.queue
            if queue is not None and queue.longest_wait() > timeout:
                self._roster.fail(member, f"did not answer for {timeout:g} s")
        self._loop.call_later(min(1.0, timeout / 4), self.watch)
