"""The supervisor's hold on the engine process: spawning it, calling it from any thread, and its end."""

import itertools
import os
import signal
import socket
import subprocess
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

from ..common.errors import OperatorError
from ..common.launch import module_command, module_environment
from ..common.log import log
from ..common.messages import Message, decode, encode
from ..common.processes import death

_DEATH_SECONDS = 5.0
_EXIT_SECONDS = 1.0
_WATCH_SECONDS = 0.2
_LAST_WATCH_SECONDS = 0.005


class EngineGoneError(OperatorError):
    def __init__(self) -> None:
        super().__init__("The array stopped before it could answer. See the daemon's log.")


class EngineCrashError(OperatorError):
    def __init__(self, how: str) -> None:
        super().__init__(
            f"The engine process {how}. Acknowledged writes are on the drives; "
            "start the array again, and it recovers."
        )
        self.how = how


class _Answer(threading.Event):
    """It is set without a reply if the engine ends first."""

    reply: Message | None = None

    def result(self) -> Any:
        reply = self.reply or {}
        if "error" in reply:
            raise OperatorError(reply["error"])
        if "result" not in reply:
            raise EngineGoneError
        return reply["result"]


class EngineLink:
    """The callbacks run on the thread that reads the engine, before any later reply."""

    def __init__(
        self,
        backend: str,
        on_members: Callable[[list[Message]], None],
        on_snapshot: Callable[[Message], None],
        on_end: Callable[[], None],
        on_restart_state: Callable[[Message], None] = lambda _: None,
        keep_open: Sequence[int] = (),
    ) -> None:
        self._socket, theirs = socket.socketpair()
        with theirs:
            self._process = subprocess.Popen(
                [*module_command("toleraid.daemon.engine_main"), str(theirs.fileno()), backend],
                env=module_environment(),
                pass_fds=[theirs.fileno(), *keep_open],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
            )
        self.pid = self._process.pid
        self._on_members = on_members
        self._on_snapshot = on_snapshot
        self._on_end = on_end
        self._on_restart_state = on_restart_state
        self._tickets = itertools.count()
        self._sending = threading.Lock()
        self._waiting: dict[int, _Answer] = {}
        self._outcomes: dict[str, _Answer] = {}
        self._sharing = threading.Lock()
        self._ended = threading.Event()
        self._exited = threading.Event()
        self._fatal_signal = 0
        self._farewell: Message | None = None
        self._reader = threading.Thread(target=self._read, daemon=True)
        self._reader.start()
        threading.Thread(target=self._watch, daemon=True).start()

    def call(self, command: str, *, give: Sequence[int] = (), **arguments: object) -> Any:
        """Blocks until the engine answers. Our copies of the descriptors we `give` are closed."""
        answer = self._ask(command, give, arguments)
        answer.wait()
        return answer.result()

    def outcome(self, command: str, wait: Callable[[threading.Event], None], afresh: bool = False) -> Any:
        """For work that may take weeks. All who ask share one request, so those who give up leave nothing.

        With `afresh`, the answer is to a request that was made no earlier than this call.
        """
        with self._sharing:
            answer = earlier = self._outcomes.get(command)
            if not answer or answer.is_set():
                answer = self._outcomes[command] = self._ask(command, (), {})
        wait(answer)
        return self.outcome(command, wait) if afresh and answer is earlier else answer.result()

    def _ask(self, command: str, give: Sequence[int], arguments: Message) -> _Answer:
        answer, ticket = _Answer(), next(self._tickets)
        self._waiting[ticket] = answer
        line = encode({"id": ticket, "command": command, "arguments": arguments, "descriptors": len(give)})
        try:
            with self._sending:
                if give:
                    line = line[socket.send_fds(self._socket, [line], give) :]
                if line:
                    self._socket.sendall(line)
        except OSError:  # It has ended, and its socket may be closed.
            answer.set()
        finally:
            for fd in give:
                os.close(fd)
        if self._ended.is_set():
            answer.set()
        return answer

    def stop(self) -> None:
        """Returns once the engine has drained and ended. Raises OperatorError if it ended badly."""
        with suppress(OSError):
            self._socket.shutdown(socket.SHUT_WR)
        self._reader.join()
        self._exited.wait(_DEATH_SECONDS)
        self._socket.close()
        if self._farewell is None:
            number = self._fatal_signal
            raise EngineCrashError(f"was killed ({signal.strsignal(number)})" if number else "crashed")
        if self._farewell["error"]:
            raise OperatorError(self._farewell["error"])

    def _watch(self) -> None:
        """While a drive hangs, a dead engine neither closes its socket nor can be reaped."""
        end = None
        while self._process.poll() is None and not (end := death(self.pid)):
            if self._ended.wait(_WATCH_SECONDS):
                time.sleep(_LAST_WATCH_SECONDS)
        if not self._ended.is_set():
            with suppress(OSError):
                self._socket.shutdown(socket.SHUT_RDWR)  # The reader still gets all that was sent.
        try:
            self._fatal_signal = max(0, -self._process.wait(_EXIT_SECONDS))
        except subprocess.TimeoutExpired:
            self._fatal_signal = end.signal if end else 0
        self._exited.set()
        self._process.wait()

    def _read(self) -> None:
        try:
            with suppress(ConnectionError), self._socket.makefile("rb") as lines:
                while self._farewell is None and (line := lines.readline()).endswith(b"\n"):
                    self._dispatch(decode(line))
        finally:
            self._ended.set()
            for answer in list(self._waiting.values()):
                answer.set()
            self._on_end()

    def _dispatch(self, message: Message) -> None:
        match message.get("event"):
            case "log":
                log(message["level"], message["message"])
            case "members":
                self._on_members(message["members"])
            case "snapshot":
                self._on_snapshot(message["snapshot"])
            case "restart_state":
                self._on_restart_state(message["restart_state"])
            case "stopped":
                self._farewell = message
            case _:
                answer = self._waiting.pop(message["id"])
                answer.reply = message
                answer.set()
