"""Background work on the largest members lets the loop turn. benchmarks/turns.py times it."""

import pytest

from tests.simulator.bench import KIB, Bench
from tests.simulator.drive import PAGE
from toleraid.engine import spawn
from toleraid.ondisk import Geometry, Layout, bitmap


def huge(consistency, in_use):
    bench = Bench(Geometry.plan(4, 2, 64 * KIB, Layout.ROTATING, 20 * 10**12), consistency)
    geometry = bench.geometry
    flags = bitmap.encode(bitmap.uniform(in_use, geometry.zones), bench.uuid, geometry.zone_bitmap_offset)
    for drive in bench.drives:
        drive.write(geometry.zone_bitmap_offset, flags)
    return bench


def test_a_rebuild_passes_over_blank_zones():
    bench = huge("journal", False).start(background_bytes_per_second=8 << 20)
    bench.write(last := bench.geometry.size_bytes - PAGE, data := bench.rng.randbytes(PAGE))
    old, _ = bench.locate(last)
    bench.do(bench.commands.fail(bench.uuid_of(old)))
    bench.do(bench.commands.replace(bench.uuid_of(old), bench.port(new := bench.new_drive(used=False))))
    bench.pause(20)
    assert bench.member(new).state == "active" and new.read(bench.locate(last)[1], PAGE) == data


@pytest.mark.parametrize("busy", [False, True])
def test_steps_that_wait_for_no_drive_take_a_turn_each(busy):
    """A scrub passes over rows that still await a resync, which a read-only array never does."""
    bench = huge("bitmap", True)
    for drive in bench.drives:
        drive.write(bench.geometry.zone_bitmap_offset, bytes(PAGE))  # Unknown, so all its zones are in doubt.
    bench.start(read_only=True)
    spawn(bench.commands.start_scrub(repair=False))
    done = [0]
    while done[-1] < 100 << 20:
        if busy:
            bench.volume.read(0, PAGE, lambda *_: None)
        bench.loop.run_once()
        done.append(bench.commands.status().scrub.unchecked_bytes)
        assert done[-1] - done[-2] <= 1 << 20
