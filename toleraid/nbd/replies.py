"""The stream of replies: answers in, buffers to send out, no system calls."""

import os
from collections import deque
from collections.abc import Sequence
from typing import Final

from .wire import (
    ALLOCATION_ID,
    CHUNK_BLOCK_STATUS,
    CHUNK_DONE,
    CHUNK_ERROR,
    CHUNK_MAGIC,
    CHUNK_OFFSET_DATA,
    DATA_CHUNK,
    ERROR_CHUNK,
    EXTENT,
    HOLE_OF_ZEROS,
    SIMPLE_REPLY,
    SIMPLE_REPLY_MAGIC,
    STATUS_CHUNK,
    WIRE_EIO,
    WIRE_FROM_ERRNO,
)

_IOV_MAX: Final = os.sysconf("SC_IOV_MAX")
# A send goes on for as long as the client keeps up. Meanwhile no request is heard, and the drives run dry.
_BYTES_PER_SEND: Final = 2 << 20
_OFFSET_BYTES: Final = 8
_CONTEXT_ID_BYTES: Final = 4
_TEXTLESS_ERROR_BYTES: Final = 6


class Outbox:
    """Replies in the order they will be sent. Read payloads are referred to, never copied."""

    __slots__ = ("buffers", "replies", "charged_bytes", "_structured", "_queued_bytes", "_sent_bytes")

    def __init__(self, structured_replies: bool) -> None:
        self.buffers: list[bytes | memoryview] = []
        self.replies: deque[tuple[int, int]] = deque()
        """For each reply not fully sent, where in the stream it ends and what it was charged."""
        self.charged_bytes = 0
        self._structured = structured_replies
        self._queued_bytes = 0
        self._sent_bytes = 0

    def add_data(
        self, cookie: int, offset: int, length: int, views: Sequence[memoryview], charge: int
    ) -> None:
        """One chunk carries the whole read, so the don't-fragment flag is always honoured."""
        if self._structured:
            chunk_bytes = _OFFSET_BYTES + length
            header = DATA_CHUNK.pack(CHUNK_MAGIC, CHUNK_DONE, CHUNK_OFFSET_DATA, cookie, chunk_bytes, offset)
        else:
            header = SIMPLE_REPLY.pack(SIMPLE_REPLY_MAGIC, 0, cookie)
        self.buffers.append(header)
        given = 0
        for view in views:
            self.buffers.append(view)
            given += len(view)
        assert given == length
        self._queued_bytes = end = self._queued_bytes + len(header) + length
        self.replies.append((end, charge))
        self.charged_bytes += charge

    def add_status(self, cookie: int, error: int, for_read: bool = False) -> None:
        code = WIRE_FROM_ERRNO.get(error, WIRE_EIO)
        if for_read and self._structured:
            reply = ERROR_CHUNK.pack(
                CHUNK_MAGIC, CHUNK_DONE, CHUNK_ERROR, cookie, _TEXTLESS_ERROR_BYTES, code, 0
            )
        else:
            reply = SIMPLE_REPLY.pack(SIMPLE_REPLY_MAGIC, code, cookie)
        self._add(reply)

    def add_extents(self, cookie: int, extents: Sequence[tuple[int, bool]]) -> None:
        body = b"".join([EXTENT.pack(length, HOLE_OF_ZEROS if blank else 0) for length, blank in extents])
        size = _CONTEXT_ID_BYTES + len(body)
        self._add(
            STATUS_CHUNK.pack(CHUNK_MAGIC, CHUNK_DONE, CHUNK_BLOCK_STATUS, cookie, size, ALLOCATION_ID) + body
        )

    def _add(self, reply: bytes) -> None:
        self.buffers.append(reply)
        self._queued_bytes = end = self._queued_bytes + len(reply)
        self.replies.append((end, 0))

    def next_buffers(self) -> list[bytes | memoryview]:
        """For one system call."""
        buffers = self.buffers[:_IOV_MAX]
        if self._queued_bytes - self._sent_bytes > _BYTES_PER_SEND:
            total = 0
            for count, buffer in enumerate(buffers, 1):
                total += len(buffer)
                if total >= _BYTES_PER_SEND:
                    return buffers[:count]
        return buffers

    def sent(self, count: int) -> int:
        """Drops that many bytes from the front. Returns the charges of the replies this finished."""
        self._sent_bytes += count
        if self._sent_bytes == self._queued_bytes:
            return self.clear()

        buffers, whole = self.buffers, 0
        while count >= (length := len(buffers[whole])):
            count -= length
            whole += 1
        del buffers[:whole]
        buffers[0] = buffers[0][count:]

        # The last byte of a view keeps all of its buffer, so there is no refund for part of a reply.
        refund = 0
        while self.replies[0][0] <= self._sent_bytes:
            refund += self.replies.popleft()[1]
        self.charged_bytes -= refund
        return refund

    def clear(self) -> int:
        """Drops everything, and returns its charges."""
        self.buffers.clear()
        self.replies.clear()
        refund = self.charged_bytes
        self.charged_bytes = self._queued_bytes = self._sent_bytes = 0
        return refund
