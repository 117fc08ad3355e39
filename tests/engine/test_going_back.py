"""Outages and copies of members: the array never goes back in time by itself."""

from contextlib import suppress

import pytest

from tests.simulator.bench import KIB, Bench, filled, small_geometry
from tests.simulator.drive import PAGE
from toleraid.engine import ArrayError


def set_dead(bench, indices, dead):
    for index in indices:
        bench.drives[index].dead = dead


def assert_no_wrong_read(bench, seconds):
    until = bench.loop.now + seconds
    while bench.loop.now < until:
        for offset in range(0, 128 * KIB, 16 * KIB):
            with suppress(OSError):
                assert bench.read(offset, PAGE) == bench.data[offset : offset + PAGE]
        bench.pause(0.02)


def with_a_stale_half():
    bench = filled(2, 2)
    bench.pause(1.5)
    set_dead(bench, (0, 1), True)
    bench.rewrite()
    set_dead(bench, (0, 1), False)
    return bench


def test_a_running_array_does_not_resume_on_the_half_that_it_left_behind():
    bench = with_a_stale_half()
    set_dead(bench, (2, 3), True)
    assert_no_wrong_read(bench, 3)
    status = bench.wait()
    assert status.state == "failed" and "Reconnect drive2, drive3" in status.note
    set_dead(bench, (2, 3), False)
    bench.pause(2)
    assert bench.read() == bench.data


@pytest.mark.parametrize("read_only", [False, True])
def test_nor_does_the_next_engine(read_only):
    bench = with_a_stale_half()
    if read_only:
        bench.stop()
        bench.start(read_only=True)
    bench.crash(power_too=False)
    with pytest.raises(ArrayError, match="older than what the array last served"):
        bench.start(without=(2, 3), remembering=True, read_only=read_only)
    bench.crash()
    assert bench.start(remembering=True).read() == bench.data


def test_nor_does_it_resume_on_snapshots_of_every_member():
    bench = filled()
    snapshots = [dict(drive.pages) for drive in bench.drives]
    bench.rewrite()
    bench.pause(1.5)
    set_dead(bench, range(6), True)
    assert_no_wrong_read(bench, 0.1)
    for drive, pages in zip(bench.drives, snapshots, strict=True):
        drive.pages, drive.dead = pages, False
    assert_no_wrong_read(bench, 2)


@pytest.mark.parametrize("removes_one", [False, True])
def test_a_split_that_began_within_one_run_is_refused(removes_one):
    bench = with_a_stale_half()
    bench.stop()
    bench.start(without=(2, 3)).write(PAGE, b"the other half")
    if removes_one:
        bench.do(bench.commands.remove(bench.uuid_of(3)))
    bench.stop()
    for lost in (), (3,):
        with pytest.raises(ArrayError, match="written separately"):
            bench.start(without=lost)
        bench.crash()


@pytest.mark.parametrize("returning", [6, 3])
def test_members_that_lost_their_caches_are_not_read_before_the_replay(returning):
    bench = filled()
    bench.pause(1.5)
    bench.rewrite(0, 128 * KIB)
    for drive in bench.drives:
        drive.forget_cache()
        drive.dead = True
    with pytest.raises(OSError):
        bench.write(512 * KIB, bench.data[512 * KIB :][:PAGE])
    set_dead(bench, range(returning), False)
    assert_no_wrong_read(bench, 2)
    set_dead(bench, range(6), False)
    bench.pause(2)
    assert bench.read() == bench.data


@pytest.mark.parametrize("ending", ["outage", "outage, resumed", "crash", "stop"])
def test_the_next_engine_fails_a_flush_only_if_writes_may_have_been_lost(ending):
    bench = filled(consistency="bitmap")
    bench.write(0, b"cached")
    if "outage" in ending:
        set_dead(bench, range(6), True)
        with pytest.raises(OSError):
            bench.read()
        bench.pause(0.1)
        set_dead(bench, range(6), False)
        bench.pause(2 * ("resumed" in ending))
    bench.stop() if ending == "stop" else bench.crash(power_too=False)
    bench.start(remembering=True)
    if "outage" in ending:
        with pytest.raises(OSError):
            bench.flush()
    bench.flush()
    bench.crash(power_too=False)
    bench.start(remembering=True).flush()


def swap_in(bench, index, pages):
    bench.drives[index].pages, bench.drives[index].undo = pages, {}


@pytest.mark.parametrize("seconds_before", [0, 0.5, 1.2, 12])
def test_a_copy_taken_while_serving_is_noticed_after_a_clean_stop(bench, seconds_before):
    bench.pause(seconds_before)
    copy = dict(bench.drives[1].pages)
    bench.rewrite()
    bench.stop()
    swap_in(bench, 1, copy)
    assert bench.start().read() == bench.data
    bench.assert_whole_without(0, 2)


def test_a_copy_is_noticed_after_a_checkpoint_and_a_crash(consistency):
    bench = filled(consistency=consistency)
    copy = dict(bench.drives[1].pages)
    bench.rewrite()
    bench.pause(1.1 if consistency == "journal" else 5.1)
    bench.crash()
    swap_in(bench, 1, copy)
    assert bench.start(force=consistency == "bitmap").read() == bench.data


@pytest.mark.parametrize("parity", [1, 2])
@pytest.mark.parametrize("index", range(5))
@pytest.mark.parametrize("after", ["fill", "checkpoint"])
@pytest.mark.parametrize("writes", [1, 2])
def test_a_member_that_lacks_its_last_records_rolls_nobody_back(parity, index, after, writes):
    bench = filled(parity=parity, journal=4096 * KIB)
    bench.pause(1.1 * (after == "checkpoint"))
    copy = dict(bench.drives[index].pages)
    for stripe in range(writes):
        bench.rewrite(stripe * bench.geometry.stripe_bytes)
    bench.crash(power_too=False)
    swap_in(bench, index, copy)
    assert bench.start().read() == bench.data
    assert any("lacks writes that the others completed" in line for line in bench.log)
    bench.assert_whole_without(*[other for other in range(5) if other != index][:parity])


def test_a_forgotten_zeroing_is_noticed_too():
    bench = filled()
    bench.pause(1.1)
    copy, stripe = dict(bench.drives[1].pages), bench.geometry.stripe_bytes
    bench.call(bench.volume.zero, 0, stripe, True, True)
    bench.data[:stripe] = bytes(stripe)
    bench.crash(power_too=False)
    swap_in(bench, 1, copy)
    assert bench.start().read() == bench.data


def test_a_later_batch_proves_a_write_whose_every_trace_in_place_was_lost():
    bench = filled()
    bench.pause(1.1)
    copy = dict(bench.drives[1].pages)
    for stripe in range(2):
        bench.rewrite(stripe * bench.geometry.stripe_bytes)
    for drive in bench.drives:
        drive.forget_cache()
    bench.crash()
    swap_in(bench, 1, copy)
    assert bench.start().read() == bench.data


def test_a_copy_that_lacks_the_zeroing_of_a_zone_is_noticed():
    bench = Bench(blank=True).start(background_bytes_per_second=1)
    bench.data = bytearray(bench.geometry.size_bytes)
    bench.rewrite(0, PAGE)
    bench.pause(1.1)
    last = len(bench.data) - PAGE
    bystander = bench.drives.index(bench.locate(last - 16 * KIB)[0])
    copy = dict(bench.drives[bystander].pages)
    bench.rewrite(last, PAGE)
    bench.crash()
    swap_in(bench, bystander, copy)
    assert bench.start().read() == bench.data


def test_a_start_that_fails_for_lack_of_members_leaves_a_flush_to_fail():
    bench = filled(consistency="bitmap")
    bench.write(0, b"cached")
    bench.crash()
    with pytest.raises(ArrayError):
        bench.start(without=range(3), remembering=True)
    bench.crash()
    with pytest.raises(OSError):
        bench.start(remembering=True).flush()


@pytest.mark.parametrize("writes", [1, 2])
def test_more_forgetful_members_than_parities_need_force(writes):
    bench = filled(parity=1)
    bench.pause(1.1)
    copies = [dict(drive.pages) for drive in bench.drives]
    for _ in range(writes):
        bench.rewrite()
    bench.crash(power_too=False)
    for index in 0, 1:
        swap_in(bench, index, copies[index])
    with pytest.raises(ArrayError, match=r"drive0 .* and drive1 .* lacked writes"):
        bench.start()
    bench.crash()
    stripe = bench.geometry.stripe_bytes
    assert bench.start(force=True).read(stripe) == bench.data[stripe:]
    bench.wait()
    assert bench.scrub().mismatches == 0


@pytest.mark.parametrize(("writes", "idle_seconds"), [(6, 0), (1, 3)])
def test_a_copy_that_lacks_first_writes_is_known_without_any_spare_parity(consistency, writes, idle_seconds):
    bench = Bench(small_geometry(zone=16 * KIB), consistency, blank=True, files=False).start()
    bench.pause(2)
    copy, stripe = dict(bench.drives[0].pages), bench.geometry.stripe_bytes
    for number in range(writes):
        bench.write(number * stripe, bench.rng.randbytes(stripe), fua=True)
    bench.pause(idle_seconds)
    bench.crash()
    swap_in(bench, 0, copy)
    with pytest.raises(ArrayError, match="drive0"):
        bench.start(without=[1, 2])
