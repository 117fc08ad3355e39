"""Nearly every read ends before its deadline, so new ones share a timer until the earliest is due."""

from __future__ import annotations

from math import inf
from typing import TYPE_CHECKING

from toleraid.drives import Loop, Timer

if TYPE_CHECKING:
    from .gather import Gather


class Deadlines:
    def __init__(self, loop: Loop) -> None:
        self._loop = loop
        self._gathers: list[Gather] = []
        self._due = inf
        self._timer: Timer | None = None

    def watch(self, gather: Gather, due: float) -> None:
        self._gathers.append(gather)
        if due < self._due:
            if self._timer:
                self._timer.cancel()
            self._due, self._timer = due, self._loop.call_later(due - self._loop.now, self._hand_over)

    def _hand_over(self) -> None:
        gathers, self._gathers, self._due, self._timer = self._gathers, [], inf, None
        for gather in gathers:
            gather.set_timer()
