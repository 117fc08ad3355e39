"""An NBD connection that never blocks, with many requests in flight. What is read is thrown away."""

import errno
import socket
from collections import deque
from itertools import islice
from pathlib import Path
from random import Random

from toleraid.daemon.common.sockets import short_address
from toleraid.nbd import wire
from toleraid.nbd.client import negotiate

from .records import FLUSH, READ, TRIM, WRITE

_COMMANDS = {READ: wire.READ, WRITE: wire.WRITE, FLUSH: wire.FLUSH, TRIM: wire.TRIM}
_BUFFER_BYTES = 1 << 20
_PIECES_PER_SEND = 256


class Pipeline:
    """Methods raise OSError once the connection is of no more use."""

    def __init__(self, path: Path, timeout_seconds: float) -> None:
        self._socket = socket.socket(socket.AF_UNIX)
        try:
            self._socket.settimeout(timeout_seconds)
            self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _BUFFER_BYTES)
            with short_address(path) as address:
                self._socket.connect(address)
            self.size_bytes, _ = negotiate(self._socket)
            self._socket.setblocking(False)
        except BaseException:
            self._socket.close()
            raise
        self.unsent: deque[bytes | memoryview] = deque()
        self._payload = memoryview(Random(0).randbytes(_BUFFER_BYTES))
        self._buffer = memoryview(bytearray(_BUFFER_BYTES))
        self._kept_bytes = 0
        """Of a reply's header, at the start of the buffer."""
        self._reply_bytes: dict[int, int] = {}
        self._arriving_cookie = 0
        self._arriving_bytes = 0

    def fileno(self) -> int:
        return self._socket.fileno()

    def close(self) -> None:
        self._socket.close()

    def queue(self, cookie: int, kind: str, offset: int, length: int, fua: bool) -> None:
        flags = wire.FUA if fua else 0
        self.unsent.append(
            wire.REQUEST.pack(wire.REQUEST_MAGIC, flags, _COMMANDS[kind], cookie, offset, length)
        )
        self._reply_bytes[cookie] = length if kind == READ else 0
        if kind == WRITE:
            self.unsent.extend(self._payload[:left] for left in range(length, 0, -_BUFFER_BYTES))

    def send(self) -> None:
        unsent = self.unsent
        try:
            count = self._socket.sendmsg(islice(unsent, _PIECES_PER_SEND), (), socket.MSG_NOSIGNAL)
        except BlockingIOError:
            return
        while count:
            piece = unsent.popleft()
            if len(piece) > count:
                unsent.appendleft(piece[count:])
                return
            count -= len(piece)

    def receive(self) -> list[tuple[int, int]]:
        """The cookie and NBD error of each reply that has now arrived whole."""
        buffer, header = self._buffer, wire.SIMPLE_REPLY
        try:
            count = self._socket.recv_into(buffer[self._kept_bytes :])
        except BlockingIOError:
            return []
        if not count:
            raise OSError(errno.ECONNRESET, "the server closed it")
        replies, at, end = [], 0, self._kept_bytes + count
        while True:
            if self._arriving_bytes:
                taken = min(self._arriving_bytes, end - at)
                at += taken
                self._arriving_bytes -= taken
                if self._arriving_bytes:
                    break
                replies.append((self._arriving_cookie, 0))
            if end - at < header.size:
                break
            magic, error, cookie = header.unpack_from(buffer, at)
            at += header.size
            length = self._reply_bytes.pop(cookie, None)
            if magic != wire.SIMPLE_REPLY_MAGIC or length is None:
                raise OSError(errno.EPROTO, "the server answered a request that was not made")
            if length and not error:
                self._arriving_cookie, self._arriving_bytes = cookie, length
            else:
                replies.append((cookie, error))
        self._kept_bytes = end - at
        buffer[: self._kept_bytes] = buffer[at:end]
        return replies
