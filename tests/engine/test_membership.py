"""Members leaving, returning and being replaced."""

import errno
from contextlib import suppress

import pytest

from tests.simulator.bench import KIB, Bench, payload, small_geometry
from tests.simulator.drive import PAGE, Drive
from toleraid.engine import ArrayError, sleep, spawn, together
from toleraid.ondisk import Layout


def states(bench):
    return [member.state for member in bench.commands.status().members]


def test_a_failure_is_durable_before_the_write_is_acknowledged():
    bench = Bench().start()
    bench.data = bench.fill()
    bench.drives[1].dead = True
    bench.rewrite()
    bench.crash()
    bench.drives[1].dead = False
    assert bench.start().read() == bench.data
    assert bench.member(1).state == "failed"
    assert bench.wait().state == "degraded"


def test_a_hung_member_times_out_and_is_not_taken_back_while_its_write_may_land(bench):
    bench.stop()
    bench.start(max_lagging=0).drives[1].hung = True
    bench.rewrite()
    bench.drain()
    assert (bench.member(1).state, bench.member(1).reason) == ("failed", "did not answer for 30 s")
    bench.rewrite()
    with pytest.raises(ArrayError, match="could land late"):
        bench.do(bench.commands.readd(bench.uuid_of(1)))
    bench.drives[1].unhang()
    bench.pause(1)
    bench.do(bench.commands.readd(bench.uuid_of(1)))
    assert bench.wait().state == "clean"
    bench.stop()
    assert bench.start(without=(0, 2)).read() == bench.data


def test_a_returning_member_is_given_only_what_it_missed(bench):
    bench.stop()
    bench.start(without=[2]).rewrite()
    bench.stop()
    sentinel = bench.geometry.data_offset_bytes + bench.geometry.region_bytes
    untouched = bench.drives[2].pages[sentinel]
    assert bench.start().commands.status().state == "recovering"
    assert bench.read() == bench.data
    assert bench.wait().state == "clean"
    assert bench.drives[2].pages[sentinel] is untouched
    bench.stop()
    assert bench.start(without=(0, 1)).read() == bench.data


def test_a_run_that_writes_nothing_changes_nothing(bench):
    bench.stop()
    before = [dict(drive.pages) for drive in bench.drives]
    bench.start(without=(0, 1)).read()
    bench.pause(20)
    bench.stop()
    assert [drive.pages for drive in bench.drives] == before


def test_an_old_copy_of_a_member_is_rebuilt_in_full(bench):
    bench.stop()
    snapshot = dict(bench.drives[3].pages)
    bench.start().rewrite()
    bench.stop()
    bench.drives[3].pages = snapshot
    assert bench.start().member(3).state == "rebuilding"
    assert bench.read() == bench.data
    bench.wait()
    bench.stop()
    assert bench.start(without=(0, 1)).read() == bench.data


def test_two_drives_that_claim_to_be_one_member_are_refused(bench):
    bench.stop()
    bench.drives.append(Drive("clone", bench.drives[0].size, bench.rng, bench.drives[0].pages))
    with pytest.raises(ArrayError, match="both claim to be the same member"):
        bench.start()


def test_a_foreign_or_truncated_drive_is_not_used_or_written(bench):
    bench.stop()
    bench.drives += [Bench(seed=1).drives[0], bench.new_drive()]
    bench.drives[0].size = bench.geometry.member_bytes - PAGE
    others = [bench.drives[0], *bench.drives[6:]]
    before = [dict(drive.pages) for drive in others]
    bench.start().rewrite()
    assert states(bench) == ["missing"] + ["active"] * 5
    assert [drive.pages for drive in others] == before


@pytest.mark.parametrize("writes_on_second_half", [1, 5])
def test_halves_written_separately_are_refused(consistency, writes_on_second_half):
    bench = Bench(small_geometry(2, 2), consistency)
    for lost in [(0, 1)] + [(2, 3)] * writes_on_second_half:
        bench.start(without=lost).write(0, bytes([lost[0]]) * PAGE)
        bench.stop()
    for lost in (), (0,), (1, 2):
        with pytest.raises(ArrayError, match="written separately"):
            bench.start(without=lost)
        bench.crash()


def test_a_half_that_was_only_read_rejoins(consistency):
    bench = Bench(small_geometry(2, 2), consistency)
    bench.start(without=(0, 1)).write(0, b"new")
    bench.stop()
    bench.start(without=(2, 3)).read()
    bench.stop()
    assert bench.start().wait().state == "clean"
    assert bench.read(0, 3) == b"new"


@pytest.mark.parametrize("gap_seconds", [0, 0.03, 0.5])
@pytest.mark.parametrize("restart", [False, True])
def test_an_outage_gives_eio_and_condemns_nobody(bench, consistency, gap_seconds, restart):
    stripe = bench.geometry.stripe_bytes
    for drive in bench.drives[:3]:
        drive.dead = True
        bench.volume.write(0, payload(bench.data[:stripe]), False, lambda _: None)
        bench.pause(gap_seconds)
    for request in lambda: bench.write(0, bench.data[:stripe]), bench.flush, bench.read:
        with pytest.raises(OSError) as failure:
            request()
        assert failure.value.errno == errno.EIO
    bench.pause(5)
    assert bench.commands.status().state == "failed"

    if restart:
        assert not bench.do(bench.array.stop())
        bench.crash()
    for drive in bench.drives[:3]:
        drive.dead = False
    # Without a journal, writes acknowledged between the failures leave the array dirty and degraded.
    needs_force = consistency == "bitmap" and gap_seconds > 0.1
    if restart or needs_force:
        bench.crash()
        bench.start(force=needs_force)
    else:
        bench.pause(2)
    assert bench.wait().state == "clean"
    assert states(bench) == ["active"] * 6
    assert bench.read() == bench.data


def test_members_that_return_one_by_one_after_an_outage_all_rejoin():
    bench = Bench().start()
    data = bench.fill()
    for drive in bench.drives[:4]:
        drive.dead = True
    with pytest.raises(OSError):
        bench.write(0, data[:PAGE])
    for drive in bench.drives[:4]:
        drive.dead = False
        bench.pause(3)
    assert bench.wait().state == "clean"
    assert bench.read() == data


def test_the_first_flush_after_an_outage_admits_that_cached_writes_may_be_gone():
    bench = Bench(consistency="bitmap").start()
    bench.write(0, b"cached")
    for drive in bench.drives:
        drive.dead = True
    with pytest.raises(OSError):
        bench.flush()
    for drive in bench.drives:
        drive.dead = False
    bench.pause(2)
    with pytest.raises(OSError):
        bench.flush()
    bench.flush()
    assert bench.wait().state == "clean"


def test_the_last_redundant_member_cannot_be_failed(bench):
    for index in 0, 1:
        bench.do(bench.commands.fail(bench.uuid_of(index)))
    with pytest.raises(ArrayError, match="no redundancy left"):
        bench.do(bench.commands.fail(bench.uuid_of(2)))
    with pytest.raises(ArrayError, match="is serving"):
        bench.do(bench.commands.remove(bench.uuid_of(2)))
    assert bench.read() == bench.data


def test_a_spare_takes_a_failed_members_place_at_once(bench):
    bench.do(bench.commands.add(bench.port(spare := bench.new_drive())))
    assert bench.member(spare).state == "spare"
    bench.stop()
    bench.start().drives[4].dead = True
    bench.rewrite()
    assert bench.wait().state == "clean"
    assert (bench.member(spare).slot, bench.member(4)) == (4, None)
    bench.stop()
    assert bench.start(without=(0, 1, 4)).read() == bench.data


def test_an_absent_member_has_fifteen_minutes_to_return(bench):
    bench.do(bench.commands.add(bench.port(spare := bench.new_drive())))
    bench.stop()
    bench.start(without=[4]).pause(890)
    status = bench.wait()
    assert (status.state, bench.member(spare).state) == ("degraded", "spare")
    assert "takes over in 10 s" in status.note
    bench.pause(15)
    assert (bench.wait().state, bench.member(spare).slot) == ("clean", 4)


def test_a_drive_that_is_too_small_or_dead_is_not_added(bench):
    small, dead = bench.new_drive(), bench.new_drive()
    small.size = bench.geometry.member_bytes - PAGE
    dead.dead = True
    for drive, reason in (small, "a member needs"), (dead, "was not added"):
        with pytest.raises(ArrayError, match=reason):
            bench.do(bench.commands.add(bench.port(drive)))
        assert bench.ports[-1].closed
    assert states(bench) == ["active"] * 6


def test_replacing_keeps_full_redundancy_throughout(bench):
    bench.stop()
    bench.start(background_bytes_per_second=64 * KIB)
    bench.do(bench.commands.replace(bench.uuid_of(0), bench.port(new := bench.new_drive())))
    bench.pause(1)
    assert bench.commands.status().redundancy == 2
    bench.drives[1].dead = bench.drives[2].dead = True
    bench.rewrite()
    bench.wait()
    assert (bench.member(new).state, bench.member(0)) == ("active", None)
    assert bench.drives[0].read(0, PAGE) == bytes(PAGE)
    assert bench.read() == bench.data


def test_a_rebuild_obeys_its_rate_shows_time_left_and_resumes_after_a_crash():
    bench = Bench(small_geometry(rows=16 << 20, unit=1 << 20)).start()
    data = bench.fill()
    bench.stop()
    bench.start(without=[0], background_bytes_per_second=1 << 19)
    bench.do(bench.commands.replace(bench.uuid_of(0), bench.port(new := bench.new_drive())))
    bench.pause(21)
    progress = bench.commands.status().progress
    assert (progress.work, progress.total_bytes) == ("rebuild", 16 << 20)
    assert 8 << 20 <= progress.done_bytes <= 11 << 20
    assert progress.bytes_per_second == pytest.approx(1 << 19, rel=0.15)
    assert progress.seconds_left == pytest.approx(12, abs=4)

    bench.crash()
    new.bytes_written = 0
    assert bench.start(without=[0]).wait().state == "clean"
    assert 5 << 20 < new.bytes_written < 10 << 20
    bench.stop()
    assert bench.start(without=(0, 1, 2)).read() == data


def test_the_most_exposed_regions_are_rebuilt_first():
    bench = Bench(small_geometry(rows=8 << 20, unit=1 << 20)).start()
    bench.data = bench.fill()
    bench.stop()
    bench.start(without=(0, 1), background_bytes_per_second=1 << 20)
    bench.rewrite(6 * 4 << 20)
    bench.do(bench.commands.add(bench.port(bench.drives[1])))
    bench.do(bench.commands.replace(bench.uuid_of(0), bench.port(new := bench.new_drive(used=False))))
    start = bench.geometry.data_offset_bytes
    bench.loop.run_until(lambda: start in new.pages or start + (6 << 20) in new.pages)
    assert start not in new.pages


def test_one_unreadable_row_in_a_rebuild_loses_only_that_row(consistency):
    bench = Bench(small_geometry(3, 1, layout=Layout.DEDICATED), consistency).start()
    bench.data = bench.fill()
    bench.drives[0].dead = True
    bench.drives[1].bad.add(bench.geometry.data_offset_bytes + PAGE)
    bench.do(bench.commands.fail(bench.uuid_of(0)))
    bench.do(bench.commands.add(bench.port(new := bench.new_drive())))
    assert bench.wait().state == "clean"
    bench.stop()
    bench.start(without=[0])
    assert bench.member(new).stale_bytes == PAGE

    lost = [PAGE, 16 * KIB + PAGE]
    bench.rewrite(32 * KIB + PAGE, PAGE)  # Their neighbour in the row stays writable.
    while lost:
        for offset in range(0, 48 * KIB, PAGE):
            if offset in lost:
                with pytest.raises(OSError):
                    bench.read(offset, PAGE)
            else:
                assert bench.read(offset, PAGE) == bench.data[offset : offset + PAGE]
        with pytest.raises(OSError):
            bench.write(lost[0], b"part of a lost block")
        bench.rewrite(lost.pop(0), PAGE)
        bench.crash()
        bench.start(without=[0]).wait()
    assert not any(member.stale_bytes for member in bench.wait().members)
    bench.stop()
    assert bench.start(without=(0, 2)).read() == bench.data


@pytest.mark.parametrize("seed", range(40))
def test_a_write_flushed_around_a_promotion_survives_without_a_journal(seed):
    bench = Bench(small_geometry(rows=32 * KIB), "bitmap", seed).start()
    old, _ = bench.locate(0)
    bench.do(bench.commands.replace(bench.uuid_of(old), bench.port(bench.new_drive())))
    while bench.member(old):
        bench.write(0, last := bench.rng.randbytes(PAGE))
        bench.flush()
    bench.pause(0.1)
    bench.crash()
    assert bench.start().read(0, PAGE) == last


def test_a_staggered_outage_under_reads_alone_needs_no_force():
    bench = Bench(consistency="bitmap").start()
    data = bench.fill()
    for drive in bench.drives[:3]:
        drive.dead = True
        with suppress(OSError):
            bench.read()
        bench.pause(0.3)
    for drive in bench.drives:
        drive.dead = False
    bench.pause(2)
    assert bench.wait().state == "clean"
    assert bench.read() == data


def test_removing_a_drive_while_it_is_being_added_is_a_refusal(bench):
    new = bench.new_drive()

    async def remove_it():
        while not bench.member(new):
            await sleep(bench.loop, 0.0001)
        await bench.commands.remove(bench.uuid_of(new))

    spawn(remove_it())
    with pytest.raises(ArrayError, match="was not added"):
        bench.do(bench.commands.add(bench.port(new)))
    assert states(bench) == ["active"] * 6


def test_a_spare_cannot_be_replaced(bench):
    spares = [bench.new_drive(), bench.new_drive()]
    for spare in spares:
        bench.do(bench.commands.add(bench.port(spare)))
    with pytest.raises(ArrayError, match="holds no data"):
        bench.do(bench.commands.replace(*map(bench.uuid_of, spares)))


def test_a_replacement_answers_for_the_old_members_bad_sector():
    bench = Bench(small_geometry(3, 1, layout=Layout.DEDICATED)).start()
    data = bench.fill()
    bench.stop()
    bench.start(without=[1], background_bytes_per_second=64 * KIB)
    bench.do(bench.commands.replace(bench.uuid_of(0), bench.port(bench.new_drive())))
    bench.pause(1.5)
    bench.drives[0].bad.add(bench.geometry.data_offset_bytes)
    assert bench.read(0, 48 * KIB) == data[: 48 * KIB]


def test_a_rebuild_stuck_on_a_hung_member_leaves_reads_their_hedges():
    bench = Bench(small_geometry(6, 2, 64 * KIB, rows=8 << 20, unit=1 << 20)).start()
    bench.do(bench.commands.fail(bench.uuid_of(0)))
    bench.do(bench.commands.add(bench.port(bench.new_drive(used=False))))
    bench.drives[1].hung = True
    bench.pause(0.5)
    began = bench.loop.now
    bench.read(bench.geometry.size_bytes - bench.geometry.stripe_bytes * 8)
    assert bench.loop.now - began < 1


def test_a_copy_that_fails_after_a_halt_is_not_taken_for_done():
    bench = Bench(small_geometry(rows=32 * KIB)).start()
    data = bench.fill()
    old, offset = bench.locate(0)
    bench.do(bench.commands.fail(bench.uuid_of(old)))
    new = bench.new_drive()
    new.extra_seconds = lambda op: 0.1 * (op.offset == offset)
    bench.do(bench.commands.add(bench.port(new)))
    bench.loop.run_until(lambda: any(op.offset == offset for op in new.in_flight))
    for drive in *bench.drives[2:5], new:
        drive.dead = True
    with pytest.raises(OSError):
        bench.read(16 * KIB, 48 * KIB)
    bench.pause(0.2)
    new.dead = False
    with suppress(OSError):
        assert bench.read(0, PAGE) == data[:PAGE]
    assert bench.commands.status().state == "failed"


def test_an_unplugged_member_is_absent_and_not_failed(bench):
    bench.do(bench.commands.add(bench.port(spare := bench.new_drive())))
    bench.commands.unplugged(bench.uuid_of(2))
    bench.rewrite()
    assert (bench.member(2).state, bench.member(spare).state) == ("missing", "spare")
    bench.do(bench.commands.add(bench.port(bench.drives[2])))
    assert bench.wait().state == "clean"
    bench.stop()
    assert bench.start(without=(0, 1)).read() == bench.data


@pytest.mark.parametrize("seed", range(8))
def test_a_spare_that_was_stamped_but_never_listed_does_not_speak_for_a_new_array(seed):
    bench = Bench(small_geometry(1, 2), seed=seed).start()
    spawn(bench.commands.add(bench.port(spare := bench.new_drive(used=False))))
    bench.loop.run_until(lambda: any(spare.read(0, PAGE)))
    bench.crash()
    assert states(bench.start()) == ["active"] * 3


@pytest.mark.parametrize("written_apart", [False, True])
def test_a_former_member_is_a_rival_only_if_it_was_written_after_it_left(written_apart):
    bench = Bench(small_geometry(1, 2)).start(without=[2])
    bench.write(0, b"first")
    bench.do(bench.commands.fail(bench.uuid_of(0)))
    bench.do(bench.commands.add(bench.port(bench.new_drive())))
    bench.wait()
    bench.do(bench.commands.replace(bench.uuid_of(1), bench.port(bench.new_drive())))
    bench.wait()
    bench.stop()
    if written_apart:
        bench.start(without=range(1, 5)).write(0, b"apart")
        bench.stop()
        with pytest.raises(ArrayError, match="written separately"):
            bench.start()
    else:
        assert bench.start().read(0, 5) == b"first"


@pytest.mark.parametrize("first", [1, 4])
def test_either_of_two_failed_members_can_be_replaced_first(bench, first):
    for index in 1, 4:
        bench.do(bench.commands.fail(bench.uuid_of(index)))
    bench.do(bench.commands.replace(bench.uuid_of(first), bench.port(new := bench.new_drive())))
    bench.wait()
    assert (bench.member(new).slot, bench.member(new).state, bench.member(first)) == (first, "active", None)


def test_of_two_replacements_at_once_for_one_slot_one_happens_and_the_other_does_not(bench):
    old, refused = bench.uuid_of(0), []

    async def replace(drive):
        try:
            await bench.commands.replace(old, bench.port(drive))
        except ArrayError:
            refused.append(drive)

    drives = [bench.new_drive(), bench.new_drive()]
    bench.do(together(bench.loop, map(replace, drives)))
    assert [drive for drive in drives if not bench.member(drive)] == refused and len(refused) == 1
