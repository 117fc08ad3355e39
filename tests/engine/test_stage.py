"""Writes that are acknowledged from copies, in virtual time."""

import errno
from dataclasses import replace
from itertools import combinations

import pytest

from tests.simulator.bench import KIB, POOL, Bench, filled, payload, small_geometry
from tests.simulator.drive import PAGE
from toleraid.drives import Kind
from toleraid.engine import ArrayError

pytestmark = pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning", "ignore:coroutine")


def at_rest(data=4, parity=2, seed=0, **shape):
    """Block devices with a roomy stage, which has measured them and is empty. No member may lag."""
    bench = filled(data, parity, seed=seed, files=False, **{"journal": 1024 * KIB} | shape)
    configure(bench, max_lagging=0)
    for length in [PAGE, bench.geometry.stripe_bytes] * 3:
        bench.rewrite(0, length)
    bench.pause(2)
    assert stage(bench).used_bytes == 0
    return bench


def configure(bench, **settings):
    bench.array.configure(replace(bench.array.settings, **settings))


def stage(bench):
    return bench.commands.status().stage


def send(bench, offset, data):
    outcome = []
    bench.volume.write(offset, payload(data), False, outcome.append)
    return outcome


def seconds_for(bench, request, *arguments):
    began = bench.loop.now
    request(*arguments)
    return bench.loop.now - began


def holders(bench, data):
    geometry = bench.geometry
    return [d for d in bench.drives if data in d.read(geometry.stage_offset, geometry.stage_bytes)]


def touched(bench, offset):
    """The drives that a write to this block changes."""
    geometry = bench.geometry
    slots = geometry.slots_at(offset // geometry.stripe_bytes * geometry.chunk_bytes)
    return [bench.locate(offset)[0], *(bench.drives[slot] for slot in slots[geometry.data :])]


def cut_power(bench):
    """Nothing in flight lands."""
    for drive in bench.drives:
        drive.in_flight.clear()
        drive.extra_seconds = lambda _: 0
    bench.crash()


def assert_survives_any_loss(bench):
    cut_power(bench)
    images = [dict(drive.pages) for drive in bench.drives]
    for lost in combinations(range(len(bench.drives)), bench.geometry.parity):
        assert bench.start(without=lost).read() == bench.data, lost
        bench.crash()
        for drive, pages in zip(bench.drives, images, strict=True):
            drive.pages = dict(pages)


# No write waits for one member.


@pytest.mark.parametrize(
    ("data", "parity", "expansion"), [(3, 1, 1), (4, 2, 1), (3, 2, 2), (2, 3, 4), (2, 4, 3)]
)
def test_writes_of_every_shape_pass_a_hung_member_and_spend_no_parity(data, parity, expansion):
    bench = at_rest(data, parity, expansion=expansion, chunk=64 * KIB, unit=64 * KIB, journal=4096 * KIB)
    configure(bench, max_lagging=1)
    stripe = bench.geometry.stripe_bytes
    bench.pause(20)  # Long enough for the intent bits to be cleared.
    bench.drives[1].hung = True
    for offset, length in (
        (0, PAGE),
        (511, 3),
        (PAGE + 100, 9000),
        (stripe, stripe),
        (stripe - PAGE, 2 * stripe),
    ):
        assert seconds_for(bench, bench.rewrite, offset, length) < 0.02
        assert seconds_for(bench, bench.flush) == 0
    assert seconds_for(bench, bench.call, bench.volume.zero, 100, 2 * stripe, False, True) < 0.05
    bench.data[100 : 100 + 2 * stripe] = bytes(2 * stripe)
    began = bench.loop.now
    assert bench.read() == bench.data and bench.loop.now - began < 0.05
    bench.pause(5)
    status = bench.commands.status()
    assert (status.state, status.redundancy, status.reduced_redundancy_bytes) == ("clean", parity, 0)
    assert status.stage.oldest_seconds > 5 and status.counters.write_hedges
    assert_survives_any_loss(bench)


@pytest.mark.parametrize("when", ["a start", "a degraded start", "switching on", "a rebuild"])
def test_nor_does_the_first_write_after(when):
    bench = at_rest(6, 2)
    if when == "switching on":
        configure(bench, stage=False)
        bench.pause(20)
        configure(bench, stage=True)
        bench.pause(2)
    else:
        if when != "a start":
            bench.do(bench.commands.fail(bench.uuid_of(7)))
        bench.stop()
        bench.start(max_lagging=0, background_bytes_per_second=PAGE)
    if when == "a rebuild":
        bench.do(bench.commands.replace(bench.uuid_of(7), bench.port(bench.new_drive())))
    for hung in range(3):
        bench.drives[hung].hung = True
        assert seconds_for(bench, bench.rewrite, hung * PAGE, PAGE) < 0.1
        bench.drives[hung].unhang()
    assert bench.read() == bench.data


def test_a_member_that_takes_no_writes_does_not_hold_up_a_clean_start():
    bench = at_rest()
    bench.stop()
    bench.drives[0].extra_seconds = lambda op: 20 * (op.kind is not Kind.READ)
    assert bench.start().read() == bench.data
    bench.rewrite(0, PAGE)
    assert bench.loop.now < 2 and bench.member(0).state == "lagging"


def test_a_small_write_takes_one_durable_write_and_no_read():
    bench = at_rest()
    before = [(drive.bytes_read, drive.bytes_written) for drive in bench.drives]
    assert seconds_for(bench, bench.rewrite, 0, PAGE) <= 0.0015
    moved = [(d.bytes_read - r, d.bytes_written - w) for d, (r, w) in zip(bench.drives, before, strict=True)]
    assert sorted(moved) == [(0, 0)] * 3 + [(0, 2 * PAGE)] * 3


def test_a_late_copy_goes_to_another_member_which_is_preferred_next_time():
    bench = at_rest()
    answered = send(bench, 0, b"a" * PAGE)
    bench.loop.run_until(lambda: any(drive.in_flight for drive in bench.drives))
    late = next(drive for drive in bench.drives if drive.in_flight)
    late.hung = True
    assert seconds_for(bench, bench.loop.run_until, lambda: answered) < 0.006
    assert seconds_for(bench, bench.write, PAGE, b"b" * PAGE) <= 0.0015
    assert bench.commands.status().counters.copy_hedges == 1


@pytest.mark.parametrize("step", ["bitmap", "journal", "in place"])
def test_a_read_decodes_rows_whose_write_a_member_holds_up(consistency, step):
    bench = filled(4, 2, consistency)
    configure(bench, max_lagging=0, stage=False)
    bench.read()
    bench.pause(20 * (step == "bitmap"))
    geometry, (gone, _) = bench.geometry, bench.locate(16 * KIB)
    bench.do(bench.commands.fail(bench.uuid_of(gone)))
    first = geometry.data_offset_bytes if step == "in place" else 0
    touched(bench, 0)[1].extra_seconds = lambda op: 5 * (op.kind is not Kind.READ and op.offset >= first)
    answered = send(bench, 0, b"n" * PAGE)
    bench.pause(0.1)
    began = bench.loop.now
    assert bench.read(16 * KIB, PAGE) == bench.data[16 * KIB :][:PAGE]
    assert bench.loop.now - began < 0.01 and not answered


# Putting writes in place.


def test_an_idle_array_drains_and_forgets_its_copies():
    bench = at_rest()
    for block in range(0, 200, 7):
        bench.rewrite(block * PAGE, PAGE)
    assert stage(bench).writes
    bench.pause(0.3)
    assert stage(bench).writes == 0
    bench.pause(1.2)
    assert stage(bench).used_bytes == 0
    before = [drive.writes for drive in bench.drives]
    bench.pause(15)
    before, quiet = [drive.writes for drive in bench.drives], before
    bench.pause(60)
    assert [drive.writes for drive in bench.drives] == before != quiet


@pytest.mark.parametrize("command", ["wait", "scrub", "stop"])
def test_commands_drain_first(command):
    bench = at_rest()
    bench.rewrite(0, PAGE)
    drive, at = bench.locate(0)
    assert drive.read(at, PAGE) != bench.data[:PAGE]
    getattr(bench, command)()
    assert drive.read(at, PAGE) == bench.data[:PAGE]


def test_small_sequential_writes_are_placed_as_one_stripe():
    bench = at_rest()
    before = sum(drive.bytes_read for drive in bench.drives)
    for offset in range(0, bench.geometry.stripe_bytes, PAGE):
        bench.rewrite(offset, PAGE)
    bench.drain()
    assert sum(drive.bytes_read for drive in bench.drives) == before
    bench.assert_whole_without(0, 1)


def test_a_block_that_is_written_again_and_again_is_pending_once():
    bench = at_rest()
    bench.locate(0)[0].hung = True
    for _ in range(50):
        bench.rewrite(0, PAGE)
    assert stage(bench).writes == 1
    assert_survives_any_loss(bench)


def test_a_burst_is_absorbed_and_then_placed_a_few_stripes_at_a_time():
    bench, busiest = at_rest(rows=4096 * KIB, journal=4096 * KIB), 0
    outcomes = [send(bench, number * bench.geometry.stripe_bytes, bytes(PAGE)) for number in range(40)]
    assert seconds_for(bench, bench.loop.run_until, lambda: all(outcomes)) < 0.002
    while stage(bench).writes:
        bench.loop.run_once()
        busiest = max(busiest, *(len(drive.in_flight) for drive in bench.drives))
    assert 0 < busiest <= 4


def test_saturated_drives_get_no_copies():
    bench, answered = at_rest(rows=4096 * KIB), []

    def write(error=0):
        answered.append(error)
        offset = bench.rng.randrange(len(bench.data) // PAGE) * PAGE
        bench.volume.write(offset, payload(bytes(PAGE)), False, write)

    for _ in range(32):
        write()
    bench.loop.run_until(lambda: len(answered) > 2000)
    assert bench.commands.status().counters.staged_writes < 200 and not any(answered)


@pytest.mark.parametrize("max_lagging", [0, 1])
def test_a_filling_stage_slows_clients_and_only_then_lets_a_member_lag(max_lagging):
    bench = at_rest(rows=4096 * KIB)
    configure(bench, max_lagging=max_lagging)
    bench.drives[0].hung, before, took = True, POOL.used_bytes, {}
    capacity = stage(bench).capacity_bytes
    for offset in range(0, len(bench.data), bench.geometry.stripe_bytes):
        fullness = stage(bench).used_bytes / capacity
        assert fullness <= 1 and POOL.used_bytes - before < 4 * capacity
        took[fullness] = seconds_for(bench, bench.rewrite, offset, PAGE)
        if bench.member(0).state != "active":
            break
        bench.pause(0.01)
    assert max(seconds for at, seconds in took.items() if at < 0.5) < 0.01
    if max_lagging:
        assert bench.member(0).state == "lagging" and 0.5 <= fullness < 0.7 and max(took.values()) < 0.3
    else:
        assert max(seconds for at, seconds in took.items() if 0.8 < at < 0.9) > 0.01
        assert bench.member(0).state == "failed" and fullness > 0.9
    assert bench.read() == bench.data


# One order.


@pytest.mark.parametrize("later", ["small", "stripe", "unstaged", "zero", "trim"])
@pytest.mark.parametrize("placed", [False, True])
def test_an_older_copy_is_never_replayed_over_later_bytes(placed, later):
    bench = at_rest()
    stripe = bench.geometry.stripe_bytes
    bench.rewrite(PAGE, 2 * PAGE)
    if placed:
        bench.drain()
    configure(bench, stage=later != "unstaged")
    if later in ("zero", "trim"):
        bench.call(getattr(bench.volume, later), 0, 6 * stripe, *[False] * (1 + (later == "zero")))
        bench.data[: 6 * stripe] = bytes(6 * stripe)
    else:
        bench.rewrite(0, stripe if later == "stripe" else 2 * PAGE)
    assert bench.read() == bench.data
    assert_survives_any_loss(bench)


@pytest.mark.parametrize("seed", range(20))
def test_overlapping_writes_in_flight_end_the_same_way_before_and_after_a_power_cut(seed):
    bench = at_rest(seed=seed, journal=128 * KIB)
    stripe, rng, outcomes = bench.geometry.stripe_bytes, bench.rng, []
    for drive in bench.drives:
        drive.stall_chance = 0.1
    for _ in range(40):
        configure(bench, stage=rng.random() < 0.7)
        length = rng.choice([100, PAGE, 3 * PAGE, stripe, 2 * stripe])
        outcomes.append(send(bench, rng.randrange(stripe) // 512 * 512, rng.randbytes(length)))
        if rng.random() < 0.05:
            outcomes.append(outcome := [])
            bench.volume.zero(0, 6 * stripe, False, True, outcome.append)
        bench.pause(rng.choice([0, 0.001, 0.01]))
    bench.loop.run_until(lambda: all(outcomes))
    assert outcomes == [[0]] * len(outcomes)
    bench.data = bench.read()
    cut_power(bench)
    assert bench.start(without=rng.sample(range(6), 2)).read() == bench.data


def test_a_write_that_was_overtaken_is_not_copied_afterwards():
    bench = at_rest()
    geometry, stalled = bench.geometry, bench.locate(0)[0]
    chunks = range(geometry.stripe_bytes, geometry.size_bytes, geometry.chunk_bytes)
    at = next(offset for offset in chunks if stalled not in touched(bench, offset))
    bench.rewrite(at, PAGE)
    bench.drain()
    stalled.extra_seconds = lambda op: 2 * (op.kind is not Kind.READ)
    bench.rewrite(0, PAGE)  # It holds the floor down.
    bench.rewrite(at, PAGE)
    bench.pause(0.1)
    configure(bench, stage=False)
    waiting = send(bench, at, b"E" * 2 * PAGE)
    bench.pause(0.05)
    bench.write(at + PAGE, b"F" * PAGE)
    assert not waiting
    configure(bench, stage=True)
    bench.pause(0.2)
    cut_power(bench)
    assert bench.start().read(at + PAGE, PAGE) == b"F" * PAGE


def test_a_request_for_no_bytes_spoils_no_batch():
    bench = at_rest()
    bench.volume.zero(2 * PAGE, 0, False, False, lambda _: None)
    bench.rewrite(0, PAGE)
    assert_survives_any_loss(bench)


# Recovery.


def cut_with_one_copy(bench, data):
    answered = send(bench, 0, data)
    bench.loop.run_until(lambda: holders(bench, data))
    assert not answered
    cut_power(bench)
    (holder,) = holders(bench, data)
    return holder


def test_a_copy_that_a_start_did_not_see_never_revives():
    bench = at_rest()
    holder = cut_with_one_copy(bench, b"X" * PAGE)
    assert bench.start(without=[holder]).read() == bench.data
    bench.crash()
    assert bench.start().read() == bench.data
    assert bench.wait().state == "clean" and holders(bench, b"X" * PAGE)
    assert_survives_any_loss(bench)


def test_a_copy_that_a_start_did_see_is_never_lost():
    bench = at_rest()
    cut_with_one_copy(bench, b"X" * PAGE)
    bench.data[:PAGE] = b"X" * PAGE
    assert bench.start().read(0, PAGE) == b"X" * PAGE
    assert_survives_any_loss(bench)


def test_a_copy_that_cannot_be_completed_does_not_stand_in_for_the_write_beneath_it():
    bench = Bench(small_geometry(journal=1024 * KIB)).start()
    bench.write(0, b"O" * PAGE)
    holder, geometry = cut_with_one_copy(bench, b"X" * PAGE), bench.geometry
    for drive in bench.drives:
        ring = range(geometry.stage_offset, geometry.data_offset_bytes, PAGE)
        drive.pages = {at: page for at, page in drive.pages.items() if at not in ring or any(page)}
        drive.full = True
    with pytest.raises(ArrayError, match="neither copied nor placed"):
        bench.start()
    bench.crash()
    assert bench.start(read_only=True).read(0, PAGE) == b"X" * PAGE
    bench.crash()
    assert bench.start(without=[holder]).read(0, PAGE) == b"O" * PAGE


def test_a_start_does_not_wait_for_a_full_stage_to_drain_and_a_read_only_one_changes_nothing():
    bench = at_rest(rows=4096 * KIB)
    bench.drives[0].hung, stripes = True, iter(range(0, len(bench.data), bench.geometry.stripe_bytes))
    while stage(bench).used_bytes < 0.9 * stage(bench).capacity_bytes:
        bench.rewrite(next(stripes), PAGE)
    staged = stage(bench).used_bytes // (2 * PAGE)  # Also those in place, which the floor has not passed.
    cut_power(bench)
    images = [dict(drive.pages) for drive in bench.drives]
    assert bench.start(read_only=True).read() == bench.data
    assert bench.wait().stage.writes == staged
    bench.stop()
    assert [drive.pages for drive in bench.drives] == images
    assert stage(bench.start(stage=False)).writes == staged
    assert f"{staged} found in the stage" in bench.log[-1]
    bench.assert_whole_without(0, 1)


@pytest.mark.parametrize("unreadable", [2, 3])
def test_bad_sectors_in_the_stage_count_as_lost_holders(unreadable):
    bench = at_rest()
    bench.rewrite(0, PAGE)
    cut_power(bench)
    geometry = bench.geometry
    for drive in holders(bench, bytes(bench.data[:PAGE]))[:unreadable]:
        drive.bad.update(range(geometry.stage_offset, geometry.stage_offset + 16 * PAGE, PAGE))
    if unreadable > geometry.parity:
        with pytest.raises(ArrayError, match="may hold the only copy"):
            bench.start()
        bench.crash()
        assert bench.start(force=True).read(PAGE) == bench.data[PAGE:]
    else:
        assert bench.start().read() == bench.data and bench.wait().state == "clean"


def test_a_rescue_finds_copies_on_members_that_have_fallen_behind():
    bench = at_rest(4, 1)
    new = b"n" * PAGE
    for drive in bench.drives:
        drive.extra_seconds = lambda op: 5 * (op.kind is Kind.READ)  # So it is never placed.
    bench.write(0, new)
    behind, lost = holders(bench, new)
    bench.do(bench.commands.fail(bench.uuid_of(behind)))
    cut_power(bench)
    assert bench.start(without=[lost], read_only=True).read(0, PAGE) == new


def test_a_replaced_member_takes_no_copy_with_it():
    bench = at_rest(4, 1)
    bench.do(bench.commands.replace(bench.uuid_of(0), bench.port(bench.new_drive())))
    while bench.member(0):
        bench.rewrite(bench.rng.randrange(64) * PAGE, PAGE)
    del bench.drives[0]
    assert_survives_any_loss(bench)


# What cannot be placed.


def test_members_that_are_short_of_space_get_direct_writes_so_the_client_hears_of_it():
    bench = Bench().start()
    bench.drives[1].full = True
    assert not stage(bench).enabled
    with pytest.raises(OSError, match=str(errno.ENOSPC)):
        bench.write(0, b"n" * PAGE)
    bench.drives[1].full = False
    assert not any(member.stale_bytes for member in bench.wait().members) and stage(bench).enabled


@pytest.mark.parametrize("cure", ["space", "trim"])
def test_a_write_that_finds_no_space_after_all_is_kept_across_a_restart(cure):
    bench = Bench().start()
    bench.data = bytearray(bench.geometry.size_bytes)
    bench.rewrite(0, PAGE)
    for drive in bench.drives:
        drive.full = True
    status = bench.wait()
    assert status.stage.kept_bytes == PAGE and "Free some space" in status.note
    assert not bench.do(bench.array.stop()) and "stay safe in the stage" in bench.log[-1]
    bench.crash()
    assert bench.start().read() == bench.data and bench.wait().stage.kept_bytes == PAGE
    if cure == "trim":
        bench.call(bench.volume.trim, 0, len(bench.data), False)
        bench.data[:PAGE] = bytes(PAGE)
    else:
        for drive in bench.drives:
            drive.full = False
        bench.pause(31)
    assert stage(bench).kept_bytes == stage(bench).writes == 0
    for drive in bench.drives:
        drive.full = False
    bench.wait()
    assert_survives_any_loss(bench)


@pytest.mark.parametrize(
    ("data", "parity", "crowded", "length"),
    [
        (3, 1, False, PAGE),
        (2, 2, False, PAGE),
        (3, 1, True, PAGE),
        (5, 1, True, PAGE),
        (3, 1, True, 128 * KIB),
    ],
)
def test_a_write_to_a_lost_row_is_kept_and_blocks_nothing_else(data, parity, crowded, length):
    bench = at_rest(data, parity, rows=2048 * KIB, chunk=64 * KIB, unit=64 * KIB)
    geometry, lost = bench.geometry, touched(bench, 0)[:parity]
    spoilt, at = bench.locate((data - 1) * geometry.chunk_bytes)
    spoilt.bad.add(at)
    lost[0].hung = crowded
    bench.rewrite(0, length)
    for drive in lost:
        drive.dead = not crowded
    # Until the stage is full, and a write waits for the member to fail.
    for offset in range(geometry.stripe_bytes, geometry.size_bytes, PAGE) if crowded else ():
        if seconds_for(bench, bench.rewrite, offset, PAGE) > 1:
            break
    bench.pause(40)
    assert stage(bench).kept_bytes == length and bench.read(0, length) == bench.data[:length]
    assert stage(bench).used_bytes <= 2 * (length + PAGE)
    bench.rewrite(geometry.stripe_bytes, geometry.stripe_bytes)
    for old in lost:
        bench.do(bench.commands.replace(bench.uuid_of(old), bench.port(bench.new_drive())))
    assert bench.wait().redundancy == parity
    cut_power(bench)
    bench.start(without=[*lost, *[d for d in bench.drives if d not in lost][:parity]])
    assert bench.read(0, PAGE) == bench.data[:PAGE]
    bench.rewrite(geometry.size_bytes - PAGE, PAGE)
    assert bench.read(geometry.stripe_bytes) == bench.data[geometry.stripe_bytes :]


def with_a_kept_part_of_a_sector(data, parity):
    """Its block is lost, so it can be put in place only once the rest is written too."""
    bench = at_rest(data, parity)
    spoilt = touched(bench, 0)
    for drive in spoilt:
        drive.bad.add(bench.geometry.data_offset_bytes)
    bench.write(0, b"k" * 512)
    assert bench.wait().stage.kept_bytes == 512
    return bench, spoilt


def test_a_kept_write_blocks_no_replacement_however_many_are_under_way():
    bench, spoilt = with_a_kept_part_of_a_sector(3, 2)
    configure(bench, background_bytes_per_second=256 * KIB)
    for old in spoilt:
        bench.do(bench.commands.replace(bench.uuid_of(old), bench.port(bench.new_drive())))
    assert stage(bench).enabled
    assert [member.state for member in bench.wait().members] == ["active"] * 5
    cut_power(bench)
    assert bench.start(without=[*spoilt, 0, 5]).read(0, 512) == b"k" * 512


def test_a_replacement_that_a_kept_write_does_block_says_so():
    bench, (old, *_) = with_a_kept_part_of_a_sector(1, 2)
    bench.do(bench.commands.replace(bench.uuid_of(old), bench.port(new := bench.new_drive())))
    assert f"{new.path} (slot {bench.member(new).slot}) is rebuilt, but cannot take over" in bench.wait().note
    assert sum("cannot take over" in line for line in bench.log) == 1
    bench.rewrite(0, PAGE)
    bench.pause(2)
    assert bench.wait().state == "clean" and bench.member(old) is None


def test_after_a_restart_a_kept_write_that_cannot_be_copied_again_fails_no_other():
    bench, _ = with_a_kept_part_of_a_sector(3, 2)
    cut_power(bench)
    bench.start()
    ring = range(bench.geometry.stage_offset, bench.geometry.stage_offset + bench.geometry.stage_bytes, PAGE)
    for drive in bench.drives:  # The rows have their space, and the rest of the stage has none.
        drive.pages = {at: page for at, page in drive.pages.items() if at not in ring or any(page)}
        drive.full = True
    for length in PAGE, (stripe := bench.geometry.stripe_bytes):
        bench.rewrite(stripe, length)
    assert bench.read(stripe) == bench.data[stripe:]


def test_a_copy_that_a_start_could_not_read_never_revives():
    bench, _ = with_a_kept_part_of_a_sector(3, 2)  # It holds the floor down.
    geometry, stripe = bench.geometry, bench.geometry.stripe_bytes
    bench.write(stripe, old := b"o" * PAGE)
    cut_power(bench)
    ring = range(geometry.stage_offset, geometry.stage_offset + geometry.stage_bytes, PAGE)
    for drive in bench.drives:
        drive.bad |= {at for at in ring if drive.read(at, PAGE) == old}
    bench.start(force=True).write(stripe, new := b"n" * stripe)
    cut_power(bench)
    for drive in bench.drives:
        drive.bad -= set(ring)
    assert bench.start().read(stripe, stripe) == new


def test_the_check_for_free_space_counts_a_stripe_for_each_first_write():
    geometry = small_geometry(chunk=256 * KIB, rows=64 << 20, unit=256 * KIB, journal=256 * KIB)
    bench = Bench(geometry, blank=True).start()
    free_bytes = 40 << 20
    for port in bench.ports:
        port.has_room = lambda size: size <= free_bytes
    bench.pause(0.01)
    for stripe in range(0, 40, 2):
        send(bench, stripe * geometry.stripe_bytes, b"w" * PAGE)
    bench.pause(0.01)
    assert 0 < bench.commands.status().counters.staged_writes <= free_bytes // (6 * geometry.chunk_bytes) + 10
    free_bytes = 20 << 20
    assert not stage(bench).enabled
    bench.commands.initialise()
    assert bench.wait().stage.enabled


def test_zeroing_that_only_has_a_copy_to_void_makes_a_hung_member_lag():
    bench = at_rest()
    size, (hung, *_) = bench.geometry.size_bytes, touched(bench, 0)
    bench.call(bench.volume.trim, size // 2, size // 2, False)
    bench.wait()
    hung.hung = True
    configure(bench, max_lagging=1)
    for offset in 0, size // 2:
        bench.write(offset, b"b" * PAGE)
    assert seconds_for(bench, bench.call, bench.volume.zero, size // 2, size // 2, False, True) < 1
    assert bench.member(hung).state == "lagging"


def test_a_rescue_lays_no_copy_over_a_later_write_that_was_made_while_its_holder_was_away():
    bench, asked = filled(), []
    geometry, stripe = bench.geometry, bench.geometry.stripe_bytes
    bench.pause(3)
    bench.write(0, b"E" * PAGE)

    def only_the_first_copy_lands(op, drive):
        if not 0 <= op.offset - geometry.stage_offset < geometry.stage_bytes:
            return 0
        asked.append(drive)
        return 100 * (len(asked) > 1)

    for drive in bench.drives:
        drive.extra_seconds = lambda op, drive=drive: only_the_first_copy_lands(op, drive)
    bench.volume.write(8 * stripe, payload(b"C" * PAGE), False, lambda _: None)
    bench.pause(0.002)
    for drive in bench.drives:
        drive.in_flight.clear()
        drive.extra_seconds = lambda op: 0
    bench.crash()
    bench.start(without=asked[:1]).write(8 * stripe, b"N" * stripe, fua=True)
    bench.crash()
    bench.start(without=[drive for drive in bench.drives if drive is not asked[0]][:2], read_only=True)
    assert bench.read(8 * stripe, PAGE) == b"N" * PAGE
