"""A small blocking client: one request at a time, over a Unix socket."""

import errno
import os
import socket
from contextlib import suppress
from typing import Self

from . import wire

_MAX_OPTION_REPLY_BYTES = 64 << 10
_MAX_RANGE_BYTES = 1 << 30


class Client:
    """Not to be shared between threads. Failures raise OSError with the server's errno.

    A range too long for one request is split into several. After any failure but an error
    reply, the stream cannot be trusted, and the client closes itself.
    """

    def __init__(self, socket_path: str | os.PathLike[str], name: str = "") -> None:
        self._socket = socket.socket(socket.AF_UNIX)
        self._cookie = 0
        try:
            self._socket.connect(os.fspath(socket_path))
            self.size_bytes, flags = negotiate(self._socket, name)
        except BaseException:
            self._socket.close()
            raise
        self.read_only = bool(flags & wire.READ_ONLY)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        with self._socket, suppress(OSError):
            self._send(wire.REQUEST.pack(wire.REQUEST_MAGIC, 0, wire.DISCONNECT, 0, 0, 0))

    def read(self, offset: int, length: int) -> bytes:
        pieces = _split(offset, length, wire.MAX_PAYLOAD_BYTES)
        return b"".join([self._request(wire.READ, 0, start, count) for start, count in pieces])

    def write(self, offset: int, data: bytes | bytearray | memoryview, fua: bool = False) -> None:
        view = memoryview(data).cast("B")
        for start, count in _split(offset, len(view), wire.MAX_PAYLOAD_BYTES):
            payload = view[start - offset :][:count]
            self._request(wire.WRITE, wire.FUA if fua else 0, start, count, payload)

    def flush(self) -> None:
        self._request(wire.FLUSH, 0, 0, 0)

    def trim(self, offset: int, length: int, fua: bool = False) -> None:
        for start, count in _split(offset, length, _MAX_RANGE_BYTES):
            self._request(wire.TRIM, wire.FUA if fua else 0, start, count)

    def zero(self, offset: int, length: int, fua: bool = False, may_unmap: bool = True) -> None:
        flags = (wire.FUA if fua else 0) | (0 if may_unmap else wire.NO_HOLE)
        for start, count in _split(offset, length, _MAX_RANGE_BYTES):
            self._request(wire.WRITE_ZEROES, flags, start, count)

    def _request(
        self, command: int, flags: int, offset: int, length: int, payload: memoryview | None = None
    ) -> bytes:
        self._cookie += 1
        header = wire.REQUEST.pack(wire.REQUEST_MAGIC, flags, command, self._cookie, offset, length)
        try:
            if payload is None:
                self._send(header)
            else:
                self._send_both(header, payload)
            magic, code, cookie = wire.SIMPLE_REPLY.unpack(_receive(self._socket, wire.SIMPLE_REPLY.size))
            if (magic, cookie) != (wire.SIMPLE_REPLY_MAGIC, self._cookie):
                raise OSError(errno.EPROTO, "the NBD server answered a request that was not made")
            if not code:
                return _receive(self._socket, length if command == wire.READ else 0)
        except BaseException:
            self._socket.close()
            raise
        number = wire.ERRNO_FROM_WIRE.get(code, errno.EINVAL)
        raise OSError(number, os.strerror(number))

    def _send(self, data: bytes | memoryview) -> None:
        self._socket.sendall(data, socket.MSG_NOSIGNAL)

    def _send_both(self, header: bytes, payload: memoryview) -> None:
        count = self._socket.sendmsg([header, payload], (), socket.MSG_NOSIGNAL)
        # A signal cuts even a blocking send short.
        for rest in header[count:], payload[max(count - len(header), 0) :]:
            if rest:
                self._send(rest)


def negotiate(sock: socket.socket, name: str = "", resends: bool = False) -> tuple[int, int]:
    """Takes a new connection as far as transmission. Returns the export's size and transmission flags."""
    magic, style, flags = wire.GREETING.unpack(_receive(sock, wire.GREETING.size))
    if (magic, style) != (wire.GREETING_MAGIC, wire.OPTION_MAGIC) or not flags & wire.FIXED_NEWSTYLE:
        raise OSError(errno.EPROTO, "this is not a fixed newstyle NBD server")
    encoded = name.encode()
    go = len(encoded).to_bytes(4) + encoded + bytes(2)
    options = wire.OPTION.pack(wire.OPTION_MAGIC, wire.OPT_RESENDS, 0) if resends else b""
    options += wire.OPTION.pack(wire.OPTION_MAGIC, wire.OPT_GO, len(go)) + go
    sock.sendall(wire.CLIENT_FLAGS.pack(wire.FIXED_NEWSTYLE) + options, socket.MSG_NOSIGNAL)

    found = None
    while True:
        magic, option, kind, length = wire.OPTION_REPLY.unpack(_receive(sock, wire.OPTION_REPLY.size))
        if magic != wire.OPTION_REPLY_MAGIC or length > _MAX_OPTION_REPLY_BYTES:
            raise OSError(errno.EPROTO, "the NBD server sent a malformed option reply")
        data = _receive(sock, length)
        if option == wire.OPT_RESENDS:
            if kind != wire.REP_ACK:
                raise OSError(errno.ENOTSUP, "the NBD server is too old to be attached; restart it")
            continue
        if kind == wire.REP_ACK and found:
            return found
        if kind == wire.REP_UNKNOWN_EXPORT:
            raise OSError(errno.ENOENT, f"the NBD server has no export named {name!r}")
        if kind != wire.REP_INFO:
            raise OSError(errno.EPROTO, f"the NBD server did not offer the export (reply {kind:#x})")
        if length == wire.EXPORT_INFO.size and int.from_bytes(data[:2]) == wire.INFO_EXPORT:
            _, size_bytes, flags = wire.EXPORT_INFO.unpack(data)
            found = size_bytes, flags


def _receive(sock: socket.socket, length: int) -> bytes:
    pieces = []
    while length:
        if not (piece := sock.recv(length, socket.MSG_WAITALL)):
            raise OSError(errno.ECONNRESET, "the NBD server closed the connection")
        pieces.append(piece)
        length -= len(piece)
    return b"".join(pieces)


def _split(offset: int, length: int, most_bytes: int) -> list[tuple[int, int]]:
    end = offset + length
    if not 0 <= offset <= end < 1 << 64:
        raise OSError(errno.EINVAL, f"{length} bytes at offset {offset} is not a range")
    return [(start, min(most_bytes, end - start)) for start in range(offset, end, most_bytes)]
