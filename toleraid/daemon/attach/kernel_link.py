"""A negotiated connection to the daemon, for the kernel to take over."""

import select
import socket
from pathlib import Path
from typing import NamedTuple

from toleraid.nbd import wire
from toleraid.nbd.client import negotiate
from toleraid.nbd.peer import tune

from ..common.control_client import request
from ..common.errors import OperatorError
from ..common.location import Location
from ..common.messages import Message
from ..common.sockets import short_address

ANSWER_SECONDS = 60.0


class Link(NamedTuple):
    socket: socket.socket
    size_bytes: int
    flags: int
    status: Message
    """Of the array at the other end."""

    @property
    def read_only(self) -> bool:
        return bool(self.flags & wire.READ_ONLY)

    def has_died(self, within_seconds: float = 0) -> bool:
        """Never reads: the bytes are the kernel's."""
        watch = select.poll()
        watch.register(self.socket, select.POLLRDHUP)
        return bool(watch.poll(within_seconds * 1000))


def open_link(location: Location) -> Link:
    before = request(location, "status", timeout=ANSWER_SECONDS)
    link = another_link(before)
    try:
        # A daemon that answers on both sides of the connection is the one that accepted it.
        after = request(location, "status", timeout=ANSWER_SECONDS)
        if (after["uuid"], after["daemon"]["pid"]) != (before["uuid"], before["daemon"]["pid"]):
            raise OperatorError(f"The daemon of array {location.name} was restarted just now. Try again.")
    except BaseException:
        link.socket.close()
        raise
    return link


def another_link(status: Message) -> Link:
    """To the socket that `status` names, whoever has it now."""
    path = Path(status["daemon"]["socket"])
    sock = socket.socket(socket.AF_UNIX)
    try:
        tune(sock)
        sock.settimeout(ANSWER_SECONDS)
        with short_address(path) as address:
            sock.connect(address)
        size_bytes, flags = negotiate(sock, resends=True)
        sock.settimeout(None)
    except OSError as error:
        sock.close()
        raise OperatorError(
            f"Cannot connect to the daemon at {path}: {error.strerror or error}. "
            "Nothing was changed. See its log."
        ) from None
    return Link(sock, size_bytes, flags, status)
