"""Keeps the changes of a client that has left from landing over those of its successors.

A change that has begun cannot be called back, so a later request that overlaps it waits. One that
has not begun may be a long way down the socket, behind a hung drive or a client that reads no
replies. Nobody waits for that: it is refused if, when its turn comes, it has been overtaken.

Requests wait only for changes that already have their memory, and before they ask for their own,
so the fence and the budgets cannot deadlock.
"""

import select
import socket
from typing import Final, Protocol

from toleraid.drives import SystemLoop

from .limits import Limits

_MOST_OVERTAKEN_RANGES: Final = 256
_CHECKS_PER_STALL: Final = 8


class Sender(Protocol):
    def wake(self) -> None:
        """Asks for a request that was waiting to be tried again, on a later turn."""

    def drop_if_payload_stalled(self) -> None:
        """Closes the connection if it has stalled in the middle of a write."""


class Gate:
    """One connection's way through the fence."""

    def __init__(self, fence: "Fence", fd: int, may_vanish: bool) -> None:
        self.fd = fd
        self.may_vanish = may_vanish
        """Whether the client can be gone without our knowing."""
        self.departure = 0
        """Its place in the order of leaving, or 0."""
        self.awaited = 0
        """How many changes must end before its next request may start."""
        self.latest_ticket = 0
        self.changes: dict[int, tuple[int, int]] = {}
        """Start and end of each unfinished change, by ticket."""
        self.waiters: dict[int, list[Gate]] = {}
        self.overtaken: list[tuple[int, int]] = []
        """What others have changed since its client left."""
        self._fence = fence

    def announce(self, start: int, end: int, is_change: bool) -> None:
        """Once for each request. Later changes are not waited for, so a busy client starves nobody."""
        fence = self._fence
        for other in fence.suspects:
            if other is self:
                continue
            left_earlier = other.departure != 0 and (not self.departure or other.departure < self.departure)
            if is_change and left_earlier and other in fence.senders:
                other.overtake(start, end)
            if left_earlier or (is_change and other.may_vanish):
                for ticket, (other_start, other_end) in other.changes.items():
                    if other_start < end and start < other_end:
                        other.waiters.setdefault(ticket, []).append(self)
                        self.awaited += 1
        if self.awaited:
            fence.check_later()

    def overtake(self, start: int, end: int) -> None:
        ranges = self.overtaken
        ranges.append((start, end))
        if len(ranges) > _MOST_OVERTAKEN_RANGES:
            self.overtaken = [(min(ranges)[0], max(span[1] for span in ranges))]

    def is_overtaken(self, start: int, end: int) -> bool:
        return any(other_start < end and start < other_end for other_start, other_end in self.overtaken)

    def begin_change(self, start: int, end: int) -> int:
        """Returns the ticket for `end_change`, which is never 0."""
        self.latest_ticket = ticket = self.latest_ticket + 1
        self.changes[ticket] = start, end
        return ticket

    def end_change(self, ticket: int) -> None:
        del self.changes[ticket]
        fence = self._fence
        if ticket in self.waiters:
            for waiter in self.waiters.pop(ticket):
                waiter.awaited -= 1
                if not waiter.awaited and waiter in fence.senders:
                    fence.senders[waiter].wake()
        if self.departure and not self.changes and self not in fence.senders:
            del fence.suspects[self]


class Fence:
    def __init__(self, loop: SystemLoop, limits: Limits) -> None:
        self.senders: dict[Gate, Sender] = {}
        """Those that may yet start requests."""
        self.suspects: dict[Gate, None] = {}
        """Those whose clients have left, or may have, while a change of theirs can still land."""
        self._loop = loop
        self._check_seconds = limits.stall_seconds / _CHECKS_PER_STALL
        self._check_due = False
        # It tells of a hang-up however much is unread in front of it, and of several in their order.
        self._hang_ups = select.epoll()
        self._watched: dict[int, Gate] = {}
        self._departures = 0

    def open_gate(self, sender: Sender, sock: socket.socket) -> Gate:
        # Over TCP a hang-up queues behind the data, and a machine that crashes sends none.
        gate = Gate(self, sock.fileno(), may_vanish=sock.family != socket.AF_UNIX)
        try:
            self._hang_ups.register(gate.fd, select.EPOLLRDHUP)
            self._watched[gate.fd] = gate
        except OSError:  # The user has no watches left.
            gate.may_vanish = True
        self.senders[gate] = sender
        if gate.may_vanish:
            self.suspects[gate] = None
        return gate

    def close_gate(self, gate: Gate) -> None:
        """It will start nothing more. Call it before closing the socket."""
        if gate not in self.senders:
            return
        self.notice_departures()
        if not gate.departure:
            self._depart(gate)
        del self.senders[gate]
        if not gate.changes:
            del self.suspects[gate]

    def notice_departures(self) -> None:
        """Call it between receiving requests and announcing them."""
        if len(self.senders) > 1:
            for fd, _ in self._hang_ups.poll(0, len(self.senders)):
                self._depart(self._watched[fd])

    def close(self) -> None:
        self._hang_ups.close()

    def check_later(self) -> None:
        if not self._check_due:
            self._check_due = True
            self._loop.call_later(self._check_seconds, self._drop_stalled)

    def _depart(self, gate: Gate) -> None:
        if self._watched.pop(gate.fd, None) is not None:
            self._hang_ups.unregister(gate.fd)
        self._departures += 1
        gate.departure = self._departures
        self.suspects[gate] = None

    def _drop_stalled(self) -> None:
        """Only a connection's latest change can still be short of its payload."""
        self._check_due = False
        for gate, sender in list(self.senders.items()):
            if gate.latest_ticket in gate.waiters:
                sender.drop_if_payload_stalled()
        if any(gate.awaited for gate in self.senders):
            self.check_later()
