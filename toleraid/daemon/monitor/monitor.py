import threading
from collections import deque
from pathlib import Path

from ..common.errors import OperatorError
from ..common.messages import Message
from .activity import Step, next_step
from .archive import Archive
from .endpoint import Endpoint
from .history import Interval
from .metrics import render
from .scrubs import newly_finished
from .window import WINDOW_SECONDS, summarise

_MOST_STEPS = 256  # Bounds the window even if the clock stands still.


class Monitor:
    """Readers work on a copy of the window, so none of them holds up `update`, or reaches the engine."""

    def __init__(self, name: str, history_folder: Path) -> None:
        self._name = name
        self._archive = Archive(history_folder)
        self._lock = threading.Lock()
        self._steps: deque[Step] = deque(maxlen=_MOST_STEPS)
        self._interval: Interval | None = None
        self._state_log = self._engine_exits = 0
        self._rendering = threading.Lock()
        self._page: tuple[object, bytes] = None, b""
        self._listening = threading.Lock()
        self._endpoint: Endpoint | None = None

    def update(self, snapshot: Message) -> None:
        """Quick, and never waits for a disk. The snapshot is kept, and must not be changed afterwards."""
        with self._lock:
            last = self._steps[-1] if self._steps else None
            step = next_step(last, snapshot)
            self._steps.append(step)
            self._state_log += 1
            seconds = sum(step.seconds for step in self._steps)
            while seconds - self._steps[0].seconds >= WINDOW_SECONDS:
                seconds -= self._steps.popleft().seconds
            if not last:
                self._archive.note_served(snapshot)
            if newly_finished(last.snapshot["scrub"] if last else None, snapshot["scrub"]):
                self._archive.note_scrubbed(snapshot)
            if not (self._interval and self._interval.covers(step)):
                self._end_interval()
                self._interval = Interval(step)
            self._interval.add(step, last)

    def engine_down(self) -> None:
        """Until the next update."""
        with self._lock:
            self._engine_exits += bool(self._steps)
            self._steps.clear()
            self._state_log += 1

    def listen(self, address: tuple[str, int] | None) -> None:
        """Opens, moves or closes the endpoint. Raises OperatorError, and then keeps the old one."""
        with self._listening:
            old = self._endpoint
            if old and old.address == address:
                return
            if old and address and old.address[1] == address[1]:
                # The two may overlap, as 127.0.0.1 and 0.0.0.0 do, so the old one has to go first.
                old.close()
                self._endpoint = None
                try:
                    self._endpoint = Endpoint(address, self.metrics)
                except OperatorError:
                    self._endpoint = Endpoint(old.address, self.metrics)
                    raise
                return
            self._endpoint = Endpoint(address, self.metrics) if address else None
            if old:
                old.close()

    def recent(self) -> Message:
        """What `top` shows."""
        with self._lock:
            steps = list(self._steps)
        return {"name": self._name, "engine_up": bool(steps), **(summarise(steps) if steps else {})}

    def metrics(self) -> bytes:
        """Rendered once for each snapshot, however many ask."""
        with self._rendering:
            with self._lock:
                steps, changes, exits = list(self._steps), self._state_log, self._engine_exits
            scrubs = self._archive.scrubs
            if self._page[0] != (changes, scrubs):
                self._page = (changes, scrubs), render(self._name, steps, exits, scrubs)
            return self._page[1]

    def close(self) -> None:
        self.listen(None)
        with self._lock:
            self._end_interval()
        self._archive.close()

    def _end_interval(self) -> None:
        if self._interval:
            self._archive.add(self._interval)
            self._interval = None
