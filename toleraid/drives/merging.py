"""A layer that joins the adjacent reads, or writes, of one turn of the loop.

The loop submits nothing before its turn ends, so none is delayed. Only operations that allow it are
joined, since all get the error of any.
"""

from typing import Final

from .device import Completion, Device, Layer, Op
from .loop import Loop

MOST_BYTES: Final = 512 << 10
"""Each part waits for the whole, and by this size the fixed cost of an operation is lost in its transfer."""
MOST_PARTS: Final = 32


class MergingDevice(Layer):
    """`inner` must take reads with several buffers."""

    def __init__(self, loop: Loop, inner: Device) -> None:
        super().__init__(inner)
        self._loop = loop
        self._runs: list[_Run] = []
        self._by_end: dict[int, _Run] = {}

    def start(self, op: Op, completed: Completion) -> None:
        if not op.may_merge:
            self._inner.start(op, completed)
            return
        run = self._by_end.pop(op.offset, None)
        if run is None or not run.take(op, completed):
            if not self._runs:
                self._loop.before_wait(self._start_runs)
            self._runs.append(run := _Run(self._inner, op, completed))
        self._by_end[op.offset + op.length] = run

    def _start_runs(self) -> None:
        runs, self._runs = self._runs, []
        self._by_end.clear()
        for run in runs:
            run.start()


class _Run:
    def __init__(self, device: Device, first: Op, completed: Completion) -> None:
        self._device = device
        self._first = first
        self._length = first.length
        self._parts = [(first, completed)]

    def take(self, op: Op, completed: Completion) -> bool:
        full = self._length + op.length > MOST_BYTES or len(self._parts) == MOST_PARTS
        if full or op.kind is not self._first.kind:
            return False
        self._parts.append((op, completed))
        self._length += op.length
        return True

    def start(self) -> None:
        first = self._first
        if len(self._parts) == 1:
            first.may_merge = False  # So that its error is known to be its own.
            self._device.start(first, self._parts[0][1])
        else:
            buffers = [op.buffers[0] for op, _ in self._parts]
            self._device.start(Op(first.kind, first.offset, self._length, buffers), self._on_ended)

    def _on_ended(self, _whole: Op, error: int) -> None:
        for op, completed in self._parts:
            completed(op, error)
