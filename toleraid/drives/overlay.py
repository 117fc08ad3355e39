"""A layer that keeps writes in memory, so a read-only array can recover without touching its drives."""

from functools import partial

from .device import ZEROS, Completion, Device, Kind, Layer, Op
from .loop import Loop

_PAGE_BYTES = 4096


class OverlayDevice(Layer):
    """Operations are page-aligned. Memory grows with what is written, which the journal's size bounds."""

    def __init__(self, loop: Loop, inner: Device) -> None:
        super().__init__(inner)
        self.can_unmap = True
        self._loop = loop
        self._pages: dict[int, memoryview] = {}
        self._zeroed: list[range] = []

    def start(self, op: Op, completed: Completion) -> None:
        if op.kind is Kind.READ:
            self._inner.start(op, partial(self._patch, completed))
            return
        span = range(op.offset, op.offset + op.length, _PAGE_BYTES)
        if op.buffers:
            data = memoryview(b"".join(op.buffers))
            self._pages.update({page: data[page - op.offset :][:_PAGE_BYTES] for page in span})
        elif span:
            self._zeroed.append(span)
            for page in span:
                self._pages.pop(page, None)
        self._loop.call_soon(partial(completed, op, 0))

    def _patch(self, completed: Completion, op: Op, error: int) -> None:
        buffer, start, end = op.buffers[0], op.offset, op.offset + op.length
        zeroed = [span for span in self._zeroed if span.start < end and start < span.stop]
        for page in range(start, end, _PAGE_BYTES):
            if page in self._pages:
                buffer[page - start : page - start + _PAGE_BYTES] = self._pages[page]
            elif any(page in span for span in zeroed):
                buffer[page - start : page - start + _PAGE_BYTES] = ZEROS[:_PAGE_BYTES]
        completed(op, error)  # A miss stays one, even on a page of ours: that only costs a decode.
