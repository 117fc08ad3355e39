"""Just enough to run coroutines on our own loop.

asyncio's tasks cost several times more, and cannot run in virtual time. There is no
cancellation: a task ends when the operations it awaits fail.
"""

from collections import deque
from collections.abc import Awaitable, Callable, Coroutine, Generator, Iterable
from contextlib import suppress
from functools import partial
from typing import Any, Final, Generic, TypeVar

from toleraid.drives import Callback, Loop

T = TypeVar("T")

_SYMBOLS_PER_TURN: Final = 64


class Halted(Exception):
    """The array has stopped changing, as if it had crashed. Whatever was under way just ends."""


class Future(Generic[T]):
    """Waiters resume from the loop, never from inside `set`."""

    __slots__ = ("done", "value", "_loop", "_waiters")
    value: T

    def __init__(self, loop: Loop) -> None:
        self.done = False
        self._loop = loop
        self._waiters: list[Callback] = []

    def set(self, value: T) -> None:
        assert not self.done
        self.done, self.value = True, value
        for waiter in self._waiters:
            self._loop.call_soon(waiter)
        self._waiters.clear()

    def __await__(self) -> Generator[list[Callback], None, T]:
        if not self.done:
            yield self._waiters
        return self.value


def spawn(coroutine: Coroutine[Any, Any, object]) -> None:
    """Runs it now, as far as its first wait. Any exception but Halted is a bug, and ends the loop."""
    try:
        waiters = coroutine.send(None)
    except (StopIteration, Halted):
        return
    waiters.append(partial(spawn, coroutine))


def run_to_end(loop: Loop, work: Awaitable[T]) -> T:
    """Turns the loop until the work is done."""
    outcome: list[list[T]] = []
    failure: list[Exception] = []

    async def capture() -> None:
        try:
            outcome.append([await work])
        except Exception as error:
            failure.append(error)

    spawn(capture())
    loop.run_until(lambda: outcome or failure)
    if failure:
        raise failure.pop()
    return outcome[0][0]


def sleep(loop: Loop, seconds: float) -> Future[None]:
    woken: Future[None] = Future(loop)
    loop.call_later(seconds, partial(woken.set, None))
    return woken


async def wait_at_most(loop: Loop, work: Awaitable[None], seconds: float) -> None:
    """The work goes on if time runs out."""
    ended = Signal(loop)
    loop.call_soon(partial(spawn, _notify_after(work, ended)))
    await ended.within(seconds)


async def _notify_after(work: Awaitable[None], ended: "Signal") -> None:
    try:
        await work
    finally:
        ended.notify()


class Pacer:
    """Breaks up a long computation, so that the loop turns and clients are heard."""

    def __init__(self, loop: Loop) -> None:
        self._loop = loop
        self._symbols = 0

    async def after(self, symbols: int) -> None:
        """Work is counted, not timed, so that a simulation repeats exactly."""
        self._symbols += symbols
        if self._symbols >= _SYMBOLS_PER_TURN:
            await self.give_way()

    def give_way(self) -> Future[None]:
        resumed: Future[None] = Future(self._loop)
        self._symbols = 0
        self._loop.call_in_a_later_turn(partial(resumed.set, None))
        return resumed


async def together(loop: Loop, work: Iterable[Awaitable[T]], at_once: int | None = None) -> list[T]:
    """Results in order. After an exception nothing more starts, and it is raised once the rest have ended."""
    crew: _Crew[T] = _Crew(loop)
    for index, item in enumerate(work):
        spawn(crew.run(index, item))
        if crew.running == at_once:
            await crew.down_to(crew.running - 1)
        if crew.failures:
            break
    if crew.running:
        await crew.down_to(0)
    if crew.failures:
        del crew.failures[1:]
        raise crew.failures.pop()
    return [crew.results[index] for index in range(len(crew.results))]


class _Crew(Generic[T]):
    def __init__(self, loop: Loop) -> None:
        self.running = 0
        self.results: dict[int, T] = {}
        self.failures: list[Exception] = []
        self._loop = loop
        self._awaited_count = 0
        self._reached: Future[None] | None = None

    def down_to(self, count: int) -> Future[None]:
        self._awaited_count, self._reached = count, Future(self._loop)
        return self._reached

    async def run(self, index: int, item: Awaitable[T]) -> None:
        self.running += 1
        try:
            self.results[index] = await item
        except Exception as error:
            self.failures.append(error)
        self.running -= 1
        if self._reached is not None and self.running == self._awaited_count:
            self._reached.set(None)
            self._reached = None


class Signal:
    """Wakes whoever waits for something to change. They check for themselves what did."""

    def __init__(self, loop: Loop) -> None:
        self._loop = loop
        self._next: Future[None] | None = None

    def wait(self) -> Future[None]:
        if self._next is None:
            self._next = Future(self._loop)
        return self._next

    async def until(self, holds: Callable[[], object]) -> None:
        while not holds():
            await self.wait()

    async def within(self, seconds: float) -> None:
        """Waits for a change, or that long. Time running out wakes the other waiters too."""
        timer = self._loop.call_later(seconds, self.notify)
        await self.wait()
        timer.cancel()

    def notify(self) -> None:
        if self._next is not None:
            self._next.set(None)
            self._next = None


class Rounds:
    """Group commit: runs an action once at a time, on behalf of everyone who asked before it began."""

    def __init__(self, loop: Loop, action: Callable[[], Awaitable[None]]) -> None:
        self.busy = False
        self._loop = loop
        self._action = action
        self._next: Future[None] | None = None

    def request(self) -> Future[None]:
        """Done when a round that begins after this call has ended, perhaps because the array halted."""
        if self._next is None:
            self._next = Future(self._loop)
            if not self.busy:
                self.busy = True
                self._loop.call_soon(lambda: spawn(self._run()))
        return self._next

    async def _run(self) -> None:
        while (ended := self._next) is not None:
            self._next = None
            with suppress(Halted):
                await self._action()
            ended.set(None)
        self.busy = False


class Budget:
    """Bytes handed out first come, first served. A lone claim may exceed the limit.

    Those of small requests have a queue of their own, which alternates with the other.
    """

    def __init__(self, loop: Loop, limit: int) -> None:
        self._loop = loop
        self._limit = limit
        self._used = 0
        self._waiting: deque[tuple[int, Future[None]]] = deque()
        self._small: deque[tuple[int, Future[None]]] = deque()
        self._is_small_next = True

    def has_room(self, size: int) -> bool:
        return not (self._waiting or self._small) and self._fits(size)

    def claim(self, size: int, is_small: bool = False) -> Future[None] | None:
        """None if granted at once."""
        if self.has_room(size):
            self._used += size
            return None
        granted: Future[None] = Future(self._loop)
        (self._small if is_small else self._waiting).append((size, granted))
        return granted

    def release(self, size: int) -> None:
        self._used -= size
        while self._waiting or self._small:
            is_small = not self._waiting or (self._is_small_next and bool(self._small))
            queue = self._small if is_small else self._waiting
            if not self._fits(queue[0][0]):
                return
            size, granted = queue.popleft()
            self._used, self._is_small_next = self._used + size, not is_small
            granted.set(None)

    def _fits(self, size: int) -> bool:
        return not self._used or self._used + size <= self._limit
