"""Timing each member's writes and flushes, so that one that keeps them waiting can be told."""

from collections.abc import Callable
from functools import partial
from typing import Any

from toleraid.drives import Kind, Loop, SubRequest
from toleraid.policy import CopyTiming, WriteLateness

from ..basics.settings import LiveSettings
from .member import Member


class WriteTimer:
    def __init__(self, loop: Loop, settings: LiveSettings) -> None:
        self._loop = loop
        self._settings = settings
        self.lateness = WriteLateness(settings.current.lag_threshold, settings.current.lag_after_seconds)
        self.copying = CopyTiming(self.lateness.typical(Kind.DURABLE_WRITE))

    def configure(self) -> None:
        self.lateness.configure(
            self._settings.current.lag_threshold, self._settings.current.lag_after_seconds
        )

    def submit(self, member: Member, write: SubRequest) -> None:
        """Every write and flush of an attached member goes through here, to be timed."""
        queue, done = member.queue, write.done
        assert queue and done
        ahead = queue.outstanding - member.pace.abandoned
        self.lateness.began(member.write_pace, write, write.kind, write.length, ahead, self._loop.now)
        write.done = partial(self._on_ended, member, ahead, done)
        queue.submit(write)

    def _on_ended(
        self, member: Member, ahead: int, done: Callable[[Any, int], None], write: SubRequest, error: int
    ) -> None:
        pace, now = member.write_pace, self._loop.now
        began = pace.pending[write][0]
        is_excused = member.queue is not None and member.queue.met_a_discard(began)
        if error or not member.pace.heard(began, now) or is_excused:
            del pace.pending[write]
        else:
            self.lateness.ended(pace, write, write.kind, write.length, ahead, now)
            if pace.past is not None and not ahead and write.kind is Kind.DURABLE_WRITE:
                self.lateness.learn(pace.past, write.length, now - began)
        done(write, error)
