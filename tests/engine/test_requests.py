"""Reads and writes of every shape, whole and degraded."""

import errno
import gc
from itertools import combinations

import pytest
import reedsolo

from tests.simulator.bench import KIB, POOL, Bench, payload, small_geometry
from tests.simulator.drive import PAGE
from toleraid.engine import ArrayError
from toleraid.ondisk import Layout
from toleraid.policy import Policy, ReadSettings


def scribble(bench, data, count):
    rng, stripe = bench.rng, bench.geometry.stripe_bytes
    for _ in range(count):
        grain = rng.choice([1, 512, 4096, stripe])
        offset = rng.randrange(len(data)) // grain * grain
        length = min(
            len(data) - offset, grain * rng.randint(1, max(1, rng.choice([9, 5000, 2 * stripe]) // grain))
        )
        if rng.random() < 0.2:
            bench.call(bench.volume.zero, offset, length, False, rng.random() < 0.5)
            data[offset : offset + length] = bytes(length)
        else:
            data[offset : offset + length] = new = rng.randbytes(length)
            bench.write(offset, new)
        start = max(0, offset - rng.randrange(5000))
        assert bench.read(start, min(len(data) - start, length + 5000)) == data[start : start + length + 5000]


@pytest.mark.parametrize("layout", Layout)
@pytest.mark.parametrize(
    ("data", "parity", "expansion"),
    [(2, 1, 1), (1, 2, 1), (4, 2, 1), (3, 3, 1), (2, 4, 1), (5, 1, 2), (3, 2, 4)],
)
def test_any_bytes_come_back_without_any_m_members(data, parity, expansion, layout, consistency):
    bench = Bench(
        small_geometry(data, parity, layout=layout, rows=128 * KIB, expansion=expansion), consistency
    ).start()
    expected = bench.fill()
    scribble(bench, expected, 60)
    bench.stop()
    for lost in combinations(range(data + parity), parity):
        assert bench.start(without=lost).read() == expected, lost
        bench.stop()


@pytest.mark.parametrize("lost", [(0,), (0, 1), (2, 5)])
def test_degraded_writes_are_kept(bench, lost):
    bench.stop()
    scribble(bench.start(without=lost), bench.data, 80)
    bench.stop()
    assert bench.start(without=lost).read() == bench.data


def test_the_widest_array_with_the_largest_chunk():
    bench = Bench(
        small_geometry(28, 4, 1024 * KIB, rows=2048 * KIB, unit=1024 * KIB, journal=888 * KIB)
    ).start()
    bench.write(12345, data := bench.rng.randbytes(30 << 20))
    bench.stop()
    assert bench.start(without=(0, 9, 30, 31)).read(12345, len(data)) == data


def test_the_data_area_is_left_symmetric_raid6():
    bench = Bench(small_geometry(3, 2, chunk=4 * KIB, rows=32 * KIB)).start()
    data = bench.fill()
    reedsolo.init_tables(0x11D)
    for stripe in range(8):
        row = [drive.read(bench.geometry.data_offset_bytes + stripe * PAGE, PAGE) for drive in bench.drives]
        p = 4 - stripe % 5
        chunks = [row[(p + 2 + i) % 5] for i in range(3)]
        assert b"".join(chunks) == data[stripe * 3 * PAGE :][: 3 * PAGE]
        assert row[p] == bytes(a ^ b ^ c for a, b, c in zip(*chunks, strict=True))
        assert row[(p + 1) % 5] == bytes(
            a ^ reedsolo.gf_mul(2, b) ^ reedsolo.gf_mul(4, c) for a, b, c in zip(*chunks, strict=True)
        )


@pytest.mark.parametrize(
    ("chunks", "reads", "writes"),
    [(0, 3, 3), (5, 1, 7), (6, 0, 8)],
    ids=["read-modify-write", "reconstruct-write", "full stripe"],
)
def test_a_write_takes_the_cheapest_way(chunks, reads, writes):
    bench = Bench(small_geometry(6, 2), "bitmap").start(reads=ReadSettings(Policy.NONE))
    bench.fill()
    before = [(drive.bytes_read, drive.bytes_written) for drive in bench.drives]
    length = chunks * 16 * KIB or PAGE
    bench.write(0, bytes(length))
    width = min(length, 16 * KIB)
    assert sum(d.bytes_read - b[0] for d, b in zip(bench.drives, before, strict=True)) == reads * width
    assert sum(d.bytes_written - b[1] for d, b in zip(bench.drives, before, strict=True)) == writes * width


def test_one_member_too_few_is_refused_untouched(bench):
    bench.stop()
    before = [dict(drive.pages) for drive in bench.drives]
    with pytest.raises(ArrayError, match=r"needs 4 current members and has 3.*drive0 was not found"):
        bench.start(without=(0, 1, 2))
    assert [drive.pages for drive in bench.drives] == before


def test_bad_sectors_on_more_than_m_members_lose_nothing_if_their_rows_differ(bench):
    for index, drive in enumerate(bench.drives[1:5]):
        drive.bad.add(bench.geometry.data_offset_bytes + index * PAGE)
    bench.write(100, new := bench.rng.randbytes(20 * KIB))
    bench.data[100 : 100 + len(new)] = new
    assert bench.read() == bench.data


def test_whole_stripes_are_unmapped_on_the_members_and_the_edges_kept(bench):
    stripe, start = bench.geometry.stripe_bytes, bench.geometry.data_offset_bytes
    bench.call(bench.volume.trim, stripe - 512, 2 * stripe + 1024, False)
    bench.data[stripe : 3 * stripe] = bytes(2 * stripe)
    assert not any(
        at in d.pages for d in bench.drives for at in range(start + 16 * KIB, start + 48 * KIB, PAGE)
    )
    assert bench.read() == bench.data
    assert bench.scrub().mismatches == 0


def test_zeroing_without_holes_keeps_the_space(bench):
    bench.call(bench.volume.zero, 0, bench.geometry.stripe_bytes, False, False)
    assert all(drive.pages[bench.geometry.data_offset_bytes] == bytes(PAGE) for drive in bench.drives)


def test_a_member_that_cannot_unmap_is_sent_zeros_and_later_trims_are_ignored(bench):
    stripe = bench.geometry.stripe_bytes
    bench.drives[2].can_unmap = False
    bench.call(bench.volume.trim, 0, stripe, False)
    bench.call(bench.volume.trim, 2 * stripe, stripe, False)
    assert bench.read() == bytes(stripe) + bench.data[stripe:]
    assert bench.scrub().mismatches == 0
    assert bench.commands.status().state == "clean"


def test_a_losers_late_error_is_repaired(bench):
    drive, offset = bench.locate(0)
    drive.bad.add(offset)
    drive.hung = True
    assert bench.read(0, PAGE) == bench.data[:PAGE]
    assert bench.member(drive).read_errors == 0
    drive.unhang()
    bench.pause(1)
    assert (drive.bad, bench.member(drive).repaired_sectors) == (set(), 1)
    assert drive.read(offset, PAGE) == bench.data[:PAGE]


def test_a_late_read_does_not_land_in_a_reply(bench):
    drive, _ = bench.locate(0)
    drive.hung = True
    (views,) = bench.call(bench.volume.read, 0, PAGE)
    drive.dead = True  # Its read will now scribble on whatever buffer it was given.
    drive.unhang()
    bench.pause(1)
    assert b"".join(views) == bench.data[:PAGE]


def test_writes_stuck_behind_a_hung_member_do_not_hold_up_reads(bench):
    bench.stop()
    bench.start(max_lagging=0, stage=False).drives[0].hung = True
    stuck, stripe = [], bench.geometry.stripe_bytes
    for _ in range(1000):
        bench.volume.write(0, payload(bench.data[:stripe]), False, stuck.append)
    began = bench.loop.now
    assert bench.read(stripe) == bench.data[stripe:]
    assert not stuck and bench.loop.now - began < 1


def test_buffers_come_back_without_the_collector(bench):
    gc.collect()
    gc.disable()
    try:
        before = POOL.used_bytes
        for drive in bench.drives:
            drive.stall_chance = 0.1
        bench.drives[1].bad.add(bench.geometry.data_offset_bytes)
        scribble(bench, bench.data, 50)
        bench.drives[3].dead = True
        scribble(bench, bench.data, 50)
        bench.scrub()
        bench.drives[4].dead = bench.drives[5].dead = True
        with pytest.raises(OSError, match=str(errno.EIO)):
            bench.write(0, bench.data)
        bench.drives[4].dead = bench.drives[5].dead = False
        bench.pause(30)
        while bench.array._resuming or any(drive.in_flight for drive in bench.drives):
            bench.pause(0.0007)
        assert POOL.used_bytes == before
    finally:
        gc.enable()


def test_blank_zones_are_reported_unless_a_write_is_in_them_or_the_array_has_halted(consistency):
    bench = Bench(consistency=consistency, blank=True).start()
    geometry, allocation = bench.geometry, bench.volume.allocation
    zone, size = geometry.zone_bytes * geometry.data, geometry.size_bytes
    bench.write(3 * zone + 5, b"staged, or in place")
    used = geometry.stripe_bytes if consistency == "journal" else zone
    expected = [(3 * zone - 7, True), (used, False), (size - 3 * zone - used - 1, True)]
    assert allocation(7, size - 8, 9) == expected and allocation(7, size - 8, 2) == expected[:2]
    bench.drain()
    expected = [(3 * zone - 7, True), (zone, False), (size - 4 * zone - 1, True)]
    assert allocation(7, size - 8, 9) == expected and allocation(3 * zone, 1, 9) == [(1, False)]
    for drive in bench.drives:
        drive.dead = True
    with pytest.raises(OSError):
        bench.read()
    assert allocation(0, size, 9) == [(size, False)]
