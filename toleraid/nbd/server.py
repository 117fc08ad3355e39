"""Accepts clients, keeps their number bounded, and sees them off at shutdown."""

import socket
from collections.abc import Callable
from contextlib import suppress
from functools import partial

from toleraid.drives import Pool, SystemLoop

from .budget import Budget
from .connection import Connection, Service
from .export import Export
from .fence import Fence
from .handshake import Handshake
from .limits import Limits
from .negotiation import Negotiation
from .peer import describe, tune
from .wire import MAX_NAME_BYTES, ProtocolError

_ACCEPT_RETRY_SECONDS = 0.1
_DRAIN_CHECK_SECONDS = 0.01
_REPORT_EVERY_SECONDS = 10.0
_DEFAULT_LIMITS = Limits()


class Server:
    """Serves one export, which both `name` and the empty name select.

    `report` gets lines for the operator, at most one of each kind every ten seconds.
    """

    def __init__(
        self,
        loop: SystemLoop,
        pool: Pool,
        export: Export,
        name: str,
        report: Callable[[str], None],
        limits: Limits = _DEFAULT_LIMITS,
    ) -> None:
        if len(name.encode()) > MAX_NAME_BYTES or "\0" in name:
            raise ValueError(f"an export name has at most {MAX_NAME_BYTES} bytes, none of them NUL")
        self._loop = loop
        self._name = name
        self._limits = limits
        self._report_line = report
        self._reported: dict[str, tuple[float, int]] = {}
        """For each kind of line, when it was last reported and how many were left out since."""
        # Separate budgets, so that writes stuck behind a hung drive leave reads their memory.
        reads, writes = Budget(loop, limits, 0), Budget(loop, limits, limits.extra_write_bytes)
        fence = Fence(loop, limits)
        self._service = Service(loop, pool, export, limits, reads, writes, fence, self._report, self._retire)
        self._listeners: list[socket.socket] = []
        # Dictionaries as ordered sets: oldest first.
        self._handshakes: dict[Handshake, None] = {}
        self._connections: dict[Connection, None] = {}
        """Includes closed ones with requests still in the export."""

    @property
    def connections(self) -> int:
        """Open connections, including those still negotiating."""
        return len(self._handshakes) + len(self._open_connections())

    def listen(self, listener: socket.socket) -> None:
        """Accepts clients on a bound Unix or TCP socket, which `drain` will close."""
        listener.setblocking(False)
        listener.listen(socket.SOMAXCONN)
        self._listeners.append(listener)
        self._watch(listener)

    def drain(self, done: Callable[[], None]) -> None:
        """Stops accepting, answers what is in flight, refuses the rest with ESHUTDOWN, and closes.

        Nothing reaches the export after this call, and it has answered everything by `done`.
        """
        for listener in self._listeners:
            self._loop.forget(listener.fileno())
            listener.close()
        self._listeners.clear()
        for handshake in list(self._handshakes):
            handshake.end()
        for connection in self._open_connections():
            connection.drain()
        self._loop.call_later(_DRAIN_CHECK_SECONDS, partial(self._check_drained, done, self._loop.now))

    def _check_drained(self, done: Callable[[], None], export_busy_at: float) -> None:
        # Checked first because io_uring lets go of a closed socket only on the following turn.
        if not self._connections:
            self._service.fence.close()
            done()
            return
        now = self._loop.now
        if any(connection.unanswered for connection in self._connections):
            export_busy_at = now
        for connection in self._open_connections():
            if connection.settled:
                connection.close()
            elif now - export_busy_at > self._limits.drain_seconds:
                connection.drop("it was holding up the shutdown")
        self._loop.call_later(_DRAIN_CHECK_SECONDS, partial(self._check_drained, done, export_busy_at))

    def _open_connections(self) -> list[Connection]:
        return [connection for connection in self._connections if not connection.closed]

    def _watch(self, listener: socket.socket) -> None:
        if listener in self._listeners:
            self._loop.when_readable(listener.fileno(), partial(self._accept, listener))

    def _accept(self, listener: socket.socket) -> None:
        try:
            sock, _ = listener.accept()
        except (BlockingIOError, ConnectionAbortedError):
            self._watch(listener)
            return
        except OSError as error:
            # Usually no descriptors are left. The client stays queued, so watching at once would spin.
            self._report("accept", f"cannot accept an NBD client: {error.strerror}; will keep trying")
            self._loop.call_later(_ACCEPT_RETRY_SECONDS, partial(self._watch, listener))
            return
        self._watch(listener)

        if self.connections >= self._limits.connections and not self._make_room():
            self._report(
                "full", f"refused {describe(sock)}: all {self._limits.connections} connections are in use"
            )
            sock.close()
            return
        sock.setblocking(False)
        with suppress(OSError):  # The client may be gone already, which the handshake will find.
            tune(sock)
        negotiation = Negotiation(self._service.export, self._name)
        handshake = Handshake(self._loop, sock, negotiation, self._handshake_ended)
        self._handshakes[handshake] = None
        handshake.start(self._limits.negotiation_seconds)

    def _make_room(self) -> bool:
        """Frees a place held by a client that has left, or has yet to choose the export."""
        for connection in self._open_connections():
            if connection.has_left:
                connection.close()
                return True
        if not self._handshakes:
            return False
        oldest = next(iter(self._handshakes))
        oldest.end(ProtocolError("it had not chosen an export", "and another client needed its place"))
        return True

    def _handshake_ended(self, handshake: Handshake, complaint: ProtocolError | None) -> None:
        del self._handshakes[handshake]
        sock, negotiation = handshake.socket, handshake.negotiation
        if complaint is not None:
            self._report(complaint.reason, f"dropped {describe(sock)}: {complaint}")
        if not handshake.succeeded:
            sock.close()
            return
        connection = Connection(self._service, sock, negotiation)
        self._connections[connection] = None
        if not connection.resends:
            connection.resume()
        elif negotiation.unread:
            self._take_over(connection)
        else:
            self._await_first_request(connection, sock)

    def _await_first_request(self, connection: Connection, sock: socket.socket) -> None:
        """The kernel is also offered connections that it has no use for, and those displace nothing."""
        try:
            used = bool(sock.recv(1, socket.MSG_PEEK))
        except BlockingIOError:
            self._loop.when_readable(sock.fileno(), partial(self._await_first_request, connection, sock))
            return
        except OSError:
            used = False
        if used:
            self._take_over(connection)
        else:
            connection.close()

    def _take_over(self, connection: Connection) -> None:
        """Once the old connections are closed, the fence makes a resent write wait for its original."""
        for other in self._open_connections():
            if other.resends and other is not connection:
                other.close()
        connection.resume()

    def _retire(self, connection: Connection) -> None:
        del self._connections[connection]

    def _report(self, kind: str, line: str) -> None:
        now = self._loop.now
        reported_at, left_out = self._reported.get(kind, (-float("inf"), 0))
        if now - reported_at < _REPORT_EVERY_SECONDS:
            self._reported[kind] = reported_at, left_out + 1
            return
        self._reported[kind] = now, 0
        self._report_line(f"{line} ({left_out} more like it since the last report)" if left_out else line)
