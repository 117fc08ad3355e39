"""Writes, rebuilds, resyncs and repairs beside silent damage: none of them spreads it."""

import pytest

from tests.simulator.bench import KIB, Bench, filled
from tests.simulator.drive import PAGE
from toleraid.engine import Settings
from toleraid.ondisk import MAX_DISPUTED_RANGES


def damage(bench, *offsets):
    """Of the array. Returns the drive that holds the last."""
    bench.stop()
    for offset in offsets:
        drive, at = bench.locate(offset)
        drive.write(at, bench.rng.randbytes(PAGE))
    bench.start()
    return drive


def replace(bench, old, fail=True):
    if fail:
        bench.do(bench.commands.fail(bench.uuid_of(old)))
    bench.do(bench.commands.replace(bench.uuid_of(old), bench.port(new := bench.new_drive())))
    return new


@pytest.mark.parametrize("expansion", [1, 2])
@pytest.mark.parametrize("ending", [None, "stop", "crash"])
@pytest.mark.parametrize(("offset", "length"), [(0, PAGE), (100, 512), (16 * KIB, PAGE), (0, 48 * KIB)])
def test_a_write_beside_known_damage_survives_the_repair(consistency, expansion, ending, offset, length):
    bench = filled(6, 2, consistency, expansion=expansion)
    damage(bench, 0)
    assert bench.scrub().mismatches == 1
    if ending:
        getattr(bench, ending)()
        bench.start()
    assert bench.commands.status().disputed_bytes == 6 * expansion * PAGE
    assert bench.read() == bench.data
    bench.rewrite(offset, length)
    assert bench.scrub(repair=True).unattributed == 0
    assert bench.commands.status().disputed_bytes == 0
    assert bench.read() == bench.data
    bench.assert_whole_without(1, 2)


def test_restoring_a_block_mends_a_row_that_one_parity_cannot_attribute(consistency):
    bench = filled(6, 1, consistency)
    drive = damage(bench, 0)
    assert bench.scrub().unattributed == 1
    bench.write(0, bench.data[:PAGE])
    assert bench.scrub().mismatches == 0
    bench.assert_whole_without(drive)


def test_disputed_rows_are_not_hedged():
    bench = filled(4, 1)
    damage(bench, 0)
    bench.scrub()
    for _ in range(50):
        bench.read(64 * KIB, 64 * KIB)
    drive, _ = bench.locate(16 * KIB)
    drive.hung = True
    bench.loop.call_later(5, drive.unhang)
    assert bench.read(16 * KIB, PAGE) == bench.data[16 * KIB :][:PAGE]


def test_more_disputes_than_the_superblock_lists_are_all_kept():
    bench = filled(chunk=4 * KIB, rows=2048 * KIB)
    offsets = range(0, len(bench.data), 3 * bench.geometry.stripe_bytes)
    assert len(offsets) > MAX_DISPUTED_RANGES
    damage(bench, *offsets)
    assert bench.scrub().mismatches == len(offsets)
    bench.crash()
    assert bench.start().read() == bench.data
    assert bench.scrub(repair=True).repaired == len(offsets)
    assert bench.commands.status().disputed_bytes == 0


def test_a_dispute_outlasts_a_scrub_that_the_culprit_misses():
    bench = filled(4, 3)
    drive = damage(bench, 0)
    bench.scrub()
    bench.stop()
    assert bench.start(without=[drive]).scrub().mismatches == 0
    bench.stop()
    assert bench.start().read() == bench.data


def test_a_rebuild_with_one_parity_to_spare_leaves_a_row_that_disagrees(consistency):
    bench = filled(4, 2, consistency)
    liar = damage(bench, 0)
    new = replace(bench, bench.locate(16 * KIB)[0])
    status = bench.wait()
    assert (bench.member(new).stale_bytes, status.disputed_bytes) == (PAGE, 4 * PAGE)
    with pytest.raises(OSError):
        bench.read(16 * KIB, PAGE)
    assert bench.scrub(repair=True).wrong_members == {}
    replace(bench, liar)
    assert any(member.stale_bytes for member in bench.wait().members)
    bench.stop()
    assert not any(member.stale_bytes for member in bench.start(force=True).wait().members)
    assert bench.read() == bench.data


@pytest.mark.parametrize("loss", ["member", "sector"])
def test_a_disputed_row_is_not_decoded_once_no_spare_is_left(loss):
    bench = filled(4, 1)
    damage(bench, 0)
    bench.scrub()
    drive, at = bench.locate(16 * KIB)
    replace(bench, drive) if loss == "member" else drive.bad.add(at)
    bench.wait()
    for _ in range(2):
        with pytest.raises(OSError):
            bench.read(16 * KIB, PAGE)
        assert bench.scrub(repair=True).unreadable == 1 and bench.commands.status().disputed_bytes
    assert bench.read(20 * KIB) == bench.data[20 * KIB :]


@pytest.mark.parametrize("lost", [[1], [0, 1]])
def test_a_member_that_was_convicted_is_left_out_with_fewer_parities(lost):
    bench = filled(4, 2)
    damage(bench, 0)
    bench.scrub()
    bench.stop()
    assert bench.start(without=[bench.locate(shard * 16 * KIB)[0] for shard in lost]).read() == bench.data


@pytest.mark.parametrize("known", [False, True])
def test_catching_up_beside_damage_loses_nothing(known):
    bench = filled(4, 2)
    damage(bench, 0)
    if known:
        bench.scrub()
    away = bench.uuid_of(bench.locate(16 * KIB)[0])
    bench.do(bench.commands.fail(away))
    bench.rewrite(PAGE, PAGE)
    bench.drain()
    bench.do(bench.commands.readd(away))
    assert not any(member.stale_bytes for member in bench.wait().members)
    assert bench.read() == bench.data


def test_a_write_with_no_room_leaves_damage_correctable(consistency):
    bench = Bench(consistency=consistency).start()
    bench.write(0, right := bench.rng.randbytes(PAGE))
    damage(bench, 0)
    bench.scrub()
    bench.locate(16 * KIB)[0].full = True
    with pytest.raises(OSError):
        bench.write(16 * KIB, b"n" * PAGE)
    assert bench.read(0, PAGE) == right


@pytest.mark.parametrize(("parity", "fail"), [(3, True), (2, False)])
def test_a_rebuild_with_two_to_spare_copies_the_right_bytes(parity, fail):
    bench = filled(4, parity)
    liar = damage(bench, 0)
    replace(bench, bench.locate(16 * KIB)[0] if fail else liar, fail)
    bench.wait()
    assert bench.read() == bench.data
    assert bench.scrub().wrong_members == ({liar.path: 1} if fail else {})


@pytest.mark.parametrize("parity", [1, 2])
def test_a_read_repair_rewrites_nothing_from_shards_that_disagree(parity):
    bench = filled(4, parity)
    damage(bench, 0)
    drive, at = bench.locate(16 * KIB)
    before = drive.read(at, 16 * KIB)
    drive.bad.add(at + PAGE * (parity == 1))
    bench.read(16 * KIB, 16 * KIB)
    bench.pause(1)
    assert drive.read(at, 16 * KIB) == before


@pytest.mark.parametrize("away", [False, True])
def test_a_repair_reaches_a_replacement_that_has_copied_the_damage(away):
    bench = filled(4, 2)
    bench.stop()
    liar, at = bench.locate(0)
    liar.write(at, bytes(PAGE))
    others = [drive for drive in bench.drives if drive is not liar][:2]
    bench.start(without=others, background_bytes_per_second=8 * KIB)
    new = replace(bench, liar, fail=False)
    bench.pause(11)
    assert new.read(at, PAGE) == bytes(PAGE)
    if away:
        bench.commands.unplugged(bench.uuid_of(new))
    else:  # As when its rebuild has had to be put off.
        upkeep = bench.array.run.upkeep
        upkeep.scheduler.postponed[upkeep.rebuild.job] = float("inf")
    bench.array.configure(Settings())
    for drive in others:
        bench.do(bench.commands.add(bench.port(drive)))
    assert bench.scrub(repair=True).repaired == 1
    if away:
        bench.do(bench.commands.add(bench.port(new)))
    bench.wait()
    assert bench.member(liar) is None and new.read(at, PAGE) == bench.data[:PAGE]


@pytest.mark.parametrize("read_first", [False, True])
def test_a_resync_mends_a_bad_sector_from_parities_that_agree(read_first):
    bench = filled(consistency="bitmap")
    bench.crash()
    drive, at = bench.locate(0)
    drive.bad.add(at)
    bench.start(background_bytes_per_second=64 * KIB)
    if read_first:
        assert bench.read(0, PAGE) == bench.data[:PAGE]
    bench.wait()
    bench.pause(1)
    assert not drive.bad
    bench.assert_whole_without(0, 1)


def test_a_resync_does_not_guess_a_bad_sector_in_a_torn_row():
    bench = filled(consistency="bitmap")
    bench.crash()
    (drive, at), (torn, _) = bench.locate(0), bench.locate(16 * KIB)
    drive.bad.add(at)
    torn.write(at, bytes(PAGE))
    bench.start().wait()
    with pytest.raises(OSError):
        bench.read(0, PAGE)
