"""Holding new work back until what is under way has ended."""

from toleraid.drives import Callback, Loop

from .tasks import Signal


class Gate:
    def __init__(self, loop: Loop) -> None:
        self.is_closed = False
        self._loop = loop
        self._inside = 0
        self._held: list[Callback] = []
        self._changed = Signal(loop)

    def hold(self, resume: Callback) -> None:
        """While it is closed. They are resumed in order."""
        self._held.append(resume)

    async def opened(self) -> None:
        await self._changed.until(lambda: not self.is_closed)

    def enter(self) -> None:
        """While it is open. Pair with `leave`."""
        self._inside += 1

    def leave(self) -> None:
        self._inside -= 1
        if self.is_closed:
            self._changed.notify()

    async def close(self) -> None:
        await self.opened()
        self.is_closed = True
        await self._changed.until(lambda: not self._inside)

    def open(self) -> None:
        self.is_closed, held, self._held = False, self._held, []
        self._changed.notify()
        for resume in held:
            self._loop.call_soon(resume)
