"""Growing while served."""

from itertools import count

import pytest

from tests.engine.test_ways_out import cut_after
from tests.simulator.bench import KIB, Bench, filled, payload, small_geometry
from tests.simulator.drive import PAGE
from toleraid.engine import ArrayError, spawn

GIB = 1 << 30


def test_new_space_is_blank_and_takes_writes_again_and_again(bench):
    for more in 16 * KIB, 48 * KIB, 256 * KIB:
        assert bench.commands.status().growable_bytes == 0
        bench.enlarge_drives(more)
        assert bench.commands.status().growable_bytes == 4 * more
        bench.grow()
        assert bench.read() == bench.data
        bench.rewrite(len(bench.data) - PAGE, PAGE)
    assert bench.commands.status().used_bytes < len(bench.data)
    assert not bench.scrub().mismatches
    bench.assert_whole_without(1, 4)


def test_replacing_every_member_makes_room(bench):
    bench.drive_bytes += 128 * KIB
    for old in list(bench.drives):
        with pytest.raises(ArrayError, match=f"no room to grow, since {old.path}"):
            bench.grow()
        bench.do(bench.commands.replace(bench.uuid_of(old), bench.port(bench.new_drive())))
        bench.wait()
    bench.grow()
    assert bench.geometry.data_bytes == 384 * KIB
    bench.assert_whole_without(*range(8))


def test_zones_that_are_joined_keep_their_blank_half_zero():
    bench = Bench(small_geometry(), blank=True).start()
    bench.data = bytearray(bench.geometry.size_bytes)
    bench.rewrite(5 * 4 * bench.geometry.zone_bytes + PAGE, PAGE)
    bench.enlarge_drives(20 * GIB)
    grown = bench.do(bench.commands.grow())
    assert grown.zone_bytes == 4 * bench.geometry.zone_bytes and grown.data_bytes > 19.9 * GIB
    assert bench.commands.status().used_bytes == 4 * grown.zone_bytes
    bench.stop()
    assert bench.start(without=[0, 2]).read(0, 2 * len(bench.data)) == bench.data + bytes(len(bench.data))


def test_requests_of_every_kind_pass_through_a_growth_without_an_error(bench):
    bench.enlarge_drives(64 * KIB)
    spawn(bench.commands.grow())
    errors, volume, size_bytes = [], bench.volume, len(bench.data)
    last = bench.data[-PAGE:]
    for turn in count():
        at = turn * PAGE % (size_bytes // 2)
        bench.data[at : at + PAGE] = new = bench.rng.randbytes(PAGE)
        volume.write(at, payload(new), False, errors.append)
        volume.read(size_bytes - PAGE, PAGE, lambda error, views: errors.append(error or views[0] != last))
        volume.flush(errors.append)
        bench.pause(0.003)
        assert bench.commands.status().state == "clean"
        if volume.size_bytes > size_bytes:
            break
    bench.pause(1)
    assert errors == [0] * 3 * (turn + 1) and turn > 10
    assert bench.read() == bench.data and not any("halted" in line for line in bench.log)


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning", "ignore:coroutine")
def test_a_power_cut_leaves_either_size_even_if_members_are_lost_too():
    sizes = set()
    for completions in count(step=2):
        bench = filled(seed=completions, rows=80 * KIB)
        bench.enlarge_drives(48 * KIB)
        is_done = cut_after(bench, completions, bench.grow)
        bench.start(without=bench.rng.sample(range(6), 2)).rewrite(PAGE, PAGE)
        sizes.add(size_bytes := bench.volume.size_bytes)
        bench.stop()
        assert bench.start().wait().size_bytes == size_bytes
        assert bench.read(0, size_bytes) == bench.data.ljust(size_bytes, b"\0")
        assert not bench.scrub().mismatches
        if is_done:
            break
    assert sizes == {4 * 80 * KIB, 4 * 128 * KIB}


def test_a_member_that_dies_at_any_point_costs_no_data():
    for completions in count(step=3):
        bench = filled(seed=completions, rows=80 * KIB)
        bench.enlarge_drives(48 * KIB)
        left, drive = count(completions, -1), bench.drives[2]
        for port in bench.ports:
            port.on_completion = lambda left=left, drive=drive: setattr(drive, "dead", next(left) <= 0)
        try:
            bench.grow()
        except ArrayError as error:
            assert "keeps its size" in str(error)
        was_in_time = drive.dead
        assert bench.read() == bench.data
        bench.stop()
        drive.dead = False
        bench.start(without=[drive]).do(bench.commands.add(bench.port(drive)))
        bench.assert_whole_without(0, 1)
        if not was_in_time:
            break


def test_refusals_change_nothing(bench):
    bench.do(bench.commands.add(bench.port(spare := bench.new_drive())))
    bench.enlarge_drives(64 * KIB)
    spare.size -= 64 * KIB + 256 * KIB - PAGE
    with pytest.raises(ArrayError, match=r"drive6 \(spare\) has .* `remove` it"):
        bench.grow()
    bench.do(bench.commands.remove(bench.uuid_of(spare)))
    bench.do(bench.commands.fail(bench.uuid_of(0)))
    with pytest.raises(ArrayError, match="Every member must be active"):
        bench.grow()
    bench.stop()
    with pytest.raises(ArrayError, match="read-only"):
        bench.start(read_only=True).grow()
    assert bench.volume.size_bytes == len(bench.data)


def test_a_scrub_and_whoever_waits_for_it_go_on(bench):
    bench.enlarge_drives(64 * KIB)
    bench.do(bench.commands.start_scrub(repair=False))
    spawn(bench.commands.grow())
    assert bench.do(bench.commands.scrub_result()).finished
    assert bench.wait().size_bytes > len(bench.data)


def test_a_zone_in_use_that_was_cut_short_gains_only_zeros():
    bench = filled(rows=48 * KIB)
    bench.enlarge_drives(64 * KIB)
    bench.grow()
    assert bench.read() == bench.data
    bench.assert_whole_without(0, 1)


@pytest.mark.parametrize("seconds_in", [0, 0.008])
def test_a_member_that_hangs_keeps_no_reader_waiting(seconds_in):
    bench = filled()
    bench.enlarge_drives(64 * KIB)

    async def refused():
        with pytest.raises(ArrayError, match="keeps its size"):
            await bench.commands.grow()
        ended.append(True)

    ended = []
    bench.loop.call_later(seconds_in, lambda: setattr(bench.drives[1], "hung", True))
    spawn(refused())
    while not ended:
        began = bench.loop.now
        assert bench.read(0, bench.geometry.stripe_bytes) == bench.data[: bench.geometry.stripe_bytes]
        assert bench.loop.now < began + 1
        bench.pause(0.5)


def test_no_fold_of_fresh_ranges_outlives_the_write_that_began_it():
    """Or it could change the bitmap while a growth copies that."""
    geometry = small_geometry(2, 1, rows=64 << 20, unit=1 << 20, journal=1 << 20, zone=32 * KIB)
    bench, folds = Bench(geometry, "bitmap", blank=True, files=False).start(), []
    drive, stripe = bench.drives[0], geometry.stripe_bytes
    drive.extra_seconds = lambda op: (op.offset == geometry.zone_bitmap_offset and not folds.append(op)) * 0.1
    for offset in range(0, 2112 * stripe, 64 * stripe):
        bench.write(offset, b"w" * 64 * stripe)
        assert not any(op in drive.in_flight for op in folds)
    assert folds
