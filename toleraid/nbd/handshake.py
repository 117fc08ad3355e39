"""A connection from its greeting until the client has chosen the export."""

import socket
from collections.abc import Callable

from toleraid.drives import SystemLoop

from .negotiation import GREETING, Negotiation, Outcome
from .wire import ProtocolError

_RECEIVED_BYTES_PER_TURN = 4096


class Handshake:
    """Ends by calling `ended` with any complaint. The socket is then the caller's to use or close."""

    def __init__(
        self,
        loop: SystemLoop,
        sock: socket.socket,
        negotiation: Negotiation,
        ended: Callable[["Handshake", ProtocolError | None], None],
    ) -> None:
        self.socket = sock
        self.negotiation = negotiation
        self.succeeded = False
        self._loop = loop
        self._ended = ended

    def start(self, timeout_seconds: float) -> None:
        late = ProtocolError("it did not choose an export", f"within {timeout_seconds:g} s")
        self._deadline = self._loop.call_later(timeout_seconds, lambda: self.end(late))
        self._send(GREETING)

    def end(self, complaint: ProtocolError | None = None) -> None:
        self._deadline.cancel()
        self._loop.forget(self.socket.fileno())
        self._ended(self, complaint)

    def _receive(self) -> None:
        try:
            data = self.socket.recv(_RECEIVED_BYTES_PER_TURN)
        except BlockingIOError:
            self._loop.when_readable(self.socket.fileno(), self._receive)
            return
        except OSError:
            data = b""
        if not data:
            self.end()
            return
        try:
            answers = self.negotiation.feed(data)
        except ProtocolError as complaint:
            self.end(complaint)
            return
        self._send(answers)

    def _send(self, answers: bytes) -> None:
        try:
            count = self.socket.send(answers, socket.MSG_NOSIGNAL) if answers else 0
        except BlockingIOError:
            count = 0
        except OSError:
            self.end()
            return
        if count < len(answers):
            # No honest negotiation comes near filling a socket.
            self.end(ProtocolError("it sent options without reading the answers", "its socket is full"))
        elif self.negotiation.outcome is None:
            self._loop.when_readable(self.socket.fileno(), self._receive)
        else:
            self.succeeded = self.negotiation.outcome is Outcome.TRANSMIT
            self.end()
