import pytest

from tests.simulator.bench import KIB, Bench, small_geometry
from tests.simulator.drive import PAGE


def damaged(data, parity, drives, rows=3):
    bench = Bench(small_geometry(data, parity)).start()
    bench.data = bench.fill()
    bench.stop()
    bench.whole = [drive.read(bench.geometry.data_offset_bytes, 256 * KIB) for drive in bench.drives]
    for index in drives:
        bench.drives[index].write(
            bench.geometry.data_offset_bytes + 12 * KIB, bench.rng.randbytes(rows * PAGE)
        )
    return bench


def data_areas(bench):
    return [drive.read(bench.geometry.data_offset_bytes, 256 * KIB) for drive in bench.drives]


@pytest.mark.parametrize(("parity", "wrong"), [*((2, [i]) for i in range(6)), (3, [2]), (4, [0, 5])])
def test_the_wrong_member_is_named_and_mended(parity, wrong):
    bench = damaged(4, parity, wrong).start()
    before = data_areas(bench)
    found = bench.scrub()
    assert (found.mismatches, found.repaired, found.wrong_members) == (3, 0, {f"drive{i}": 3 for i in wrong})
    assert data_areas(bench) == before
    assert bench.scrub(repair=True).repaired == 3
    bench.crash()
    assert data_areas(bench) == bench.whole


@pytest.mark.parametrize(
    ("parity", "wrong", "lost"), [(1, [1], []), (2, [1, 2], []), (2, [1], [3]), (3, [0, 4], [])]
)
def test_what_cannot_be_attributed_is_reported_and_left(parity, wrong, lost):
    bench = damaged(4, parity, wrong).start(without=lost)
    before = data_areas(bench)
    found = bench.scrub(repair=True)
    assert (found.mismatches, found.unattributed, found.repaired) == (3, 3, 0)
    assert found.unattributed_offsets == [0, 64 * KIB]
    assert data_areas(bench) == before


def test_an_unreadable_sector_is_not_rewritten_from_shards_that_disagree():
    bench = damaged(4, 2, [1], rows=1).start()
    bench.drives[2].bad.add(bad := bench.geometry.data_offset_bytes + 12 * KIB)
    assert bench.scrub(repair=True).unattributed == 1
    assert bench.drives[2].bad == {bad}


def test_unreadable_sectors_are_rewritten_and_are_no_mismatch():
    bench = damaged(4, 2, []).start()
    start = bench.geometry.data_offset_bytes
    bench.drives[0].bad.update(range(start, start + 40 * KIB, PAGE))
    assert bench.scrub().mismatches == 0
    assert (bench.drives[0].bad, bench.member(0).repaired_sectors, bench.member(0).state) == (
        set(),
        10,
        "active",
    )
    assert data_areas(bench) == bench.whole


def test_a_dead_member_is_found_by_a_scrub():
    bench = damaged(4, 2, []).start()
    bench.drives[4].dead = True
    assert bench.scrub().mismatches == 0
    assert bench.member(4).state == "failed"
