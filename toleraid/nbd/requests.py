"""The stream of requests: bytes in, validated requests out, no system calls."""

import errno
from typing import Final

from .export import Export
from .wire import (
    BLOCK_STATUS,
    DISCONNECT,
    DONT_FRAGMENT,
    FLUSH,
    FUA,
    MAX_PAYLOAD_BYTES,
    NO_HOLE,
    ONE_EXTENT,
    READ,
    REQUEST,
    REQUEST_MAGIC,
    TRIM,
    WRITE,
    WRITE_ZEROES,
    ProtocolError,
)

Request = tuple[int, int, int, int, int, int]
"""Error, command, flags, cookie, offset, length. With an error (an errno), it is only to be answered."""

INBOX_BYTES: Final = 128 << 10
MAX_SKIPPED_BYTES: Final = 2 * MAX_PAYLOAD_BYTES

_HEADER_BYTES: Final = REQUEST.size
# From this size on, one more system call per write is cheaper than a copy out of the inbox.
_LARGE_PAYLOAD_BYTES: Final = 64 << 10


class RequestParser:
    """Put bytes into `space()`, say how many to `received`, then call `next_request` until it has none.

    After a WRITE without an error, give `expect_payload` its buffer. No further request comes
    until `missing_bytes` is zero. The payload of a refused WRITE is skipped.
    """

    __slots__ = (
        "missing_bytes",
        "_export",
        "_size_bytes",
        "_structured",
        "_allowed_flags",
        "_inbox",
        "_start",
        "_end",
        "_payload",
        "_refused",
        "_bytes_to_skip",
    )

    def __init__(
        self, export: Export, structured_replies: bool, unread: bytes = b"", block_status: bool = False
    ) -> None:
        self.missing_bytes = 0
        self._export = export
        self._size_bytes = export.size_bytes
        self._structured = structured_replies
        self._allowed_flags = {
            READ: FUA | DONT_FRAGMENT if structured_replies else FUA,
            WRITE: FUA,
            FLUSH: FUA,
            TRIM: FUA,
            WRITE_ZEROES: FUA | NO_HOLE,
        }
        if block_status:
            self._allowed_flags[BLOCK_STATUS] = FUA | ONE_EXTENT
        self._inbox = memoryview(bytearray(INBOX_BYTES))
        self._inbox[: len(unread)] = unread
        self._start = 0
        self._end = len(unread)
        self._payload: memoryview | None = None
        self._refused: Request | None = None
        self._bytes_to_skip = 0

    @property
    def between_requests(self) -> bool:
        return self._start == self._end and not self.missing_bytes and self._refused is None

    def space(self) -> list[memoryview]:
        """Where the next bytes belong, in order: the rest of any payload, then the inbox."""
        inbox, kept = self._inbox, self._end - self._start
        if kept:
            assert kept < _HEADER_BYTES
            inbox[:kept] = inbox[self._start : self._end]
            self._start, self._end = 0, kept
            return [inbox[kept:]]
        self._start = self._end = 0
        if (payload := self._payload) is None:
            return [inbox]
        # Large writes come in runs. Stopping after the next header leaves its payload uncopied.
        after = inbox[:_HEADER_BYTES] if len(payload) >= _LARGE_PAYLOAD_BYTES else inbox
        return [payload[-self.missing_bytes :], after]

    def received(self, count: int) -> None:
        if missing := self.missing_bytes:
            if count < missing:
                self.missing_bytes = missing - count
                return
            count -= missing
            self.missing_bytes = 0
            self._payload = None
        self._end += count

    def next_request(self) -> Request | None:
        """Raises ProtocolError."""
        if self._refused is not None:
            return self._skip_payload()
        start = self._start
        if self._end - start < _HEADER_BYTES:
            return None
        magic, flags, command, cookie, offset, length = REQUEST.unpack_from(self._inbox, start)
        if magic != REQUEST_MAGIC:
            raise ProtocolError("it sent something other than a request", f"magic {magic:#x}")
        self._start = start + _HEADER_BYTES
        error = self._validate(command, flags, offset, length)
        request = error, command, flags, cookie, offset, length
        if not error or command != WRITE:
            return request
        if length > MAX_SKIPPED_BYTES:
            raise ProtocolError("it sent an oversized write", f"{length} bytes")
        self.refuse(request, error)
        return self._skip_payload()

    def refuse(self, request: Request, error: int) -> None:
        """Takes back the latest request. It comes again, with this error, once any payload has passed."""
        # Clients do not expect the answer to a request that they are still sending.
        _, command, _, _, _, length = request
        self._refused = error, *request[1:]
        self._bytes_to_skip = length if command == WRITE else 0

    def expect_payload(self, payload: memoryview) -> bool:
        """Returns whether the payload is already complete."""
        start, end = self._start, self._end
        payload_end = start + len(payload)
        if payload_end <= end:
            payload[:] = self._inbox[start:payload_end]
            self._start = payload_end
            return True
        payload[: end - start] = self._inbox[start:end]
        self._start = end
        self._payload = payload
        self.missing_bytes = payload_end - end
        return False

    def close(self) -> None:
        """Lets go of all buffers, since a connection can outlive its stream by a long time."""
        self._payload = None
        self._inbox = memoryview(b"")

    def _skip_payload(self) -> Request | None:
        skipped = min(self._bytes_to_skip, self._end - self._start)
        self._start += skipped
        self._bytes_to_skip -= skipped
        if self._bytes_to_skip:
            return None
        request, self._refused = self._refused, None
        return request

    def _validate(self, command: int, flags: int, offset: int, length: int) -> int:
        allowed_flags = self._allowed_flags.get(command)
        if allowed_flags is None:
            return 0 if command == DISCONNECT else errno.EINVAL
        if flags & ~allowed_flags:
            return errno.EINVAL
        if command in (READ, BLOCK_STATUS):
            if length > MAX_PAYLOAD_BYTES and command == READ:
                return errno.EOVERFLOW if self._structured else errno.EINVAL
            return 0 if length and self._holds(offset + length) else errno.EINVAL
        if command == FLUSH:
            return errno.EINVAL if offset or length else 0
        if self._export.read_only:
            return errno.EPERM
        if not length or (command == WRITE and length > MAX_PAYLOAD_BYTES):
            return errno.EINVAL
        if not self._holds(offset + length):
            return errno.EINVAL if command == TRIM else errno.ENOSPC
        return 0

    def _holds(self, end: int) -> bool:
        if end > self._size_bytes:  # It may have grown, and the kernel's client have been told.
            self._size_bytes = self._export.size_bytes
        return end <= self._size_bytes
