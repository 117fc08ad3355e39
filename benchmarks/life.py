"""An array's life: 6+2 on 7200 rpm disks of 16 TB, on the real engine in virtual time.

Each stage starts from the zone bitmap that months would have left. The peer for its longest turn is the same
stage on disks of 16 GB, and for a rebuild among clients the same rebuild with none.
"""

import argparse
import gc
from collections.abc import Awaitable, Callable, Iterable, Iterator
from dataclasses import replace
from random import Random

from toleraid import compiled

compiled.use()

from benchmarks.hollow import POOL, HollowArray
from benchmarks.options import seconds
from benchmarks.report import print_machine, print_table
from toleraid import coding
from toleraid.drives import Behaviour
from toleraid.engine import sleep, spawn, together
from toleraid.ondisk import SECTOR_BYTES, Consistency, Geometry, Layout

MIB, GIB = 1 << 20, 1 << 30
SIZES = 16 * 10**12, 16 * 10**9
DISK = Behaviour(rpm=7200)
READS_A_SECOND = 8 * 78
"""Of 4 KiB, which keep eight such disks busy."""
LOADS = 0.05, 0.3
LONGEST_TRIM_BYTES = 4 * GIB - MIB
COPIED = 0.1
"""1.5 TiB of each member."""
_LEAST_SECONDS = 1e-4
"""A quicker request needed no drive. Its client pauses, or virtual time would stand still."""


def aged() -> bytes:
    """Bits of a file system that is 70% full, in runs from one stripe to a few hundred MiB."""
    rng, bits, at = Random(1), 0, 0
    while at < 1 << 20:
        used, blank = (int(scale * 2 ** rng.uniform(0, 10)) + 1 for scale in (0.7, 0.3))
        bits, at = bits | (1 << used) - 1 << at, at + used + blank
    return (bits % (1 << (1 << 20))).to_bytes(1 << 17, "little")


class Life:
    """Each stage is a method, which keeps its clients busy for `seconds` of virtual time."""

    def __init__(self, member_bytes: int, seconds: float, zone_bytes: int = 0) -> None:
        geometry = Geometry.plan(8, 2, 64 << 10, Layout.ROTATING, member_bytes)
        geometry = replace(geometry, zone_bytes=zone_bytes or geometry.zone_bytes)
        self.array, self._seconds = HollowArray(geometry, Consistency.JOURNAL, DISK), seconds
        self._size = geometry.size_bytes
        self._copied_rows = int(geometry.data_bytes * COPIED) // (64 * MIB) * 64 * MIB

    def mkfs(self) -> None:
        array = self._restart(b"\0")
        starts = range(0, self._size, LONGEST_TRIM_BYTES)
        trims = (array.trim(at, min(LONGEST_TRIM_BYTES, self._size - at)) for at in starts)
        array.do(together(array.loop, trims, at_once=128))
        array.do(array.zero(self._size // 2, 2 * GIB))
        self._keep(32, (array.write(at, SECTOR_BYTES) for at in range(0, self._size, 128 * MIB)))

    def copy(self) -> None:
        self._restart(b"\xff", COPIED)
        self._copy_then_burst()

    def copy_on_format_2(self) -> None:
        """Its zones are larger, and all that was copied is one range in the superblock."""
        self._restart(b"\0", fresh=((0, self._copied_rows),))
        self._copy_then_burst()

    def fstrim(self) -> None:
        array = self._restart(aged())

        def trim() -> Awaitable[None]:
            offset, length = array.anywhere(), int(2 ** array.rng.uniform(12, 31.9))
            return array.trim(offset, min(length // SECTOR_BYTES * SECTOR_BYTES, self._size - offset))

        self._keep(128, iter(trim, None))

    def scattered_writes(self) -> None:
        array = self._restart(aged())
        self._keep(128, iter(lambda: array.write(array.anywhere(), SECTOR_BYTES), None))

    def scrub(self) -> None:
        array = self._restart(aged())
        array.do(array.commands.start_scrub(repair=True))
        self.read_p99(LOADS[0])

    def rebuild(self) -> None:
        self.degrade(aged())
        self.begin_rebuild()
        self.read_p99(LOADS[0])

    def degrade(self, pattern: bytes) -> None:
        array = self._restart(pattern)
        array.do(array.commands.fail(array.members[0]))

    def begin_rebuild(self) -> None:
        self.array.do(self.array.commands.replace(self.array.members[0], self.array.new_drive()))
        self.array.pause(2)

    def rebuilt_bytes(self) -> int:
        progress = self.array.commands.status().progress
        assert progress, "the rebuild has ended"
        return progress.done_bytes

    def read_p99(self, load: float) -> float:
        """Reads arrive at random, whether or not the others have been answered."""
        array, latencies, rng = self.array, list[float](), Random(load)
        until = array.loop.now + self._seconds

        async def read() -> None:
            began = array.loop.now
            await array.read(rng.randrange(self._size // SECTOR_BYTES) * SECTOR_BYTES, SECTOR_BYTES)
            latencies.append(array.loop.now - began)

        async def arrive() -> None:
            while (pause := rng.expovariate(load * READS_A_SECOND)) < until - array.loop.now:
                await sleep(array.loop, pause)
                spawn(read())
            await sleep(array.loop, until - array.loop.now)

        array.do(arrive())
        return sorted(latencies)[len(latencies) * 99 // 100]

    def _restart(self, pattern: bytes, until: float = 1.0, **state: object) -> HollowArray:
        self.array.lay_out(pattern, until, **state)
        self.array.start()
        return self.array

    def _copy_then_burst(self) -> None:
        array, start = self.array, self._copied_rows * self.array.geometry.data
        self._keep(32, (array.write(at, 768 << 10) for at in range(start, self._size // 2, 768 << 10)))
        trims = [array.trim(n * start // 64 // MIB * MIB, 96 * MIB) for n in range(1, 63)]
        writes = [array.write(array.anywhere() // MIB * MIB, 256 << 10) for _ in range(64)]
        array.do(together(array.loop, [*trims, *writes]))

    def _keep(self, depth: int, requests: Iterable[Awaitable[None]]) -> None:
        loop, shared = self.array.loop, iter(requests)
        until = loop.now + self._seconds

        async def client(delay: float) -> None:
            await sleep(loop, delay)  # A socket does not deliver them all at once.
            while loop.now < until and (request := next(shared, None)):
                began = loop.now
                await request
                if loop.now - began < _LEAST_SECONDS:
                    await sleep(loop, 0.1)

        self.array.do(together(loop, [client(n / 10_000) for n in range(depth)]))


STAGES: dict[str, Callable[[Life], None]] = {
    "mkfs": Life.mkfs,
    "A long copy, then a burst of trims and first writes": Life.copy,
    "The same, on an array made in format 2": Life.copy_on_format_2,
    "fstrim": Life.fstrim,
    "Scattered writes": Life.scattered_writes,
    "A scrub": Life.scrub,
    "A rebuild": Life.rebuild,
}


def live(name: str, member_bytes: int, run_seconds: float) -> tuple[float, int]:
    """The stage's longest turn, and by how much memory rose after the first quarter of it."""
    zone_bytes = max(MIB, 1 << (member_bytes >> 21).bit_length()) if "format 2" in name else 0
    life = Life(member_bytes, run_seconds, zone_bytes)
    gc.collect()
    STAGES[name](life)
    memory = life.array.memory[len(life.array.memory) // 4 :]
    return life.array.longest_turn, max(memory) - memory[0]


def stages(run_seconds: float) -> Iterator[list[str]]:
    for name in STAGES:
        (turn, growth), (small, _) = (live(name, size, run_seconds) for size in SIZES)
        yield [name, f"{turn * 1e3:.1f}", f"{turn / small:.1f}", f"{growth / MIB:.1f}"]


def rebuilds(run_seconds: float) -> Iterator[list[str]]:
    life = Life(SIZES[0], run_seconds)
    life.degrade(b"\xff")
    degraded = [life.read_p99(load) for load in LOADS]
    life.begin_rebuild()
    done = life.rebuilt_bytes()
    life.array.pause(run_seconds / 4)
    idle = (life.rebuilt_bytes() - done) * 4 / run_seconds
    yield ["None", f"{idle / MIB:.0f}", "1", "", ""]
    for load, peer in zip(LOADS, degraded, strict=True):
        done = life.rebuilt_bytes()
        p99 = life.read_p99(load)
        rate = (life.rebuilt_bytes() - done) / run_seconds
        yield [
            f"{load:.0%}",
            f"{rate / MIB:.0f}",
            f"{rate / idle:.2f}",
            f"{p99 * 1e3:.0f}",
            f"{p99 / peer:.1f}",
        ]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.life", description=__doc__)
    parser.add_argument("--seconds", type=seconds, default=30.0, help="of virtual time, for each stage")
    run_seconds = parser.parse_args().seconds
    coding.self_test()
    print_machine()
    gc.disable()  # As in the daemon, which also has all its buffers from the start.
    for buffer in [POOL.take(MIB) for _ in range(128)]:
        buffer[:] = bytes(MIB)
    heads = ["Stage", "Longest turn, ms", "Over 16 GB members", "Growth of memory, MiB"]
    print_table("Stages of life:", heads, stages(run_seconds))
    heads = ["Load", "MiB/s", "Over idle", "Read p99, ms", "Over degraded"]
    print_table("The rebuild of a full array:", heads, rebuilds(run_seconds))


if __name__ == "__main__":
    main()
