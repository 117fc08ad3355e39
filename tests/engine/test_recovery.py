"""Starting after a crash, a new array's first sync, and damaged metadata."""

import struct
from contextlib import suppress
from itertools import count

import pytest
from xxhash import xxh3_64_intdigest

from tests.simulator.bench import KIB, Bench, filled, payload, small_geometry
from tests.simulator.drive import PAGE
from toleraid.drives import Kind
from toleraid.engine import ArrayError, Settings, spawn
from toleraid.ondisk import SUPERBLOCK_OFFSETS, Geometry, Layout, bitmap, newest_copy


def torn_bitmap_array():
    """Block 0 has changed on its member, and its parity has not."""
    bench = Bench(consistency="bitmap").start()
    bench.data = bench.fill()
    bench.crash()
    drive, offset = bench.locate(0)
    bench.data[:PAGE] = b"t" * PAGE
    drive.write(offset, bench.data[:PAGE])
    return bench


def test_a_crash_without_a_journal_is_resynced():
    bench = torn_bitmap_array().start()
    assert bench.commands.status().state == "syncing"
    assert bench.wait().state == "clean"
    bench.stop()
    assert bench.start(without=(1, 2)).read() == bench.data


def test_unsynced_rows_are_waited_for_and_never_hedged():
    bench = torn_bitmap_array().start(background_bytes_per_second=1)
    drive, _ = bench.locate(16 * KIB)
    drive.hung = True
    bench.loop.call_later(5, drive.unhang)
    assert bench.read(16 * KIB, PAGE) == bench.data[16 * KIB :][:PAGE]


def test_a_resync_is_still_owed_after_a_clean_stop():
    bench = torn_bitmap_array().start(background_bytes_per_second=1)
    bench.pause(20)
    bench.stop()
    assert bench.start().commands.status().state == "syncing"
    bench.wait()
    assert bench.scrub().mismatches == 0


def test_losing_a_member_during_a_resync_gives_eio_and_not_a_guess():
    bench = torn_bitmap_array().start(background_bytes_per_second=1)
    bench.locate(16 * KIB)[0].dead = True
    with pytest.raises(OSError):
        bench.read(16 * KIB, PAGE)
    bench.array.configure(Settings())
    status = bench.wait()
    assert status.state == "degraded" and "--force" in status.note


def test_dirty_and_degraded_without_a_journal_needs_force():
    bench = torn_bitmap_array()
    before = [dict(drive.pages) for drive in bench.drives]
    with pytest.raises(ArrayError, match="dirty and degraded"):
        bench.start(without=[2])
    assert [drive.pages for drive in bench.drives] == before
    guessed = bench.start(without=[2], force=True).read()
    stripe = bench.geometry.stripe_bytes
    assert guessed[stripe:] == bench.data[stripe:]
    bench.wait()
    bench.stop()
    assert bench.start(without=(2, 3)).read() == guessed


def test_an_idle_array_marks_itself_clean():
    bench = Bench(consistency="bitmap").start(without=[0])
    data = bench.fill()
    bench.pause(12)
    bench.crash()
    assert bench.start(without=[0]).read() == data


def test_read_only_recovers_in_memory_and_writes_nothing():
    bench = Bench().start()
    data = bench.fill()
    bench.pause(12)
    bench.write(5, b"in the journal only")
    bench.call(bench.volume.zero, 64 * KIB, 64 * KIB, False, True)
    data[5:24], data[64 * KIB : 128 * KIB] = b"in the journal only", bytes(64 * KIB)
    for drive in bench.drives:
        drive.forget_cache()
    bench.crash()
    before = [dict(drive.pages) for drive in bench.drives]
    bench.drives[3].bad.add(bench.geometry.data_offset_bytes)
    assert bench.start(without=[2], read_only=True).read() == data
    bench.stop()
    assert [drive.pages for drive in bench.drives] == before


def test_an_unreadable_journal_costs_that_member_or_needs_force():
    bench = Bench(small_geometry(3, 1)).start()
    bench.write(0, b"data")
    bench.crash()
    drive, _ = bench.locate(0)
    drive.bad.add(bench.geometry.journal_offset)
    with pytest.raises(ArrayError, match=r"journal on drive0 .* is unreadable"):
        bench.start(without=[1])
    bench.crash()
    bench.start(without=[1], force=True)
    assert bench.member(drive).state == "active"
    assert bench.read(16 * KIB, PAGE) == bytes(PAGE)


def test_a_bad_sector_past_the_end_of_the_journal_is_harmless():
    bench = Bench().start()
    bench.write(0, b"data")
    bench.crash()
    for drive in bench.drives:
        drive.bad.add(bench.geometry.journal_offset + 64 * KIB)
    assert bench.start().read(0, 4) == b"data"
    assert bench.commands.status().state == "clean"


@pytest.mark.parametrize("copy", SUPERBLOCK_OFFSETS)
def test_either_superblock_copy_is_enough(bench, copy):
    bench.stop()
    bench.drives[0].write(copy, bytes(PAGE))
    bench.drives[1].bad.add(copy)
    assert bench.start().wait().state == "clean"
    assert bench.read() == bench.data


def test_with_every_copy_of_the_bitmaps_destroyed_nothing_is_assumed(bench):
    bench.stop()
    for drive in bench.drives:
        drive.write(bench.geometry.intent_bitmap_offset, bytes(2 * PAGE))
    assert bench.start().read() == bench.data
    assert bench.wait().state == "clean"
    assert bench.read() == bench.data


def test_concurrent_writes_share_journal_batches():
    bench = Bench(small_geometry(journal=1024 * KIB)).start()
    bench.fill()
    before, done = sum(drive.writes for drive in bench.drives), []
    for row in range(16):
        bench.volume.write(row * 64 * KIB, payload(bytes(64 * KIB)), False, done.append)
    bench.loop.run_until(lambda: len(done) == 16)
    in_place = 16 * 6
    assert sum(drive.writes for drive in bench.drives) - before <= in_place + 3 * 6


@pytest.mark.parametrize("completions", range(0, 40, 2))
def test_a_member_that_dies_at_any_point_of_a_start_costs_nothing_else(completions):
    bench = Bench(seed=completions).start()
    data = bench.fill()
    bench.stop()
    left = iter(range(completions))
    bench.on_completion = lambda: setattr(bench.drives[1], "dead", next(left, None) is None)
    bench.start().pause(1)
    bench.stop()
    assert bench.start().read() == data


def test_force_is_for_one_start_and_not_for_a_later_outage():
    bench = Bench(consistency="bitmap").start(force=True)
    data = bench.fill()
    for drive in bench.drives:
        drive.dead = True
    with pytest.raises(OSError):
        bench.write(0, data[:PAGE])
    for drive in bench.drives:
        assert bench.commands.status().state == "failed"
        drive.dead = False
        bench.pause(2)
    assert bench.wait().state == "clean"


def test_a_read_only_scrub_is_not_held_up_by_a_spare_it_may_not_use(bench):
    bench.do(bench.commands.add(bench.port(bench.new_drive())))
    bench.stop()
    assert bench.start(without=[0], read_only=True, spare_delay_seconds=0).scrub().finished


def test_read_only_rescues_what_members_that_are_behind_did_not_miss(bench):
    bench.stop()
    bench.start(without=[0]).write(0, b"newer than drive0")
    bench.stop()
    with pytest.raises(ArrayError, match="--read-only serves what is left"):
        bench.start(without=(1, 2))
    bench.start(without=(1, 2), read_only=True)
    missed = bench.geometry.region_bytes * 4
    assert bench.read(missed) == bench.data[missed:]
    with pytest.raises(OSError):
        bench.read(0, PAGE)


def test_the_largest_members_can_be_initialised():
    bench = Bench(Geometry.plan(3, 1, 64 * KIB, Layout.ROTATING, 1 << 50), "bitmap")
    geometry = bench.geometry
    for drive in bench.drives:
        blank = bitmap.encode(bitmap.uniform(False, geometry.zones), bench.uuid, geometry.zone_bitmap_offset)
        drive.write(geometry.zone_bitmap_offset, blank)
        drive.extra_seconds = lambda op: 20 * (op.kind is Kind.UNMAP)
    bench.start().commands.initialise()
    bench.pause(1)
    assert bench.commands.status().progress.work == "initialise"


def test_a_commit_that_reached_one_member_is_completed_even_if_nothing_is_written():
    bench = Bench().start()
    bench.write(0, b"data")
    spawn(bench.array.stop())

    def clean():
        return [
            not newest_copy([d.read(at, PAGE) for at in SUPERBLOCK_OFFSETS])[0].dirty for d in bench.drives
        ]

    bench.loop.run_until(lambda: any(clean()))
    for drive in bench.drives:
        drive.in_flight.clear()
    bench.crash()
    assert not all(clean())
    bench.start(stage=False).crash()
    assert all(clean())


def to_format_1(bench):
    """Of a stopped array. The journal had all the room, and the stage's fields were zero."""
    geometry = bench.geometry
    for drive in bench.drives:
        for at in SUPERBLOCK_OFFSETS:
            raw = bytearray(drive.read(at, PAGE))
            struct.pack_into("<Q", raw, 176, geometry.data_offset_bytes - geometry.journal_offset)
            raw[236:256] = bytes(20)
            raw[133] &= 3
            struct.pack_into("<IIQ", raw, 8, 1, PAGE, xxh3_64_intdigest(raw[24:], seed=1))
            drive.write(at, raw)


class Cut(BaseException):
    pass


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning", "ignore:coroutine")
@pytest.mark.parametrize("absent", [(), (2,)])
def test_the_upgrade_from_format_1_survives_a_power_cut_at_any_point(absent):
    for completions in count():
        bench = filled(seed=completions)
        bench.stop()
        to_format_1(bench)
        left = iter(range(completions))

        def cut(left=left):
            if next(left, None) is None:
                raise Cut

        bench.on_completion, acknowledged = cut, False
        with suppress(Cut):
            bench.start(without=absent).write(0, new := b"n" * PAGE)
            acknowledged = True
            bench.drain()
            break
        bench.on_completion = None
        bench.crash()
        found = bench.start(without=(1, 2)).read()
        assert found[PAGE:] == bench.data[PAGE:]
        assert found[:PAGE] in [b"n" * PAGE, *[bench.data[:PAGE]] * (not acknowledged)]
        assert bench.array.run.records.superblocks.latest.geometry == bench.geometry
    assert completions > 40 and bench.locate(0)[0].read(bench.geometry.data_offset_bytes, PAGE) == new
    assert sum("upgraded from format 1 to 3" in line for line in bench.log) == 1
