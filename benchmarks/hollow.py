"""The real engine in virtual time, on huge drives that keep no data. Each turn of its loop is timed."""

import gc
import os
import time
from collections.abc import Awaitable, Callable
from dataclasses import replace
from functools import partial
from random import Random
from typing import Any, TypeVar
from uuid import UUID

from benchmarks.usage import resident_bytes
from toleraid.drives import ZEROS, Behaviour, Completion, Device, EmulatedDevice, Kind, Op, Pool, VirtualLoop
from toleraid.engine import Array, Commands, Future, Settings, Volume, sleep, spawn
from toleraid.ondisk import SECTOR_BYTES, Consistency, Geometry, bitmap, first_superblocks, initial_writes

T = TypeVar("T")

POOL = Pool(128 << 20)
_ARRAY = UUID(int=1)
_DISCARD_BYTES_PER_SECOND = 1.3e9
_SNAPSHOT_SECONDS = 0.25


class Kept:
    def __init__(self, geometry: Geometry) -> None:
        self._start = memoryview(bytearray(b"\0") * geometry.journal_offset)
        self._fence, self._fence_offset = memoryview(bytearray(SECTOR_BYTES)), geometry.fence_offset

    def part(self, offset: int, length: int) -> memoryview:
        """Empty if it is not kept."""
        return self._fence if offset == self._fence_offset else self._start[offset : offset + length]


class Hollow(Device):
    """Keeps its superblocks, bitmaps and fence. The rest reads as zeros, or as what no parity matches."""

    seconds = 0.0
    """Spent in all of them, which real drives would not take from the loop."""

    def __init__(self, loop: VirtualLoop, geometry: Geometry, name: str, kept: Kept) -> None:
        super().__init__(name, geometry.member_bytes, 32, can_unmap=False)
        self.is_damaged = False
        self._loop, self._kept = loop, kept

    @property
    def can_discard(self) -> bool:
        return True

    def start(self, op: Op, completed: Completion) -> None:
        seconds = op.length / _DISCARD_BYTES_PER_SECOND * (op.kind is Kind.DISCARD)
        self._loop.call_later(seconds, partial(self._complete, op, completed))

    def close(self) -> None:
        pass

    def _complete(self, op: Op, completed: Completion) -> None:
        began, kept = time.thread_time(), self._kept.part(op.offset, op.length)
        if op.kind is Kind.READ:
            op.buffers[0][:] = kept or (b"x" * op.length if self.is_damaged else ZEROS[: op.length])
        elif kept:
            kept[:] = op.buffers[0]
        Hollow.seconds += time.thread_time() - began
        completed(op, 0)


class HollowArray:
    def __init__(self, geometry: Geometry, consistency: Consistency, behaviour: Behaviour) -> None:
        self.geometry, self.rng = geometry, Random(0)
        self.members = [UUID(int=2 + slot) for slot in range(geometry.slots)]
        self.longest_turn = 0.0
        """In seconds of the processor."""
        self.memory: list[int] = []
        """The bytes that this process had at each snapshot."""
        self._consistency, self._behaviour = consistency, behaviour
        self._kept = [Kept(geometry) for _ in self.members]

    def lay_out(self, pattern: bytes, until: float = 1.0, **state: Any) -> None:
        """Formats it anew. The zone bitmap repeats the bits of `pattern` over that share of the array."""
        geometry = self.geometry
        named = [(member, f"drive{slot}") for slot, member in enumerate(self.members)]
        superblocks = first_superblocks(_ARRAY, "big", 0, geometry, self._consistency, named)
        size, at = int(geometry.zones * until + 7) // 8, geometry.zone_bitmap_offset
        zones = at, bitmap.encode((pattern * (size // len(pattern) + 1))[:size], _ARRAY, at)
        for kept, superblock in zip(self._kept, superblocks, strict=True):
            for offset, raw in *initial_writes(replace(superblock, **state), in_use=False), zones:
                kept.part(offset, len(raw))[:] = raw

    def start(self) -> None:
        """If it was running, as after a crash."""
        self.loop = VirtualLoop()
        self.drives = [Hollow(self.loop, self.geometry, f"drive{n}", k) for n, k in enumerate(self._kept)]
        devices = [self._emulated(drive) for drive in self.drives]
        self.array = Array(self.loop, POOL, _ARRAY, devices, Settings(), lambda *_: None, self.rng)
        self.volume, self.commands = Volume(self.array), Commands(self.array)
        self.do(self.array.start())
        assert not self.commands.status().damage
        self._publish()

    def new_drive(self) -> Device:
        return self._emulated(Hollow(self.loop, self.geometry, "new", Kept(self.geometry)))

    def do(self, work: Awaitable[T]) -> T:
        outcome: Future[T] = Future(self.loop)

        async def finish() -> None:
            outcome.set(await work)

        self.loop.call_soon(partial(spawn, finish()))
        while not outcome.done:
            began = time.thread_time() - Hollow.seconds
            self.loop.run_once()
            self.longest_turn = max(self.longest_turn, time.thread_time() - Hollow.seconds - began)
        return outcome.value

    def pause(self, seconds: float) -> None:
        self.do(sleep(self.loop, seconds))

    def write(self, offset: int, length: int) -> Future[None]:
        return self._request(partial(self.volume.write, offset, ZEROS[:length], False))

    def trim(self, offset: int, length: int) -> Future[None]:
        return self._request(partial(self.volume.trim, offset, length, False))

    def zero(self, offset: int, length: int) -> Future[None]:
        return self._request(partial(self.volume.zero, offset, length, False, True))

    def read(self, offset: int, length: int) -> Future[None]:
        return self._request(partial(self.volume.read, offset, length))

    def anywhere(self) -> int:
        return self.rng.randrange(self.geometry.size_bytes // SECTOR_BYTES) * SECTOR_BYTES

    def _request(self, send: Callable[[Callable[..., None]], None]) -> Future[None]:
        answered: Future[None] = Future(self.loop)

        def done(error: int, *_: object) -> None:
            assert not error, f"a request failed with errno {error}"
            answered.set(None)

        send(done)
        return answered

    def _emulated(self, drive: Hollow) -> Device:
        return EmulatedDevice(self.loop, drive, self._behaviour, Random(self.rng.random()))

    def _publish(self) -> None:
        """As the daemon does, which also collects what is new."""
        gc.collect(1)
        self.commands.snapshot()
        self.memory.append(resident_bytes([os.getpid()]))
        self.loop.call_later(_SNAPSHOT_SECONDS, self._publish)
