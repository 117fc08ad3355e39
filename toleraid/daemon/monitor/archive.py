"""The one thread that touches the history's folder, which may be slow, full, or on the array itself."""

import threading
from collections import deque
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from ..common.log import log
from ..common.messages import Message
from .history import Interval, append_rows
from .scrubs import ScrubRecord, load_record, save_record

T = TypeVar("T")

_BACKLOG_INTERVALS = 60
_CLOSING_SECONDS = 2.0


class Archive:
    """No method but `close` waits for the disk, and that one not for long."""

    def __init__(self, folder: Path) -> None:
        self.scrubs: ScrubRecord | None = None
        """None until the folder has been read."""
        self._folder = folder
        self._saved: ScrubRecord | None = None
        self._first: Message | None = None
        self._scrubbed: Message | None = None
        self._intervals: deque[Interval] = deque(maxlen=_BACKLOG_INTERVALS)
        self._warned = self._closing = False
        self._wake = threading.Event()
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def note_served(self, snapshot: Message) -> None:
        self._first = self._first or snapshot
        self._wake.set()

    def note_scrubbed(self, snapshot: Message) -> None:
        self._scrubbed = snapshot
        self._wake.set()

    def add(self, interval: Interval) -> None:
        self._intervals.append(interval)
        self._wake.set()

    def close(self) -> None:
        self._closing = True
        self._wake.set()
        self._thread.join(_CLOSING_SECONDS)

    def _run(self) -> None:
        closing = False
        while not closing:
            self._wake.wait()
            self._wake.clear()
            closing = self._closing
            self._keep_scrubs()
            while self._intervals:
                if text := self._intervals.popleft().text():
                    self._write(append_rows, text)

    def _keep_scrubs(self) -> None:
        if not (first := self._first):
            return
        if not (record := self.scrubs):
            self._saved = load_record(self._folder, first["uuid"])
            record = self._saved or ScrubRecord(first["uuid"], first["time"])
        if scrubbed := self._scrubbed:
            record = record.after(scrubbed["scrub"], scrubbed["time"])
        self.scrubs = record
        if record != self._saved and self._write(save_record, record):
            self._saved = record

    def _write(self, write: Callable[[Path, T], None], what: T) -> bool:
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
            write(self._folder, what)
        except OSError as error:
            if not self._warned:
                log(
                    "warning",
                    f"Cannot write the history in {self._folder}: {error.strerror}. The array is unaffected, "
                    "but latencies and scrub times are not kept until that folder is writable.",
                )
            self._warned = True
            return False
        return True
