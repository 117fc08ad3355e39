"""NBD spelled out from its specification, sharing nothing with the package under test."""

import socket
import struct

READ, WRITE, DISC, FLUSH, TRIM, CACHE, WRITE_ZEROES, BLOCK_STATUS = range(8)
FUA, NO_HOLE, DF, REQ_ONE, FAST_ZERO = (1 << bit for bit in range(5))
EXPORT_NAME, ABORT, LIST, STARTTLS, INFO, GO, STRUCTURED_REPLY = 1, 2, 3, 5, 6, 7, 8
ACK, SERVER, REP_INFO = 1, 2, 3
UNSUP, INVALID, UNKNOWN = 0x80000001, 0x80000003, 0x80000006
EPERM, EIO, ENOMEM, EINVAL, ENOSPC, EOVERFLOW, ESHUTDOWN = 1, 5, 12, 22, 28, 75, 108

GREETING = b"NBDMAGICIHAVEOPT\0\3"
CLIENT_FLAGS = b"\0\0\0\3"
PATIENCE_SECONDS = 30


def option(number, data=b""):
    return b"IHAVEOPT" + struct.pack(">II", number, len(data)) + data


def go(name=b"", wanted=(), number=GO):
    return option(
        number, struct.pack(f">I{len(name)}sH{len(wanted)}H", len(name), name, len(wanted), *wanted)
    )


def option_replies(data):
    """Each reply as (option, type, data)."""
    replies = []
    while data:
        magic, number, kind, length = struct.unpack_from(">QIII", data)
        assert magic == 0x3E889045565A9
        assert len(data) >= 20 + length
        replies.append((number, kind, data[20 : 20 + length]))
        data = data[20 + length :]
    return replies


def request(command, offset=0, length=0, flags=0, cookie=0):
    return struct.pack(">IHHQQI", 0x25609513, flags, command, cookie, offset, length)


class RawClient:
    def __init__(self, address, structured=False, negotiate=True):
        self.socket = socket.socket(socket.AF_INET if isinstance(address, tuple) else socket.AF_UNIX)
        self.socket.settimeout(PATIENCE_SECONDS)
        self.socket.connect(address)
        self.structured = structured
        self._reads = {}
        self._last_cookie = 0
        if negotiate:
            self.negotiate()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.socket.close()

    def negotiate(self):
        assert self.receive(18) == GREETING
        self.send(CLIENT_FLAGS + (option(STRUCTURED_REPLY) if self.structured else b"") + go())
        replies = option_replies(self.receive(20 * self.structured + 32 + 20))
        assert replies[-1] == (GO, ACK, b"")

    def send(self, data):
        self.socket.sendall(data)

    def receive(self, length):
        data = bytearray(length)
        rest = memoryview(data)
        while rest:
            count = self.socket.recv_into(rest)
            if not count:
                raise ConnectionResetError
            rest = rest[count:]
        return bytes(data)

    def receive_rest(self):
        """Everything until the server closes."""
        pieces = []
        try:
            while piece := self.socket.recv(1 << 20):
                pieces.append(piece)
        except ConnectionResetError:
            pass
        return b"".join(pieces)

    def prepare(self, command, offset=0, length=0, flags=0):
        """A cookie and a header, not yet sent."""
        self._last_cookie += 1
        if command == READ:
            self._reads[self._last_cookie] = offset, length
        return self._last_cookie, request(command, offset, length, flags, self._last_cookie)

    def submit(self, command, offset=0, length=0, flags=0, payload=b""):
        cookie, header = self.prepare(command, offset, length, flags)
        self.send(header + payload)
        return cookie

    def reply(self):
        """The next reply, as (cookie, error, data)."""
        magic, middle, cookie = struct.unpack(">I4sQ", self.receive(16))
        read = self._reads.pop(cookie, None)
        if not (self.structured and read):
            assert magic == 0x67446698
            error = int.from_bytes(middle)
            return cookie, error, self.receive(read[1] if read and not error else 0)
        assert magic == 0x668E33EF
        flags, kind = struct.unpack(">HH", middle)
        assert flags == 1
        chunk = self.receive(int.from_bytes(self.receive(4)))
        if kind == 0x8001:
            error, text_bytes = struct.unpack_from(">IH", chunk)
            assert error and len(chunk) == 6 + text_bytes
            return cookie, error, b""
        assert (kind, int.from_bytes(chunk[:8]), len(chunk) - 8) == (1, *read)
        return cookie, 0, chunk[8:]

    def replies(self, count):
        return {cookie: (error, data) for cookie, error, data in (self.reply() for _ in range(count))}

    def call(self, *arguments, **keywords):
        cookie = self.submit(*arguments, **keywords)
        return self.replies(1)[cookie]
