"""The event loop: a clock, timers and ready callbacks. Subclasses supply the waiting."""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable
from heapq import heapify, heappop, heappush
from typing import Final

from mypy_extensions import mypyc_attr

from .device import Device, Handle
from .polling import Polling

Callback = Callable[[], object]

_SWEEP_EVERY_TIMERS: Final = 4096
_PAUSE_SECONDS: Final = 0.05


class Timer:
    __slots__ = ("callback",)

    def __init__(self, callback: Callback) -> None:
        self.callback: Callback | None = callback

    def cancel(self) -> None:
        self.callback = None


@mypyc_attr(allow_interpreted_subclasses=True)
class Loop(ABC):
    """One turn waits, delivers completions, fires timers, then runs what they made ready."""

    def __init__(self, now: float) -> None:
        self.now = now
        """Monotonic seconds, read once per turn, less `paused_seconds`."""
        self.paused_seconds = 0.0
        """For which our own process stood still, if the loop leaves those out."""
        self._spare: deque[Callback] = deque()
        self._ready: deque[Callback] = deque()
        self._before_wait: deque[Callback] = deque()
        self._timers: list[tuple[float, int, Timer]] = []
        self._timers_made = 0

    def call_soon(self, callback: Callback) -> None:
        self._ready.append(callback)

    def before_wait(self, callback: Callback) -> None:
        """Runs once, when nothing else is ready: the moment to send a batch."""
        self._before_wait.append(callback)

    def call_in_a_later_turn(self, callback: Callback) -> None:
        """For long computations. A turn runs just one of these, so clients are heard between any two."""
        self._spare.append(callback)

    def call_later(self, seconds: float, callback: Callback) -> Timer:
        timer = Timer(callback)
        self._timers_made += 1
        heappush(self._timers, (self.now + seconds, self._timers_made, timer))
        if not self._timers_made % _SWEEP_EVERY_TIMERS:
            self._timers[:] = [entry for entry in self._timers if entry[2].callback]
            heapify(self._timers)
        return timer

    def run_once(self) -> None:
        timers = self._timers
        while timers and not timers[0][2].callback:
            heappop(timers)
        # Completions come before timers, so that our own lateness is not blamed on a drive.
        has_spare = bool(self._spare)
        if self._ready or self._before_wait or has_spare:
            self._wait(self.now)
        else:
            self._wait(timers[0][0] if timers else None)
        while timers and timers[0][0] <= self.now:
            timer = heappop(timers)[2]
            if callback := timer.callback:
                timer.callback = None
                callback()
        self._run_ready()
        if has_spare:
            self._spare.popleft()()
            self._run_ready()

    def _run_ready(self) -> None:
        ready, before_wait = self._ready, self._before_wait
        while ready or before_wait:
            (ready or before_wait).popleft()()

    def run_until(self, finished: Callable[[], object]) -> None:
        while not finished():
            self.run_once()

    @abstractmethod
    def _wait(self, until: float | None) -> None:
        """Blocks until something completes or `until` passes, sets `now`, and delivers completions."""


class VirtualLoop(Loop):
    """Time jumps to the next timer, so hours pass in moments and every run repeats exactly."""

    def __init__(self) -> None:
        super().__init__(0.0)

    def _wait(self, until: float | None) -> None:
        if until is None:
            raise RuntimeError("waiting in virtual time with no timer set")
        self.now = max(self.now, until)


@mypyc_attr(allow_interpreted_subclasses=True)
class SystemLoop(Loop):
    """A loop in real time, over real descriptors."""

    name: str

    def __init__(self, now: float) -> None:
        super().__init__(now)
        self.polling = Polling()
        """Of the loops, only the ring heeds it."""
        self.leaves_out_pauses = False
        """Then no drive or client seems late because we were stopped, or our machine was frozen."""

    def _set_now(self, began: float, until: float, woke: float) -> None:
        """By the system's clock: when a wait began, when it should have ended at the latest, and did."""
        if self.leaves_out_pauses:
            worked, overslept = began - self.paused_seconds - self.now, woke - max(began, until)
            self.paused_seconds += max(0.0, worked - _PAUSE_SECONDS) + max(0.0, overslept - _PAUSE_SECONDS)
        self.now = max(self.now, woke - self.paused_seconds)

    @abstractmethod
    def when_readable(self, fd: int, callback: Callback) -> None:
        """Calls back once, also on hang-up or error. One watch per descriptor and direction."""

    @abstractmethod
    def when_writable(self, fd: int, callback: Callback) -> None:
        """Like `when_readable`."""

    @abstractmethod
    def forget(self, fd: int) -> None:
        """Drops the watches on a descriptor. Call it before closing one."""

    @abstractmethod
    def device(self, handle: Handle) -> Device:
        """Does I/O on an open drive through this loop."""

    @abstractmethod
    def close(self) -> None: ...
