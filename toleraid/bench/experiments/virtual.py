"""The real engine on emulated drives in virtual time, under writes, and reads that are all checked."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import astuple, dataclass, replace
from functools import partial
from itertools import islice
from random import Random
from uuid import UUID

import numpy as np

from toleraid.drives import (
    ZEROS,
    Behaviour,
    Callback,
    Completion,
    Device,
    EmulatedDevice,
    Kind,
    Loop,
    Op,
    Pool,
    VirtualLoop,
)
from toleraid.engine import Array, Commands, Counters, Future, Settings, Volume, run_to_end, sleep, together
from toleraid.ondisk import SECTOR_BYTES, Consistency, Geometry, Layout, first_superblocks, initial_writes
from toleraid.policy import Policy, ReadSettings

Arrival = tuple[float, int, int]
"""Seconds after the one before, an offset and a length."""

DEPTH = 32
_MEMBER_BYTES = 16 << 30
_POOL = Pool(64 << 20)
_NEVER_SECONDS = 1e9


class WrongData(Exception):
    """A request failed, or a read returned other bytes than were written."""


class _Memory(Device):
    """A drive whose data area repeats, so that a large one takes little memory."""

    def __init__(self, loop: Loop, path: str, geometry: Geometry, period_bytes: int, depth: int) -> None:
        super().__init__(path, geometry.member_bytes, depth, can_unmap=True)
        self._loop = loop
        self._data_offset, self._period_bytes = geometry.data_offset_bytes, period_bytes
        self._data = memoryview(bytearray(period_bytes))
        self._metadata: dict[int, memoryview] = {}

    def start(self, op: Op, completed: Completion) -> None:
        if op.kind is Kind.READ:
            at = 0
            for place in self._places(op.offset, op.length):
                op.buffers[0][at : at + len(place)] = place
                at += len(place)
        else:
            self.store(op.offset, b"".join(op.buffers) or bytes(op.length))
        self._loop.call_soon(partial(completed, op, 0))

    def store(self, offset: int, data: bytes) -> None:
        at = 0
        for place in self._places(offset, len(data)):
            place[:] = data[at : at + len(place)]
            at += len(place)

    def close(self) -> None:
        self._metadata.clear()

    def _places(self, offset: int, length: int) -> Iterator[memoryview]:
        end = offset + length
        while offset < end:
            if offset < self._data_offset:
                place = self._metadata.setdefault(offset, memoryview(bytearray(ZEROS[:SECTOR_BYTES])))
            else:
                first = (offset - self._data_offset) % self._period_bytes
                place = self._data[first : first + end - offset]
            yield place
            offset += len(place)


@dataclass
class Measured:
    seconds: list[float]
    """The latency of each request, shortest first."""
    counters: Counters

    @property
    def mean(self) -> float:
        return float(np.mean(self.seconds))

    @property
    def extra_reads(self) -> float:
        return self.counters.extra_read_bytes / self.counters.read_bytes

    def percentile(self, percent: float) -> float:
        return float(np.percentile(self.seconds, percent, method="inverted_cdf"))


class VirtualArray:
    """Started, and full of random data. Its drives take no time until they are told to `behave`."""

    def __init__(
        self,
        data: int,
        parity: int,
        chunk_bytes: int,
        seed: int,
        layout: Layout = Layout.ROTATING,
        expansion: int = 1,
        depth: int = DEPTH,
        consistency: Consistency = Consistency.BITMAP,
    ) -> None:
        rng, slots = Random(seed), data + parity
        self.geometry = geometry = Geometry.plan(slots, parity, chunk_bytes, layout, _MEMBER_BYTES, expansion)
        self.loop = loop = VirtualLoop()
        period_bytes = slots * max(chunk_bytes, 64 << 10)  # Parity's rotation and the groups repeat in it.
        memories = [_Memory(loop, f"drive{slot}", geometry, period_bytes, depth) for slot in range(slots)]
        uuid, *members = [UUID(int=rng.getrandbits(128)) for _ in range(1 + slots)]
        named = [(member, memory.path) for member, memory in zip(members, memories, strict=True)]
        superblocks = first_superblocks(uuid, "experiment", 0, geometry, consistency, named)
        for memory, superblock in zip(memories, superblocks, strict=True):
            for offset, contents in initial_writes(superblock, in_use=True):
                memory.store(offset, contents)

        self.drives = [EmulatedDevice(loop, memory, Behaviour(), Random(rng.random())) for memory in memories]
        # An overloaded drive is a result here, not a reason to go on without it.
        settings = Settings(ReadSettings(Policy.NONE), max_lagging=0, member_timeout_seconds=_NEVER_SECONDS)
        self.array = Array(loop, _POOL, uuid, self.drives, settings, lambda *_: None, rng)
        self.volume, self.commands = Volume(self.array), Commands(self.array)
        run_to_end(loop, self.array.start())
        self._period = rng.randbytes(data * period_bytes)
        self._expected = self._period * 2
        run_to_end(loop, self._fill())

    def set_reads(self, reads: ReadSettings) -> None:
        self.array.configure(replace(self.array.settings, reads=reads))

    def set_stage(self, stage: bool) -> None:
        self.array.configure(replace(self.array.settings, stage=stage))

    def behave(self, behaviour: Behaviour, *slots: int) -> None:
        for slot in slots or range(len(self.drives)):
            self.drives[slot].behave(behaviour)

    def measure(self, arrivals: Iterator[Arrival], count: int) -> Measured:
        """Issues that many reads, each on time whether or not the others have ended, and waits for all."""
        return self._open_loop(arrivals, count, self._read)

    def measure_writes(self, arrivals: Iterator[Arrival], count: int, fua: bool) -> Measured:
        """As `measure` does."""
        return self._open_loop(arrivals, count, partial(self._write, fua))

    def keep_writing(self, arrivals: Iterator[Arrival], count: int, depth: int) -> None:
        """Keeps `depth` writes in flight, whatever their pauses, until that many are acknowledged."""

        def write(offset: int, length: int) -> Future[None]:
            ended: Future[None] = Future(self.loop)
            self._write(False, offset, length, partial(ended.set, None))
            return ended

        async def client() -> None:
            for _, offset, length in shared:
                await write(offset, length)

        shared = islice(arrivals, count)
        run_to_end(self.loop, together(self.loop, [client() for _ in range(depth)]))

    def drain(self) -> None:
        """Returns once every acknowledged write is durable and in place."""
        flushed: Future[int] = Future(self.loop)
        self.volume.flush(flushed.set)
        if error := run_to_end(self.loop, flushed):
            raise WrongData(f"a flush failed (errno {error})")
        run_to_end(self.loop, self.commands.wait())

    def stripes(self, pause: float, rng: Random) -> Iterator[Arrival]:
        """Whole stripes, at random places and even intervals."""
        size = self.geometry.stripe_bytes
        while True:
            yield pause, rng.randrange(self.geometry.size_bytes // size) * size, size

    def poisson(self, mean_pause: float, sizes: Sequence[int], rng: Random) -> Iterator[Arrival]:
        """Each begins with a random chunk."""
        chunk_bytes = self.geometry.chunk_bytes
        chunks = (self.geometry.size_bytes - max(sizes)) // chunk_bytes
        while True:
            yield rng.expovariate(1 / mean_pause), rng.randrange(chunks) * chunk_bytes, rng.choice(sizes)

    def aligned(self, per_second: float, size: int, rng: Random) -> Iterator[Arrival]:
        """Poisson arrivals, each at a multiple of its size."""
        while True:
            yield rng.expovariate(per_second), rng.randrange(self.geometry.size_bytes // size) * size, size

    def _open_loop(
        self, arrivals: Iterator[Arrival], count: int, send: Callable[[int, int, Callback], None]
    ) -> Measured:
        loop, before = self.loop, astuple(self.commands.status().counters)
        latencies: list[float] = []

        def ended(began: float) -> None:
            latencies.append(loop.now - began)

        async def issue() -> None:
            for _ in range(count):
                pause, offset, length = next(arrivals)
                await sleep(loop, pause)
                send(offset, length, partial(ended, loop.now))

        run_to_end(loop, issue())
        loop.run_until(lambda: len(latencies) == count)
        after = astuple(self.commands.status().counters)
        return Measured(sorted(latencies), Counters(*(b - a for a, b in zip(before, after, strict=True))))

    def _read(self, offset: int, length: int, ended: Callback) -> None:
        def done(error: int, views: Sequence[memoryview]) -> None:
            found = b"".join(views)
            if (
                error
                or len(found) != length
                or not self._expected.startswith(found, offset % len(self._period))
            ):
                raise WrongData(f"the read of {length} bytes at {offset} is wrong (errno {error})")
            ended()

        self.volume.read(offset, length, done)

    def _write(self, fua: bool, offset: int, length: int, ended: Callback) -> None:
        """Of the bytes that are there already: any others would show in every repeat of the data area."""

        def done(error: int) -> None:
            if error:
                raise WrongData(f"the write of {length} bytes at {offset} failed (errno {error})")
            ended()

        payload, first = _POOL.take(length), offset % len(self._period)
        payload[:] = self._expected[first : first + length]
        self.volume.write(offset, payload, fua, done)

    async def _fill(self) -> None:
        payload = _POOL.take(len(self._period))
        payload[:] = self._period
        written: Future[int] = Future(self.loop)
        self.volume.write(0, payload, True, written.set)
        if error := await written:
            raise WrongData(f"filling the array failed (errno {error})")
        await sleep(self.loop, 60)  # The bitmap is cleared meanwhile.
