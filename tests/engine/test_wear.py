"""What the drives write for each small write of a client, in virtual time."""

import pytest

from tests.simulator.bench import KIB, Bench, small_geometry
from tests.simulator.drive import PAGE
from toleraid.drives import Kind
from toleraid.ondisk import Geometry, Layout

GIB = 1 << 30


def counted(bench):
    """Collects the kind and length of every operation but reads."""
    seen = []
    for drive in bench.drives:
        drive.extra_seconds = lambda op: (op.kind is not Kind.READ and seen.append((op.kind, op.length))) or 0
    return seen


def six_plus_two(member_bytes, blank):
    geometry = Geometry.plan(8, 2, 64 * KIB, Layout.ROTATING, member_bytes)
    return Bench(geometry, blank=blank, files=False).start()


@pytest.mark.parametrize(("pause", "most_bytes", "most_flushes"), [(0.2, 18, 9), (1, 18, 9), (5, 20, 11)])
def test_a_trickle_of_synced_writes_pays_for_few_checkpoints(pause, most_bytes, most_flushes):
    """The stage, the journal and the write in place explain 15 times its bytes, and 6 flushes."""
    bench = six_plus_two(GIB, blank=False)
    seen, writes = counted(bench), 100
    for block in range(writes):
        bench.write(block * PAGE, b"w" * PAGE, fua=True)
        bench.pause(pause)
    assert sum(length for _, length in seen) < most_bytes * writes * PAGE
    assert sum(kind in (Kind.FLUSH, Kind.DURABLE_WRITE) for kind, _ in seen) < most_flushes * writes


def test_the_last_write_is_flushed_and_its_bit_cleared_all_the_same():
    bench = six_plus_two(GIB, blank=False)
    bench.write(0, b"w" * PAGE)
    bench.pause(1.5)
    assert not any(drive.undo for drive in bench.drives)
    bench.pause(70)
    assert not bench.drives[0].read(bench.geometry.intent_bitmap_offset, PAGE)[0]


def test_a_scattered_first_write_costs_about_a_stripe_on_members_of_16_tb():
    bench = six_plus_two(16 * 10**12, blank=True)
    seen, places = counted(bench), bench.rng.sample(range(0, bench.geometry.size_bytes, PAGE), 20)
    for offset in places:
        bench.write(offset, b"w" * PAGE)
    assert bench.wait().used_bytes == 20 * bench.geometry.stripe_bytes
    assert sum(length for _, length in seen) < 20 * 1.25 * 8 * 64 * KIB
    bench.crash()
    seen.clear()
    bench.start(without=[0])
    assert all(bench.read(offset, PAGE) == b"w" * PAGE for offset in places)
    assert sum(length for _, length in seen) < 1 << 20, "a start rewrites only the pages that differ"


def test_files_stay_sparse_around_a_small_first_write():
    bench = Bench(small_geometry(zone=16 * KIB), blank=True).start()
    bench.write(5 * bench.geometry.stripe_bytes, b"w" * PAGE)
    bench.wait()
    rows = range(
        bench.geometry.data_offset_bytes + 80 * KIB, bench.geometry.data_offset_bytes + 96 * KIB, PAGE
    )
    assert sum(at in drive.pages for drive in bench.drives for at in rows) == 3
