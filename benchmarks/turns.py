"""The longest that background work holds the engine's loop, on members of 20 TB beside members of 20 GB.

The real engine runs in virtual time on drives that take 2 ms, and each turn is timed by the processor.
"""

import argparse
import gc
import time
from collections.abc import Callable
from functools import partial

from toleraid import compiled

compiled.use()

from benchmarks.hollow import HollowArray
from benchmarks.report import print_machine, print_table
from toleraid import coding
from toleraid.drives import Behaviour
from toleraid.engine import spawn, together
from toleraid.ondisk import SECTOR_BYTES, Consistency, Geometry, Layout

SIZES = 20 * 10**12, 20 * 10**9
BLANK, FULL, EVERY_OTHER = b"\0", b"\xff", b"\xaa"


def started(member_bytes: int, zones: bytes, consistency: Consistency = Consistency.JOURNAL) -> HollowArray:
    geometry = Geometry.plan(8, 2, 64 << 10, Layout.ROTATING, member_bytes)
    array = HollowArray(geometry, consistency, Behaviour(latency_seconds=0.002))
    array.lay_out(zones)
    array.start()
    return array


def first_sync(member_bytes: int) -> HollowArray:
    array = started(member_bytes, BLANK)
    array.commands.initialise()
    return array


def rebuild(member_bytes: int, zones: bytes) -> HollowArray:
    array = started(member_bytes, zones)
    spawn(array.commands.fail(array.members[0]))
    spawn(array.commands.replace(array.members[0], array.new_drive()))
    return array


def scrub(member_bytes: int, zones: bytes, damaged: bool = False) -> HollowArray:
    array = started(member_bytes, zones)
    array.drives[0].is_damaged = damaged
    spawn(array.commands.start_scrub(repair=True))
    return array


def resync(member_bytes: int) -> HollowArray:
    array = clearing_bits(member_bytes)
    array.start()
    return array


def clearing_bits(member_bytes: int) -> HollowArray:
    """After writes all over the array, which set as many intent bits."""
    array = started(member_bytes, FULL, Consistency.BITMAP)
    writes = (array.write(array.anywhere(), SECTOR_BYTES) for _ in range(50_000))
    array.do(together(array.loop, writes, at_once=1000))
    return array


WORK: dict[str, Callable[[int], HollowArray]] = {
    "initialise": first_sync,
    "Rebuild of a blank array": partial(rebuild, zones=BLANK),
    "Rebuild of a full one": partial(rebuild, zones=FULL),
    "Scrub, every other zone blank": partial(scrub, zones=EVERY_OTHER),
    "Repair of a member that is all wrong": partial(scrub, zones=FULL, damaged=True),
    "Resync after scattered writes": resync,
    "Clearing their bits": clearing_bits,
}


def measure(name: str, seconds: float) -> list[str]:
    turns = []
    for member_bytes in SIZES:
        array = WORK[name](member_bytes)
        gc.collect()
        array.longest_turn, until, give_up = 0.0, array.loop.now + seconds, time.monotonic() + seconds
        while array.loop.now < until and time.monotonic() < give_up:
            array.pause(0.01)
        turns.append(array.longest_turn)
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
