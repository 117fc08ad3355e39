"""An array whose parity is as md left it."""

import pytest

from tests.simulator.bench import KIB, filled
from tests.simulator.drive import PAGE
from toleraid.drives import Kind
from toleraid.policy import Policy, ReadSettings

CRAWL = {"background_bytes_per_second": 1}


def adopted(consistency="journal", is_wrong=True, parity=2, **settings):
    bench = filled(parity=parity, consistency=consistency)
    bench.stop()
    bench.pass_for_adopted(range(0, bench.geometry.data_bytes, PAGE) if is_wrong else ())
    return bench.start(**settings)


@pytest.mark.parametrize("policy", list(Policy))
def test_reads_wait_for_a_slow_member_until_their_rows_are_checked(policy):
    bench = adopted(reads=ReadSettings(policy), **CRAWL)
    bench.drives[1].latency = 0.05
    for _ in range(8):
        assert bench.read() == bench.data
    status = bench.commands.status()
    assert (status.state, status.counters.hedges) == ("syncing", 0)
    assert status.unchecked_bytes == status.size_bytes


def test_the_check_puts_parity_right_and_keeps_the_data(consistency):
    bench = adopted(consistency)
    assert bench.wait().unchecked_bytes == 0
    assert any("parity that md left was wrong" in line for line in bench.log)
    assert not bench.scrub().mismatches
    bench.assert_whole_without(0, 3)


def test_data_that_both_parities_contradict_stays_as_md_served_it():
    bench = adopted(is_wrong=False, **CRAWL)
    drive, at = bench.locate(0)
    drive.write(at, b"x" * PAGE)
    bench.data[:PAGE] = b"x" * PAGE
    bench.stop()
    bench.start().assert_whole_without(drive)


def test_checked_rows_are_hedged_while_the_rest_are_not_and_a_restart_goes_on():
    bench = adopted(background_bytes_per_second=16 * KIB)
    bench.pause(8)
    bench.stop()
    left = bench.start(**CRAWL).commands.status().unchecked_bytes
    assert 0 < left < len(bench.data) * 3 // 4
    bench.drives[1].latency = 0.05
    for _ in range(8):
        assert bench.read(0, len(bench.data) - left) == bench.data[:-left]
    assert (hedges := bench.commands.status().counters.hedges)
    assert bench.read(len(bench.data) - left) == bench.data[-left:]
    assert bench.commands.status().counters.hedges == hedges


def test_a_slow_member_does_not_lag_before_the_check_has_ended():
    bench = adopted("bitmap", **CRAWL)
    bench.drives[1].extra_seconds = lambda op: 0.4 * (op.kind is not Kind.READ)
    for _ in range(40):
        bench.rewrite()
    assert bench.member(1).state == "active" and not any("too slow" in line for line in bench.log)


def test_what_is_written_meanwhile_has_right_parity(consistency):
    bench = adopted(consistency, **CRAWL)
    bench.rewrite(last := len(bench.data) - PAGE, PAGE)
    bench.stop()
    lost = [bench.locate(last)[0], bench.locate(last - bench.geometry.chunk_bytes)[0]]
    assert bench.start(without=lost).read(last, PAGE) == bench.data[last:]


@pytest.mark.parametrize(("parity", "lost"), [(1, [2]), (2, [2]), (2, [0, 5])])
def test_members_lost_before_the_check_are_rebuilt_from_parity(consistency, parity, lost):
    bench = adopted(consistency, is_wrong=False, parity=parity, **CRAWL)
    bench.stop()
    bench.start(without=[slot % len(bench.drives) for slot in lost])
    bench.rewrite(PAGE, 3 * PAGE)
    assert bench.read() == bench.data
    status = bench.wait()
    assert (status.state, status.unchecked_bytes, status.lost_bytes) == ("degraded", len(bench.data), 0)
    for member in status.members:
        if member.state == "missing":
            old = bench.uuid_of(next(drive for drive in bench.drives if drive.path == member.path))
            bench.do(bench.commands.replace(old, bench.port(bench.new_drive())))
    assert bench.wait().unchecked_bytes == 0
    assert bench.read() == bench.data and not bench.scrub().mismatches


def test_a_lost_block_comes_from_p_where_q_is_wrong_and_the_log_says_so():
    bench = adopted(is_wrong=False, **CRAWL)
    bench.stop()
    geometry = bench.geometry
    bench.drives[geometry.slots_at(0)[-1]].write(geometry.data_offset_bytes, b"q" * PAGE)
    assert bench.start(without=[bench.locate(0)[0]]).read() == bench.data
    assert any("as md would have done" in line for line in bench.log)
    assert not bench.wait().disputed_bytes


def test_wrong_parity_on_a_member_that_was_away_is_found_when_it_is_back():
    bench = adopted(is_wrong=False, **CRAWL)
    bench.stop()
    geometry, row = bench.geometry, bench.geometry.data_bytes - PAGE
    away = bench.drives[geometry.slots_at(row)[geometry.data]]
    away.write(geometry.data_offset_bytes + row, b"p" * PAGE)
    bench.start(without=[away]).rewrite()
    bench.wait()
    bench.do(bench.commands.add(bench.port(away)))
    bench.assert_whole_without(bench.locate(len(bench.data) - PAGE)[0])


def test_a_bad_sector_does_not_stop_the_check():
    bench = adopted(is_wrong=False, **CRAWL)
    bench.stop()
    drive, at = bench.locate(len(bench.data) // 2)
    drive.bad.add(at)
    bench.start().wait()
    bench.pause(1)
    assert not drive.bad
    bench.assert_whole_without(0, 1)


def test_a_scrub_blames_nobody_for_parity_that_is_not_checked_yet():
    bench = adopted(**CRAWL)
    bench.stop()
    result = bench.start(read_only=True).scrub()
    assert (result.mismatches, result.unchecked_bytes) == (0, bench.geometry.data_bytes)


def test_parity_that_was_put_right_outlasts_a_power_cut(consistency):
    bench = adopted(consistency)
    bench.wait()
    for drive in bench.drives:
        drive.forget_cache()
    bench.crash()
    bench.start().assert_whole_without(0, 1)


@pytest.mark.parametrize("parity", [1, 2])
@pytest.mark.parametrize("how", ["is reset", "misses a start"])
def test_the_check_alone_never_has_a_members_data_rebuilt(parity, how):
    bench = filled(parity=parity, rows=4096 * KIB, unit=4096 * KIB)
    bench.stop()
    bench.pass_for_adopted(range(0, bench.geometry.data_bytes, 8 * PAGE))
    bench.start(background_bytes_per_second=1024 * KIB).pause(1.5)
    if how == "is reset":
        bench.drives[1].lose_cache()
    else:
        bench.crash()
        bench.start(without=[1]).do(bench.commands.add(bench.port(bench.drives[1])))
    bench.pause(10)
    if bench.member(1).state == "failed":
        bench.do(bench.commands.readd(bench.uuid_of(1)))
    bench.assert_whole_without(0)
