"""Whether a run goes on, for the tasks that last as long as it does."""

from collections.abc import Coroutine
from functools import partial
from typing import Any

from toleraid.drives import Loop

from ..basics.tasks import Future, spawn
from ..members.roster import Roster


class Lifecycle:
    def __init__(self, loop: Loop, roster: Roster) -> None:
        self.stopping = False
        self.tasks = 0
        """Those that a stop must wait for."""
        self._loop = loop
        self._roster = roster
        self._resting: dict[Future[None], None] = {}

    @property
    def running(self) -> bool:
        return not self.stopping and not self._roster.halted

    def stop(self) -> None:
        self.stopping = True
        self.wake_all()

    def keep(self, task: Coroutine[Any, Any, None]) -> None:
        async def counted() -> None:
            try:
                await task
            finally:
                self.tasks -= 1
                self._roster.news.notify()

        self.tasks += 1
        spawn(counted())

    async def rest(self, seconds: float) -> bool:
        """Sleeps, but no longer than the array runs. Returns whether it still does."""
        if self.running:
            woken: Future[None] = Future(self._loop)
            self._resting[woken] = None
            timer = self._loop.call_later(seconds, partial(self._wake, woken))
            await woken
            timer.cancel()
        return self.running

    def wake_all(self) -> None:
        for woken in list(self._resting):
            self._wake(woken)
        self._roster.news.notify()

    def _wake(self, woken: Future[None]) -> None:
        if not woken.done:
            del self._resting[woken]
            woken.set(None)
