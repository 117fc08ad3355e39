"""A connection in transmission: requests from the socket to the export, and replies back.

The receiving side is always doing exactly one of these: watching the socket, waiting for the
next turn, paused for want of room or at the fence, or finished. While it is not watching, requests
stay in the socket, which is the back-pressure.

Buffers are freed by reference count, so a closed connection must be part of no cycle: it keeps
none of its own bound methods.
"""

import errno
import socket
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from time import monotonic
from typing import Final

from toleraid.drives import Pool, SystemLoop

from .budget import Account, Budget
from .export import Export
from .fence import Fence
from .limits import Limits
from .lingering import Lingering
from .negotiation import Negotiation
from .peer import Pace, describe, has_undelivered_bytes
from .replies import Outbox
from .requests import Request, RequestParser
from .wire import BLOCK_STATUS, DISCONNECT, FLUSH, FUA, NO_HOLE, ONE_EXTENT, READ, TRIM, WRITE, ProtocolError

_REQUESTS_PER_TURN: Final = 128
_MOST_EXTENTS: Final = 64
"""A reply is outside the budgets, and is made within the turn. The client asks again for the rest."""
_RECEIVED_BYTES_PER_TURN: Final = 2 << 20
# `call_soon` and a timer of zero both run within the current turn, before anyone else is heard.
_NEXT_TURN_SECONDS: Final = 1e-6
_SEND_RETRY_SECONDS: Final = 0.005
_NO_SIGNAL: Final = int(socket.MSG_NOSIGNAL)


@dataclass(frozen=True)
class Service:
    """What all the connections of a server share."""

    loop: SystemLoop
    pool: Pool
    export: Export
    limits: Limits
    reads: Budget
    writes: Budget
    fence: Fence
    report: Callable[[str, str], None]
    """Takes the kind of trouble, and a line about it."""
    retire: Callable[["Connection"], None]
    """Called once a connection is closed and the export has answered all of its requests."""


class Connection:
    __slots__ = (
        "closed",
        "finished_receiving",
        "unanswered",
        "resends",
        "_service",
        "_loop",
        "_export",
        "_socket",
        "_fd",
        "_parser",
        "_outbox",
        "_reads",
        "_writes",
        "_fence",
        "_gate",
        "_announced",
        "_least_charge",
        "_max_requests",
        "_requests_this_turn",
        "_held_back",
        "_incoming_write",
        "_lingering",
        "_receive_pace",
        "_send_pace",
        "_paused",
        "_send_due",
        "_backlogged",
        "_draining",
    )

    def __init__(self, service: Service, sock: socket.socket, agreed: Negotiation) -> None:
        self.closed = False
        self.finished_receiving = False
        self.unanswered = 0
        """Requests that the export is working on."""
        self.resends = agreed.resends
        """The kernel turns any refusal into EIO, but asks the next connection for what got no answer."""
        self._service = service
        self._loop = service.loop
        self._export = service.export
        self._socket = sock
        self._fd = sock.fileno()
        self._parser = RequestParser(
            service.export, agreed.structured_replies, bytes(agreed.unread), agreed.block_status
        )
        self._outbox = Outbox(agreed.structured_replies)
        self._reads = service.reads.open_account(self)
        self._writes = service.writes.open_account(self)
        self._fence = service.fence
        self._gate = service.fence.open_gate(self, sock)
        self._announced = False
        """Whether the fence knows of the request that is next to start."""
        self._least_charge = -(-service.limits.payload_bytes // service.limits.requests)
        self._max_requests = service.limits.connection_requests
        self._requests_this_turn = 0
        self._held_back: Request | None = None
        self._incoming_write: tuple[Request, memoryview, int, int] | None = None
        """The write whose payload is still arriving, its buffer, its charge and its ticket."""
        self._lingering = Lingering(service.loop.polling)
        self._receive_pace = Pace(service.limits)
        self._send_pace = Pace(service.limits)
        self._paused = False
        self._send_due = False
        self._backlogged = False
        self._draining = False

    # Receiving

    def resume(self) -> None:
        """Starts the requests already received, then listens for more."""
        self._requests_this_turn = 0
        if not self.closed and self._start_requests():
            self._loop.when_readable(self._fd, self._receive)

    def wake(self) -> None:
        if self._paused:
            self._paused = False
            self._loop.call_later(_NEXT_TURN_SECONDS, self.resume)

    def _receive(self) -> None:
        parser, lingering = self._parser, self._lingering
        lingering.begin_turn(monotonic())
        self._requests_this_turn = 0
        allowance_bytes = _RECEIVED_BYTES_PER_TURN
        while allowance_bytes > 0:
            space = parser.space()
            try:
                if len(space) == 1:
                    room_bytes = len(space[0])
                    count = self._socket.recv_into(space[0])
                else:
                    room_bytes = len(space[0]) + len(space[1])
                    count = self._socket.recvmsg_into(space)[0]
            except BlockingIOError:
                if parser.missing_bytes and lingering.goes_on(monotonic()):
                    continue
                break
            except OSError:
                self.close()
                return
            if not count:
                self._finish_receiving()
                return
            if lingering.in_gap:
                lingering.end_gap(monotonic())
            parser.received(count)
            if self._incoming_write is not None:
                self._continue_write(count)
            if not self._start_requests():
                return
            if count < room_bytes and not parser.missing_bytes:
                break  # The socket is empty; asking again would waste a system call.
            allowance_bytes -= count
        self._loop.when_readable(self._fd, self._receive)

    def _start_requests(self) -> bool:
        """Returns whether it stopped only for want of more bytes."""
        parser, replies = self._parser, self._outbox.replies
        request, self._held_back = self._held_back, None
        self._fence.notice_departures()
        for started in range(self._requests_this_turn, _REQUESTS_PER_TURN):
            try:
                request = request or parser.next_request()
            except ProtocolError as complaint:
                self.drop(complaint.reason, str(complaint))
                return False
            if request is None:
                self._requests_this_turn = started
                return True
            if request[1] == DISCONNECT:
                self._finish_receiving()
                return False
            if self.unanswered + len(replies) >= self._max_requests or not self._start(request):
                self._held_back = request
                self._paused = True
                return False
            request = None
            self._announced = False
        self._loop.call_later(_NEXT_TURN_SECONDS, self.resume)
        return False

    def _start(self, request: Request) -> bool:
        """Returns False, having started nothing, if it has to wait."""
        error, command, flags, cookie, offset, length = request
        if error:
            self._outbox.add_status(cookie, error, for_read=command in (READ, BLOCK_STATUS))
            self._send_soon()
            return True
        if self._draining:
            if self.resends:
                return False
            self._parser.refuse(request, errno.ESHUTDOWN)
            return True

        gate, changes = self._gate, command != READ and command != FLUSH and command != BLOCK_STATUS
        if not self._announced:
            self._announced = True
            if self._fence.suspects and command != FLUSH:
                gate.announce(offset, offset + length, changes)
        if gate.awaited:
            return False
        if gate.overtaken and changes and gate.is_overtaken(offset, offset + length):
            return self._refuse_overtaken(request)

        charge = self._least_charge
        if command == READ:
            if length > charge:
                charge = length
            if not self._reads.take(charge):
                return False
            self.unanswered += 1
            self._export.read(offset, length, partial(self._read_done, cookie, offset, length, charge))
            return True

        if command == BLOCK_STATUS:
            most = 1 if flags & ONE_EXTENT else _MOST_EXTENTS
            self._outbox.add_extents(cookie, self._export.allocation(offset, length, most))
            self._send_soon()
            return True

        if command == WRITE and length > charge:
            charge = length
        if not self._writes.take(charge):
            return False
        if command == WRITE:
            try:
                payload = self._service.pool.take(length)
            except MemoryError:
                self._writes.give_back(charge)
                if self.resends:
                    self.drop("there was no memory for its write, which it will send again")
                    return False
                self._parser.refuse(request, errno.ENOMEM)
                return True
            if not self._parser.expect_payload(payload):
                self._incoming_write = request, payload, charge, gate.begin_change(offset, offset + length)
                self._receive_pace.start(self._loop.now)
                return True
        self.unanswered += 1
        ticket = 0 if command == FLUSH else gate.begin_change(offset, offset + length)
        fua, done = flags & FUA != 0, partial(self._change_done, cookie, charge, ticket)
        if command == WRITE:
            self._export.write(offset, payload, fua, done)
        elif command == FLUSH:
            self._export.flush(done)
        elif command == TRIM:
            self._export.trim(offset, length, fua, done)
        else:
            self._export.zero(offset, length, fua, not flags & NO_HOLE, done)
        return True

    def _refuse_overtaken(self, request: Request) -> bool:
        if self.resends:
            self.close()
            return False
        self._service.report(
            "overtaken",
            f"refused a change from {describe(self._socket)}: it had hung up, "
            "and another client has written there since",
        )
        self._writes.withdraw()
        self._parser.refuse(request, errno.EIO)
        return True

    def _continue_write(self, count: int) -> None:
        if self._parser.missing_bytes:
            self._receive_pace.moved(count, self._loop.now)
            return
        assert self._incoming_write is not None
        (_, _, flags, cookie, offset, _), payload, charge, ticket = self._incoming_write
        if self._draining and self.resends:
            self._abandon_write()
            return
        self._incoming_write = None
        self.unanswered += 1
        done = partial(self._change_done, cookie, charge, ticket)
        if self._draining:
            done(errno.ESHUTDOWN)
        else:
            self._export.write(offset, payload, flags & FUA != 0, done)

    def _abandon_write(self) -> None:
        if self._incoming_write is not None:
            _, _, charge, ticket = self._incoming_write
            self._incoming_write = None
            self._writes.give_back(charge)
            self._gate.end_change(ticket)

    def _finish_receiving(self) -> None:
        self.finished_receiving = True
        self._parser.close()
        self._abandon_write()
        self._fence.close_gate(self._gate)
        if not self.unanswered and not self._outbox.replies:
            self.close()

    # Answering

    def _read_done(
        self, cookie: int, offset: int, length: int, charge: int, error: int, views: Sequence[memoryview]
    ) -> None:
        if error or self.closed:
            self._reads.give_back(charge)
            self._answer(cookie, error, for_read=True)
            return
        self.unanswered -= 1
        self._outbox.add_data(cookie, offset, length, views, charge)
        if not self._send_due:
            self._send_soon()

    def _change_done(self, cookie: int, charge: int, ticket: int, error: int) -> None:
        self._writes.give_back(charge)
        if ticket:
            self._gate.end_change(ticket)
        self._answer(cookie, error, for_read=False)

    def _answer(self, cookie: int, error: int, for_read: bool) -> None:
        self.unanswered -= 1
        if self.closed:
            if not self.unanswered:
                self._service.retire(self)
            return
        self._outbox.add_status(cookie, error, for_read)
        if not self._send_due:
            self._send_soon()
        if self._paused:
            self.wake()

    def _send_soon(self) -> None:
        if not self._send_due:
            self._send_due = True
            self._loop.before_wait(self._send)

    def _send(self) -> None:
        if self.closed:
            return
        outbox = self._outbox
        try:
            count = self._socket.sendmsg(outbox.next_buffers(), (), _NO_SIGNAL)
        except BlockingIOError:
            count = 0
        except OSError:
            self.close()
            return
        if refund := outbox.sent(count):
            self._reads.give_back(refund)
        if self._paused and count:
            self.wake()

        if not outbox.replies:
            self._send_due = self._backlogged = False
            if self.finished_receiving and not self.unanswered:
                self.close()
            return
        if not self._backlogged:
            self._backlogged = True
            self._send_pace.start(self._loop.now)
        elif count:
            self._send_pace.moved(count, self._loop.now)
        else:
            # To io_uring a half-closed socket is always ready, so watching it again would spin.
            self._loop.call_later(_SEND_RETRY_SECONDS, self._send)
            return
        self._loop.when_writable(self._fd, self._send)

    # Closing

    def stalled_bytes(self, account: Account) -> int:
        now = self._loop.now
        if account is self._reads:
            return self._outbox.charged_bytes if self._backlogged and self._send_pace.has_stalled(now) else 0
        return self._incoming_write[2] if self._incoming_write and self._receive_pace.has_stalled(now) else 0

    def drop_stalled(self) -> None:
        self.drop("it stalled while holding memory that other clients were waiting for")

    def drop_if_payload_stalled(self) -> None:
        if self.stalled_bytes(self._writes):
            self.drop("it stalled in the middle of a write that another client was waiting for")

    def drop(self, reason: str, in_full: str = "") -> None:
        self._service.report(reason, f"dropped {describe(self._socket)}: {in_full or reason}")
        self.close()

    def drain(self) -> None:
        """From now on nothing more reaches the export."""
        self._draining = True
        self._reads.withdraw()
        self._writes.withdraw()
        self.wake()

    @property
    def has_left(self) -> bool:
        """Whether the client is known to have said goodbye or hung up."""
        return self._gate.departure != 0

    @property
    def settled(self) -> bool:
        """Whether every request begun has been answered, or will be resent, and the answers have left."""
        return (
            not self.unanswered
            and not self._outbox.replies
            and (self.resends or (self._held_back is None and self._parser.between_requests))
            and not has_undelivered_bytes(self._socket)
        )

    def close(self) -> None:
        if self.closed:
            return
        self.closed = True
        self._paused = False
        self._loop.forget(self._fd)
        self._finish_receiving()
        self._socket.close()
        self._reads.give_back(self._outbox.clear())
        self._reads.close()
        self._writes.close()
        if not self.unanswered:
            self._service.retire(self)
