"""Space that was never written, or was trimmed, on drives that are full of junk."""

import pytest

from tests.simulator.bench import KIB, Bench, payload, small_geometry
from tests.simulator.drive import PAGE
from toleraid.drives import Kind
from toleraid.engine import together
from toleraid.engine.basics.tasks import Future

STRIPE, ZONE = 64 * KIB, 256 * KIB


@pytest.fixture
def blank(consistency):
    """4+2, in 64 zones of four stripes."""
    geometry = small_geometry(rows=4096 * KIB, unit=64 * KIB, journal=1024 * KIB)
    bench = Bench(geometry, consistency, blank=True, files=False).start()
    bench.data = bytearray(geometry.size_bytes)
    return bench


def is_watched(geometry, offset):
    return geometry.journal_offset <= offset < geometry.member_bytes and offset != geometry.fence_offset


def watch(bench):
    """Collects the kind and length of each operation on a data area or a journal."""
    seen = []
    for drive in bench.drives:
        drive.extra_seconds = lambda op: (
            (is_watched(bench.geometry, op.offset) and seen.append((op.kind, op.length))) or 0
        )
    return seen


def moved(seen, *kinds):
    return sum(length for kind, length in seen if kind in kinds)


def used(bench):
    return bench.wait().used_bytes


def trim(bench, offset, length):
    bench.call(bench.volume.trim, offset, length, False)


def assert_survives(bench):
    bench.crash()
    assert bench.start().read() == bench.data and bench.scrub().mismatches == 0
    bench.assert_whole_without(0, 3)


def test_a_new_array_is_clean_and_idle(blank):
    seen = watch(blank)
    assert blank.commands.status().state == "clean" and blank.scrub().checked_bytes == 0
    blank.pause(60)
    assert blank.read() == blank.data and used(blank) == 0 and not seen


def test_whole_stripes_are_written_once_and_are_all_that_is_rebuilt_or_scrubbed(blank):
    seen = watch(blank)
    blank.rewrite(STRIPE, 9 * STRIPE)
    assert moved(seen, *Kind) == 9 * STRIPE * 6 // 4 and used(blank) == 9 * STRIPE
    blank.do(blank.commands.fail(blank.uuid_of(1)))
    seen.clear()
    blank.do(blank.commands.replace(blank.uuid_of(1), blank.port(blank.new_drive())))
    blank.loop.run_until(lambda: blank.commands.status().progress)
    assert blank.commands.status().progress.total_bytes == 9 * STRIPE // 4
    blank.wait()
    assert moved(seen, Kind.READ) == 9 * STRIPE * 5 // 4
    seen.clear()
    assert not blank.scrub().mismatches and moved(seen, Kind.READ) == 9 * STRIPE * 5 // 4
    del blank.drives[1]
    assert_survives(blank)


@pytest.mark.parametrize("length", [PAGE, 40 * KIB, 100 * KIB + 7])
def test_a_sequential_writer_has_at_most_its_first_zone_zeroed(blank, length):
    seen = watch(blank)
    for offset in range(0, 3 * ZONE, length):
        blank.rewrite(offset, length)
    assert used(blank) <= 3 * ZONE + 2 * STRIPE and moved(seen, Kind.UNMAP) <= ZONE * 6 // 4
    assert_survives(blank)


def test_a_small_first_write_does_not_wait_for_its_zone_to_be_zeroed():
    bench = Bench(blank=True).start()
    began = bench.loop.now
    bench.write(5 * STRIPE, b"small")
    assert bench.loop.now - began <= 0.0015 and used(bench) == 2 * STRIPE


@pytest.mark.parametrize("at_once", [False, True])
def test_more_writers_than_the_superblock_can_list_lose_nothing(blank, at_once):
    def write(offset):
        blank.data[offset : offset + STRIPE], done = blank.rng.randbytes(STRIPE), Future(blank.loop)
        blank.volume.write(offset, payload(blank.data[offset : offset + STRIPE]), True, done.set)
        return done

    for turn in range(3):
        writes = map(write, range(turn * STRIPE, 60 * ZONE, 6 * STRIPE))
        assert not any(blank.do(together(blank.loop, writes, None if at_once else 1)))
    assert_survives(blank)


def test_an_active_writer_keeps_its_range_while_idle_ones_are_closed(blank):
    for turn in range(30):
        blank.rewrite((20 + turn) * ZONE + STRIPE)
        seen = watch(blank)
        blank.rewrite(turn * STRIPE)
        assert not moved(seen, Kind.UNMAP, Kind.DURABLE_WRITE)
    assert_survives(blank)


@pytest.mark.parametrize("drives", ["files", "SAS disks", "SATA SSDs"])
@pytest.mark.parametrize("piece", [3 * ZONE, 20 * KIB])
def test_a_trim_makes_whole_zones_blank_durably_and_no_drive_writes_zeros(blank, drives, piece):
    blank.rewrite(0, 6 * ZONE)
    for port, drive in zip(blank.array.drives, blank.drives, strict=True):
        drive.can_discard, port.device.can_unmap = drives != "SAS disks", drives != "SATA SSDs"
        drive.file_system = 1 if drives == "files" else None
    seen, start, end = watch(blank), ZONE - PAGE, 4 * ZONE + PAGE
    offsets = list(range(start, end, piece))
    for offset in blank.rng.sample(offsets, len(offsets)):
        trim(blank, offset, min(piece, end - offset))
    blank.data[ZONE : 4 * ZONE] = bytes(3 * ZONE)
    assert not moved(seen, Kind.WRITE, Kind.ZERO)
    assert drives == "files" or not moved(seen, Kind.UNMAP)
    blank.pause(1)
    assert moved(seen, Kind.DISCARD) == (0 if drives == "SAS disks" else 3 * ZONE * 6 // 4)
    blank.crash()
    assert used(blank.start()) == 3 * ZONE
    blank.rewrite(2 * ZONE + STRIPE)
    assert_survives(blank)


def test_a_write_among_the_pieces_keeps_its_zone_in_use(blank):
    blank.rewrite(0, ZONE)
    trim(blank, 0, PAGE)
    blank.rewrite(100, 1)
    trim(blank, PAGE, ZONE - PAGE)
    assert used(blank) == ZONE and blank.read(0, PAGE) == blank.data[:PAGE]


def test_trimming_every_other_zone_of_one_long_range_frees_them_all(blank):
    blank.rewrite(STRIPE, 62 * ZONE)
    for zone in range(1, 62, 2):
        trim(blank, zone * ZONE, ZONE)
        blank.data[zone * ZONE : (zone + 1) * ZONE] = bytes(ZONE)
    assert used(blank) == 31 * ZONE
    assert_survives(blank)


def test_a_read_whose_rows_become_blank_under_it_gives_no_junk(blank):
    blank.rewrite(0, ZONE)
    (drive, at), found = blank.locate(0), []
    for other in blank.drives:
        other.extra_seconds = lambda op: 1.0 * (op.kind is Kind.READ)
    blank.volume.read(0, PAGE, lambda _, views: found.append(b"".join(views)))
    blank.pause(0.001)
    trim(blank, 0, ZONE)
    drive.write(at, b"j" * PAGE)
    blank.loop.run_until(lambda: found)
    assert found == [bytes(PAGE)]


def test_a_trim_ends_the_disputes_in_its_zones(blank):
    blank.rewrite(0, ZONE)
    blank.stop()
    drive, at = blank.locate(0)
    drive.write(at, b"j" * PAGE)
    assert blank.start().scrub().mismatches == 1 and blank.commands.status().disputed_bytes
    trim(blank, 0, ZONE)
    assert not blank.commands.status().disputed_bytes


def test_zeroing_blank_space_leaves_no_record_to_be_replayed_over_a_first_write(blank):
    blank.rewrite(0)
    blank.call(blank.volume.zero, 0, ZONE - STRIPE, True, True)
    blank.data[:STRIPE] = bytes(STRIPE)
    blank.rewrite(STRIPE)
    assert used(blank) == 2 * STRIPE
    assert_survives(blank)


def test_initialising_leaves_on_the_drives_just_what_the_array_holds(blank):
    blank.rewrite(STRIPE, 5 * STRIPE)
    blank.commands.initialise()
    assert blank.commands.status().state == "syncing"
    assert used(blank) == len(blank.data) and blank.commands.status().state == "clean"
    pages = (blank.locate(offset) for offset in range(0, len(blank.data), PAGE))
    assert b"".join(drive.read(at, PAGE) for drive, at in pages) == blank.data
    assert_survives(blank)


def bits_cleared(bench):
    return sum(not drive.read(bench.geometry.zone_bitmap_offset, PAGE)[0] & 1 for drive in bench.drives)


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning", "ignore:coroutine")
@pytest.mark.parametrize("cleared", [2, 3, 5])
@pytest.mark.parametrize("trouble", ["damage", "a drive loses power first"])
def test_a_power_cut_in_a_trim_blames_nobody(blank, consistency, trouble, cleared):
    blank.commands.initialise()
    blank.wait()
    blank.rewrite(0, ZONE, fua=False)
    drive, at = blank.locate(0)
    if trouble == "damage":
        drive.write(at, b"j" * PAGE)
    else:
        drive.forget_cache()
        drive.dead = True
    blank.volume.trim(0, ZONE, False, lambda _: None)
    blank.loop.run_until(lambda: bits_cleared(blank) >= cleared)
    for each in blank.drives:
        each.in_flight.clear()
    blank.crash()
    drive.dead = False
    blank.start(force=trouble != "damage" and consistency == "bitmap")
    assert not any("lack" in line for line in blank.log)


@pytest.mark.parametrize("cure", ["scrub", "a stripe", "a small write"])
def test_a_dispute_over_blank_rows_does_not_last(blank, cure):
    blank.rewrite(5 * ZONE)
    blank.array.run.records.disputes.open(0, PAGE, [0])
    blank.scrub() if cure == "scrub" else blank.rewrite(0, STRIPE if cure == "a stripe" else PAGE)
    assert not blank.wait().disputed_bytes


def test_a_trim_makes_room_in_a_full_list_of_ranges(blank):
    blank.rewrite(STRIPE, 10 * ZONE)
    outcomes = []
    for zone in range(20, 60, 2):
        blank.volume.write(zone * ZONE + STRIPE, payload(bytes(STRIPE)), False, outcomes.append)
    blank.loop.run_until(lambda: len(outcomes) == 20)
    assert len(blank.array.run.records.superblocks.latest.fresh) == 16
    trim(blank, 2 * ZONE, 6 * ZONE)
    blank.data[2 * ZONE : 8 * ZONE] = bytes(6 * ZONE)
    assert blank.volume.allocation(2 * ZONE, 6 * ZONE, 1) == [(6 * ZONE, True)]
    assert_survives(blank)


@pytest.mark.parametrize(
    ("offset", "length"), [(STRIPE + PAGE, PAGE), (STRIPE, 2 * STRIPE), (PAGE, 3 * ZONE)]
)
def test_zeroing_that_must_keep_its_space_leaves_no_hole(consistency, offset, length):
    bench = Bench(small_geometry(rows=1024 * KIB, unit=64 * KIB), consistency, blank=True).start()
    for drive in bench.drives:
        drive.pages = {at: page for at, page in drive.pages.items() if at < bench.geometry.data_offset_bytes}
    bench.call(bench.volume.zero, offset, length, True, False)
    bench.crash()
    bench.start().wait()
    assert bench.volume.allocation(offset, length, 9) == [(length, False)]
    for drive in bench.drives:
        drive.full = True
    bench.write(offset, b"w" * length)
    assert bench.wait().stage is None or not bench.commands.status().stage.kept_bytes


def test_blank_rows_count_as_trimmed_unless_a_write_is_on_its_way(consistency):
    geometry = small_geometry(rows=1024 * KIB, unit=64 * KIB, zone=16 * KIB)
    bench = Bench(geometry, consistency, blank=True, files=False).start()
    bench.write(STRIPE, b"a" * STRIPE)
    trim(bench, STRIPE, STRIPE)
    assert used(bench) == 0
    bench.write(STRIPE, b"a" * STRIPE)
    bench.write(0, b"staged")
    trim(bench, STRIPE, STRIPE)
    assert used(bench) == 2 * STRIPE and bench.read(0, 6) == b"staged"


def test_writes_after_mkfs_leave_no_pieces_and_those_among_pieces_leave_few(blank):
    trims = blank.array.run.requests.trims
    trim(blank, 0, len(blank.data))
    assert not trims._pieces
    blank.rewrite(0, ZONE)
    trim(blank, 1, ZONE - 1)
    for offset in range(2, 80_000, 2):
        trims.forget(offset, offset + 1)
        assert len(trims._pieces) <= 1 << 14


def test_a_long_range_becomes_bits_as_it_grows():
    bench = Bench(small_geometry(rows=1100 * 16 * KIB, unit=256 * KIB, zone=16 * KIB), blank=True).start()
    bench.data = bench.fill()
    bench.stop()
    zones = bench.start().array.run.records.zones
    assert zones.fresh.total < 1024 * 16 * KIB and zones.bits.total >= 1024
    assert bench.read() == bench.data


def test_a_member_that_forgot_a_first_write_is_found_out_in_spite_of_a_trim_elsewhere():
    bench = Bench(small_geometry(rows=512 * KIB, zone=16 * KIB), blank=True, files=False).start()
    for stripe in range(8, 29, 3):  # With one range more, they all become bits.
        bench.write(stripe * STRIPE, b"t" * 2 * STRIPE)
    bench.pause(2)
    bench.drives[5].extra_seconds = lambda op: 0.1 * (op.offset == bench.geometry.zone_bitmap_offset)
    bench.volume.write(0, payload(data := b"w" * STRIPE), False, lambda _: None)
    bench.pause(0.02)
    bench.volume.trim(8 * STRIPE, 2 * STRIPE, False, lambda _: None)
    bench.pause(0.05)
    assert bench.array.run.records.superblocks.latest.trimming
    bench.drives[5].in_flight.clear()
    bench.crash()
    bench.drives[5].write(bench.geometry.data_offset_bytes, b"j" * 16 * KIB)
    assert bench.start().read(0, STRIPE) == data and any(
        "drive5 (slot 5) lacks" in line for line in bench.log
    )


def test_a_rebuild_reads_scattered_stripes_with_the_blank_ones_between():
    bench = Bench(small_geometry(rows=1024 * KIB, unit=1024 * KIB, zone=16 * KIB), blank=True).start()
    bench.data = bytearray(bench.geometry.size_bytes)
    for stripe in range(1, 63, 2):
        bench.rewrite(stripe * STRIPE)
    bench.drives[1].bad.add(bench.geometry.data_offset_bytes + 2 * 16 * KIB)  # In blank rows.
    bench.do(bench.commands.fail(bench.uuid_of(0)))
    bench.pause(2)
    reads = []
    bench.drives[2].extra_seconds = lambda op: (op.kind is Kind.READ and reads.append(op.length)) or 0
    bench.do(bench.commands.replace(bench.uuid_of(0), bench.port(bench.new_drive())))
    assert not any(member.stale_bytes or member.read_errors for member in bench.wait().members)
    assert reads == [61 * 16 * KIB]
    bench.assert_whole_without(0, 1, 2)


def test_a_scrub_clears_a_dispute_over_all_rows_however_scattered_they_are():
    bench = Bench(small_geometry(2, 2, PAGE, rows=2048 * KIB, unit=PAGE), blank=True).start()
    for stripe in range(0, 512, 3):
        bench.write(stripe * 2 * PAGE, b"w" * 2 * PAGE)
    bench.array.run.records.disputes.open(0, 2048 * KIB, [0])
    assert bench.scrub().checked_bytes == 171 * PAGE and not bench.wait().disputed_bytes
