"""The longest that background work holds the engine's loop, on members of 20 TB beside members of 20 GB.

The real engine runs in virtual time on drives that answer at once, and each turn is timed by the processor.
"""

import argparse
import gc
import time
from collections.abc import Callable
from functools import partial
from random import Random
from uuid import UUID

from toleraid import compiled

compiled.use()

from benchmarks.report import print_machine, print_table
from toleraid import coding
from toleraid.drives import ZEROS, Completion, Device, Kind, Op, Pool, VirtualLoop
from toleraid.engine import Array, Commands, Settings, Volume, run_to_end, spawn
from toleraid.ondisk import (
    SECTOR_BYTES,
    Consistency,
    Geometry,
    Layout,
    bitmap,
    first_superblocks,
    initial_writes,
)

SIZES = 20 * 10**12, 20 * 10**9
POOL = Pool(128 << 20)


class Hollow(Device):
    """Keeps its superblocks and bitmaps. The rest reads as zeros, or as one stamp that no parity matches."""

    def __init__(self, loop: VirtualLoop, geometry: Geometry, name: str, pages: dict[int, bytes]) -> None:
        super().__init__(name, geometry.member_bytes, 32, can_unmap=True)
        self.loop, self.pages, self.damaged = loop, pages, False
        self._kept_bytes = geometry.journal_offset

    def start(self, op: Op, completed: Completion) -> None:
        self.loop.call_later(0.002, partial(self._complete, op, completed))

    def close(self) -> None:
        pass

    def _complete(self, op: Op, completed: Completion) -> None:
        began = time.thread_time()
        if op.offset >= self._kept_bytes and op.kind is Kind.READ:
            op.buffers[0][:] = b"x" * op.length if self.damaged else ZEROS[: op.length]
        for at in range(0, op.length if op.offset < self._kept_bytes else 0, SECTOR_BYTES):
            page = op.buffers[0][at : at + SECTOR_BYTES]
            if op.kind is Kind.READ:
                page[:] = self.pages.get(op.offset + at, bytes(SECTOR_BYTES))
            else:
                self.pages[op.offset + at] = bytes(page)
        Trial.drives_seconds += time.thread_time() - began
        completed(op, 0)


class Trial:
    drives_seconds = 0.0
    """Which a real drive would not take from the loop."""

    def __init__(self, member_bytes: int, consistency: Consistency, zones: bytes = b"\1") -> None:
        """6+2. `zones` is the pattern of initialised and blank ones."""
        self.geometry = geometry = Geometry.plan(8, 2, 64 << 10, Layout.ROTATING, member_bytes)
        self._rng, self._uuid, self._pages = Random(0), UUID(int=1), list[dict[int, bytes]]()
        members = [(UUID(int=2 + slot), f"drive{slot}") for slot in range(geometry.slots)]
        flags, at = (zones * geometry.zones)[: geometry.zones], geometry.zone_bitmap_offset
        zone_map = at, bitmap.encode(flags, self._uuid, at)
        for superblock in first_superblocks(self._uuid, "big", 0, geometry, consistency, members):
            writes = [*initial_writes(superblock, in_use=True), zone_map]
            self._pages.append(
                {
                    at + i: raw[i : i + SECTOR_BYTES]
                    for at, raw in writes
                    for i in range(0, len(raw), SECTOR_BYTES)
                }
            )
        self.start()

    def start(self) -> None:
        """Again, as after a crash."""
        self.loop = loop = VirtualLoop()
        self.drives = [Hollow(loop, self.geometry, f"drive{n}", pages) for n, pages in enumerate(self._pages)]
        self.array = Array(loop, POOL, self._uuid, self.drives, Settings(), lambda *_: None, self._rng)
        self.volume, self.commands = Volume(self.array), Commands(self.array)
        run_to_end(loop, self.array.start())

    def scatter_writes(self, count: int) -> None:
        """All over the array, so that as many intent bits are set."""
        answered: list[int] = []
        for _ in range(count):
            offset = self._rng.randrange(self.geometry.size_bytes // SECTOR_BYTES) * SECTOR_BYTES
            self.volume.write(offset, POOL.take(SECTOR_BYTES), False, answered.append)
        self.loop.run_until(lambda: len(answered) == count)

    def replace_one(self) -> None:
        spawn(self.commands.fail(UUID(int=2)))
        spawn(self.commands.replace(UUID(int=2), Hollow(self.loop, self.geometry, "new", {})))

    def longest_turn(self, seconds: float) -> float:
        """With the snapshots that the daemon takes meanwhile."""

        def publish() -> None:
            self.commands.snapshot()
            self.loop.call_later(0.25, publish)

        self.loop.call_later(0, publish)
        longest, until, give_up = 0.0, self.loop.now + seconds, time.monotonic() + seconds
        while self.loop.now < until and time.monotonic() < give_up:
            began = time.thread_time() - Trial.drives_seconds
            self.loop.run_once()
            longest = max(longest, time.thread_time() - Trial.drives_seconds - began)
        return longest


def first_sync(member_bytes: int) -> Trial:
    trial = Trial(member_bytes, Consistency.JOURNAL, b"\0")
    trial.commands.initialise()
    return trial


def rebuild(member_bytes: int, zones: bytes) -> Trial:
    trial = Trial(member_bytes, Consistency.JOURNAL, zones)
    trial.replace_one()
    return trial


def scrub(member_bytes: int, zones: bytes, damaged: bool = False) -> Trial:
    trial = Trial(member_bytes, Consistency.JOURNAL, zones)
    trial.drives[0].damaged = damaged
    spawn(trial.commands.start_scrub(repair=True))
    return trial


def resync(member_bytes: int) -> Trial:
    trial = clearing_bits(member_bytes)
    trial.start()
    return trial


def clearing_bits(member_bytes: int) -> Trial:
    trial = Trial(member_bytes, Consistency.BITMAP)
    for _ in range(50):
        trial.scatter_writes(1000)
    return trial


WORK: dict[str, Callable[[int], Trial]] = {
    "initialise": first_sync,
    "Rebuild of a blank array": partial(rebuild, zones=b"\0"),
    "Rebuild of a full one": partial(rebuild, zones=b"\1"),
    "Scrub, every other zone blank": partial(scrub, zones=b"\0\1"),
    "Repair of a member that is all wrong": partial(scrub, zones=b"\1", damaged=True),
    "Resync after scattered writes": resync,
    "Clearing their bits": clearing_bits,
}


def measure(name: str, seconds: float) -> list[str]:
    turns = []
    for member_bytes in SIZES:
        trial = WORK[name](member_bytes)
        gc.collect()
        turns.append(trial.longest_turn(seconds))
    return [name, f"{turns[0] * 1e3:.1f}", f"{turns[0] / turns[1]:.1f}"]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.turns", description=__doc__)
    parser.add_argument("--seconds", type=float, default=12, help="of each kind of work")
    seconds = parser.parse_args().seconds
    coding.self_test()
    print_machine()
    gc.disable()  # As in the daemon.
    rows = (measure(name, seconds) for name in WORK)
    print_table("The longest turn of the loop:", ["Work", "20 TB members, ms", "Over 20 GB members"], rows)


if __name__ == "__main__":
    main()
