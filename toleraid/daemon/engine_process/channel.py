"""The engine's end of its socket to the supervisor. Nothing the supervisor does or neglects can block it."""

import socket
from collections import deque
from collections.abc import Callable
from contextlib import suppress

from toleraid.drives import SystemLoop
from toleraid.engine import Level

from ..common.messages import Message, decode, encode

_RECEIVE_BYTES = 1 << 16
_MOST_DESCRIPTORS = 253  # The kernel's limit for one message.
_LOG_BACKLOG_BYTES = 1 << 20
_FAREWELL_SECONDS = 2.0


class EngineChannel:
    """Replies are bounded by the requests that ask for them. Log lines are dropped once they pile up."""

    def __init__(
        self,
        loop: SystemLoop,
        connection: socket.socket,
        on_request: Callable[[Message, list[int]], None],
        on_hang_up: Callable[[], None],
    ) -> None:
        self._loop = loop
        self._socket = connection
        self._on_request = on_request
        self._on_hang_up = on_hang_up
        self._partial_line = b""
        self._descriptors: deque[int] = deque()
        self._unsent = bytearray()
        self._dropped_lines = 0
        connection.setblocking(False)
        loop.when_readable(connection.fileno(), self._receive)

    def send(self, message: Message) -> None:
        idle = not self._unsent
        self._unsent += encode(message)
        if idle:
            self._transmit()

    @property
    def is_backlogged(self) -> bool:
        return bool(self._unsent)

    def report(self, level: Level, message: str) -> None:
        if len(self._unsent) > _LOG_BACKLOG_BYTES:
            self._dropped_lines += 1
            return
        if dropped := self._dropped_lines:
            self._dropped_lines = 0
            self.report("warning", f"{dropped} lines were dropped, because the log was not being read.")
        self.send({"event": "log", "level": level, "message": message})

    def finish(self) -> None:
        """Sends what is left. Only once the array has stopped, since it may wait a little."""
        self._socket.settimeout(_FAREWELL_SECONDS)
        with suppress(OSError):
            self._socket.sendall(self._unsent)

    def _transmit(self) -> None:
        try:
            del self._unsent[: self._socket.send(self._unsent, socket.MSG_NOSIGNAL)]
        except BlockingIOError:
            pass
        except OSError:  # The supervisor is gone, which `_receive` acts on.
            self._unsent.clear()
        if self._unsent:
            self._loop.when_writable(self._socket.fileno(), self._transmit)

    def _receive(self) -> None:
        try:
            data, descriptors, _, _ = socket.recv_fds(self._socket, _RECEIVE_BYTES, _MOST_DESCRIPTORS)
        except BlockingIOError:
            self._loop.when_readable(self._socket.fileno(), self._receive)
            return
        except OSError:
            data, descriptors = b"", []
        if not data:
            self._on_hang_up()
            return
        self._loop.when_readable(self._socket.fileno(), self._receive)
        # Descriptors arrive with the first byte of their request, so they are here before its last.
        self._descriptors += descriptors
        *lines, self._partial_line = (self._partial_line + data).split(b"\n")
        for request in map(decode, lines):
            self._on_request(request, [self._descriptors.popleft() for _ in range(request["descriptors"])])
