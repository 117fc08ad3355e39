import pytest

from tests.simulator.bench import KIB, Bench, filled, small_geometry
from tests.simulator.drive import PAGE
from toleraid.engine import ArrayError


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


def scrub_slowly(bench, repair=False):
    """Damages the first row and the last, and scrubs about half of the way in 40 s."""
    bench.stop()
    for row in 0, bench.geometry.data_bytes - PAGE:
        bench.drives[1].write(bench.geometry.data_offset_bytes + row, b"x" * PAGE)
    bench.start(background_bytes_per_second=bench.geometry.data_bytes // 80)
    bench.do(bench.commands.start_scrub(repair))
    bench.pause(40)
    return bench.commands.status().scrub


@pytest.mark.parametrize("ending", ["stop", "crash"])
def test_a_scrub_goes_on_after_a_restart_with_its_counts(consistency, ending):
    bench = filled(consistency=consistency, rows=8192 * KIB, unit=256 * KIB)
    assert scrub_slowly(bench, repair=True).repaired == 1
    bench.stop() if ending == "stop" else bench.crash()
    before = bench.drives[0].bytes_read
    result = bench.start().do(bench.commands.scrub_result())
    assert (result.mismatches, result.repaired, result.checked_bytes) == (2, 2, bench.geometry.data_bytes)
    assert bench.drives[0].bytes_read - before < 0.8 * bench.geometry.data_bytes
    bench.stop()
    assert bench.start().commands.status().scrub is None


def test_a_cancelled_scrub_stays_so_and_keeps_its_findings(consistency):
    bench = filled(consistency=consistency, rows=8192 * KIB, unit=256 * KIB)
    scrub_slowly(bench)
    result = bench.do(bench.commands.cancel_scrub())
    bench.pause(100)
    assert (result.cancelled, result.finished, result.mismatches) == (True, False, 1)
    bench.crash()
    status = bench.start().commands.status()
    assert status.scrub is None and status.disputed_bytes == 4 * PAGE
    with pytest.raises(ArrayError, match="No scrub is running"):
        bench.do(bench.commands.cancel_scrub())
    assert bench.scrub(repair=True).repaired == 2


def test_a_repair_takes_the_place_of_a_scrub_that_was_only_resumed():
    bench = filled(rows=8192 * KIB, unit=256 * KIB)
    scrub_slowly(bench)
    bench.stop()
    assert bench.start().scrub(repair=True).repaired == 2


@pytest.mark.parametrize(
    ("fault", "state"), [("dead", "failed"), ("hung", "failed"), ("wiped", "failed"), ("bad sector", "spare")]
)
def test_a_scrub_reads_the_spares(bench, fault, state):
    bench.do(bench.commands.add(bench.port(spare := bench.new_drive())))
    spare.dead, spare.hung = fault == "dead", fault == "hung"
    if fault == "wiped":
        spare.wipe()
    if fault == "bad sector":
        spare.bad.add(bench.geometry.member_bytes // 64 // PAGE * PAGE * 40)
    assert bench.scrub().finished and bench.member(spare).state == state
    assert fault != "bad sector" or bench.member(spare).read_errors == 1


def test_a_dispute_outlasts_a_power_cut_that_undoes_the_write_that_mended_it():
    bench = filled(consistency="bitmap")
    bench.stop()
    drive, at = bench.locate(0)
    drive.write(at, b"j" * PAGE)
    assert bench.start().scrub().mismatches == 1
    bench.write(0, new := b"n" * PAGE)
    assert bench.scrub().mismatches == 0
    drive.forget_cache()
    bench.crash()
    assert bench.start().read(0, PAGE) in (new, bench.data[:PAGE])
