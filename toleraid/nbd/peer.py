"""An accepted socket: its options, its name in reports, and how fast its client moves."""

import socket
import struct
from contextlib import suppress
from fcntl import ioctl
from termios import TIOCOUTQ

from .limits import Limits

# The kernel doubles it, which makes room for one whole send. With much more, a client always finds more to
# receive and sends nothing meanwhile, so that large reads come and go in convoys.
_SEND_BUFFER_BYTES = 1 << 20
_SO_SNDBUFFORCE = 32
_CREDENTIALS = struct.Struct("iII")  # process, user, group


def tune(sock: socket.socket) -> None:
    if sock.family != socket.AF_UNIX:
        # TCP grows its own buffers, and stops doing so once they are set.
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        return
    try:
        sock.setsockopt(socket.SOL_SOCKET, _SO_SNDBUFFORCE, _SEND_BUFFER_BYTES)
    except OSError:
        # Without CAP_NET_ADMIN we get as much of it as net.core.wmem_max allows.
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _SEND_BUFFER_BYTES)


def describe(sock: socket.socket) -> str:
    with suppress(OSError):
        if sock.family != socket.AF_UNIX:
            host, port = sock.getpeername()[:2]
            return f"the NBD client at {host} port {port}"
        credentials = sock.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, _CREDENTIALS.size)
        if process := _CREDENTIALS.unpack(credentials)[0]:
            return f"the NBD client in process {process}"
    return "an NBD client"


def has_undelivered_bytes(sock: socket.socket) -> bool:
    """Whether closing could lose replies: TCP discards them if another request then arrives."""
    return sock.family != socket.AF_UNIX and any(ioctl(sock, TIOCOUTQ, bytes(4)))


class Pace:
    """Tells a slow transfer from one that has stopped or only trickles."""

    __slots__ = ("_limits", "_since", "_moved_bytes")

    def __init__(self, limits: Limits) -> None:
        self._limits = limits
        self._since = 0.0
        self._moved_bytes = 0

    def start(self, now: float) -> None:
        self._since = now
        self._moved_bytes = 0

    def moved(self, count: int, now: float) -> None:
        self._moved_bytes += count
        if self._moved_bytes >= self._limits.progress_bytes:
            self.start(now)

    def has_stalled(self, now: float) -> bool:
        return now - self._since >= self._limits.stall_seconds
