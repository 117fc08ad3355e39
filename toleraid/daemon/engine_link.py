"""The supervisor's hold on the engine process: spawning it, calling it from any thread, and its end."""

import itertools
import os
import signal
import socket
import subprocess
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from queue import SimpleQueue
from typing import Any

from .errors import OperatorError
from .launch import module_command, module_environment
from .log import log
from .messages import Message, decode, encode

_EXIT_SECONDS = 5.0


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


class EngineLink:
    """The callbacks run on the thread that reads the engine, before any later reply."""

    def __init__(
        self,
        backend: str,
        on_members: Callable[[list[Message]], None],
        on_snapshot: Callable[[Message], None],
        on_end: Callable[[], None],
    ) -> None:
        self._socket, theirs = socket.socketpair()
        with theirs:
            self._process = subprocess.Popen(
                [*module_command("toleraid.daemon.engine_main"), str(theirs.fileno()), backend],
                env=module_environment(),
                pass_fds=[theirs.fileno()],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
            )
        self.pid = self._process.pid
        self._on_members = on_members
        self._on_snapshot = on_snapshot
        self._on_end = on_end
        self._tickets = itertools.count()
        self._sending = threading.Lock()
        self._waiting: dict[int, SimpleQueue[Message]] = {}
        self._ended = False
        self._farewell: Message | None = None
        self._reader = threading.Thread(target=self._read, daemon=True)
        self._reader.start()

    def call(self, command: str, *, give: Sequence[int] = (), **arguments: object) -> Any:
        """Blocks until the engine answers. Our copies of the descriptors we `give` are closed."""
        answer: SimpleQueue[Message] = SimpleQueue()
        ticket = next(self._tickets)
        self._waiting[ticket] = answer
        line = encode({"id": ticket, "command": command, "arguments": arguments, "descriptors": len(give)})
        try:
            with self._sending:
                if give:
                    line = line[socket.send_fds(self._socket, [line], give) :]
                if line:
                    self._socket.sendall(line)
        except OSError:  # It has ended, and its socket may be closed.
            answer.put({})
        finally:
            for fd in give:
                os.close(fd)
        if self._ended:
            answer.put({})
        reply = answer.get()
        del self._waiting[ticket]
        if "error" in reply:
            raise OperatorError(reply["error"])
        if "result" not in reply:
            raise EngineGoneError
        return reply["result"]

    def stop(self) -> None:
        """Returns once the engine has drained and ended. Raises OperatorError if it ended badly."""
        with suppress(OSError):
            self._socket.shutdown(socket.SHUT_WR)
        self._reader.join()
        with suppress(subprocess.TimeoutExpired):  # The kernel keeps it until a hung drive answers.
            self._process.wait(_EXIT_SECONDS)
        self._socket.close()
        if self._farewell is None:
            code = self._process.returncode or 0
            raise EngineCrashError(f"was killed ({signal.strsignal(-code)})" if code < 0 else "crashed")
        if self._farewell["error"]:
            raise OperatorError(self._farewell["error"])

    def _read(self) -> None:
        try:
            with suppress(ConnectionError), self._socket.makefile("rb") as lines:
                while self._farewell is None and (line := lines.readline()).endswith(b"\n"):
                    self._dispatch(decode(line))
        finally:
            self._ended = True
            for answer in list(self._waiting.values()):
                answer.put({})
            self._on_end()

    def _dispatch(self, message: Message) -> None:
        match message.get("event"):
            case "log":
                log(message["level"], message["message"])
            case "members":
                self._on_members(message["members"])
            case "snapshot":
                self._on_snapshot(message["snapshot"])
            case "stopped":
                self._farewell = message
            case _:
                self._waiting[message["id"]].put(message)
