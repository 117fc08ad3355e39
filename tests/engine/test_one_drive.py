"""Whatever one drive answers, no client fails while a parity is left, and no wrong byte is read."""

import errno
from contextlib import suppress

import pytest

from tests.simulator.bench import KIB, Bench, filled, payload
from tests.simulator.drive import FAILURES, PAGE
from toleraid.drives import OUT_OF_SPACE, Kind, Priority

SMALL = {"rows": 64 * KIB}


def place_of(geometry, op):
    if op.kind is Kind.FLUSH:
        return "flush"
    starts = 0, geometry.intent_bitmap_offset, geometry.journal_offset, geometry.data_offset_bytes
    area = ["superblock", "bitmap", "journal", "data"][sum(op.offset >= start for start in starts) - 1]
    return f"{op.kind.name.lower()} {area}"


def exercise(bench):
    stripe = bench.geometry.stripe_bytes
    for offset in range(0, len(bench.data), stripe):
        bench.rewrite(offset + PAGE, 5 * PAGE, fua=False)
    bench.call(bench.volume.zero, stripe, stripe, False, True)
    bench.call(bench.volume.zero, 2 * stripe, stripe, False, False)
    bench.data[stripe : 3 * stripe] = bytes(2 * stripe)
    bench.flush()
    bench.pause(1.5)
    assert bench.read() == bench.data


@pytest.mark.parametrize("times", [1, 1000])
@pytest.mark.parametrize(
    "place",
    [
        *("read data", "write data", "unmap data", "zero data", "flush"),
        *("durable_write journal", "durable_write bitmap", "durable_write superblock"),
    ],
)
def test_no_errno_on_any_kind_of_operation_reaches_a_client(place, times):
    for error in *FAILURES, *OUT_OF_SPACE, errno.EOPNOTSUPP, errno.ENODATA, errno.EILSEQ, errno.EROFS:
        consistency = "journal" if "journal" in place or error % 2 else "bitmap"
        bench = filled(3, 1, consistency, files=False, **SMALL)
        bench.stop()
        drive, refused = bench.start().drives[1], []

        def refusal(op, _pages, bench=bench, refused=refused, error=error):
            if place_of(bench.geometry, op) == place and len(refused) < times:
                refused.append(op)
                return error
            return 0

        drive._refusal = refusal
        exercise(bench)
        assert refused, errno.errorcode[error]
        bench.crash()
        assert bench.start(force=True).read() == bench.data, errno.errorcode[error]


@pytest.mark.parametrize("completions", range(0, 60, 6))
def test_a_pulled_disk_is_missing_and_not_full(consistency, completions):
    bench = filled(3, 1, consistency, files=False, **SMALL)
    bench.stop()
    left = iter(range(completions))
    bench.start()
    for port in bench.ports:
        port.on_completion = lambda: setattr(bench.drives[2], "pulled", next(left, None) is None)
    exercise(bench)
    assert (bench.member(2).state, bench.member(2).reason) == ("missing", "has vanished")
    assert not any("space" in line for line in bench.log)
    for port in bench.ports:
        port.on_completion = None
    bench.drives[2].pulled = False
    bench.do(bench.commands.readd(bench.uuid_of(2)))
    bench.assert_whole_without(0)


@pytest.mark.parametrize("own_file_system", [False, True])
def test_a_drive_that_fills_up_by_itself_is_set_aside_until_it_has_room(consistency, own_file_system):
    bench = Bench(consistency=consistency, files=own_file_system)
    if own_file_system:
        bench.drives[1].file_system = 2
    bench.drives[1].full = True
    bench.data = bench.start().fill()
    assert (bench.member(1).state, bench.member(1).reason) == ("lagging", "has no space left")
    bench.drives[1].full = False
    bench.assert_whole_without(0, 2)


@pytest.mark.parametrize("first", ["read", "write", "write to the very end"])
def test_a_file_that_is_cut_short_never_serves_its_hole(bench, first):
    drive, size = bench.drives[2], bench.drives[2].size
    drive.truncate(bench.geometry.data_offset_bytes + 16 * KIB)
    stripe = bench.geometry.stripe_bytes
    if first == "read":
        bench.read(len(bench.data) - stripe)
    else:
        bench.rewrite(len(bench.data) - stripe * (1 + (first == "write")))
    bench.pause(1)
    assert bench.read() == bench.data
    assert (bench.member(2).state, bench.member(2).reason) == ("failed", "has shrunk")
    bench.stop()
    drive.size = size
    bench.start().do(bench.commands.readd(bench.uuid_of(2)))
    bench.assert_whole_without(0, 1)


def test_a_file_that_a_start_found_short_is_rebuilt_in_full_once_it_is_stretched(bench):
    bench.stop()
    drive, size = bench.drives[2], bench.drives[2].size
    drive.truncate(bench.geometry.data_offset_bytes)
    bench.start().stop()
    drive.size = size
    assert bench.start().read() == bench.data
    bench.assert_whole_without(0, 1)


@pytest.mark.parametrize("failing", ["read", "write"])
@pytest.mark.parametrize("parity", [1, 2])
def test_a_drive_that_loses_its_cache_and_fails_one_request_is_caught_up(consistency, parity, failing):
    bench = filled(4, parity, consistency)
    bench.pause(12)
    drive, _ = bench.locate(0)
    bench.rewrite(0, len(bench.data), fua=False)
    # A checkpoint must not be what gets the error.
    bench.loop.run_until(lambda: not any(other.in_flight for other in bench.drives))
    drive.forget_cache()
    drive.owes_an_error = True
    if failing == "write":
        bench.rewrite(0, fua=False)
    assert bench.read() == bench.data
    bench.flush()
    if (consistency, failing) == ("journal", "write"):  # A durable write that fails is not tried again.
        bench.do(bench.commands.readd(bench.uuid_of(drive)))
    bench.assert_whole_without(*range(1, 1 + parity))


def test_the_last_members_lost_cache_is_replayed_before_anything_is_read():
    bench = filled(3, 1)
    bench.do(bench.commands.fail(bench.uuid_of(2)))
    bench.rewrite(0, len(bench.data))
    bench.drives[0].forget_cache()
    bench.drives[0].owes_an_error = True
    with pytest.raises(OSError):
        bench.read()
    bench.pause(2)
    assert bench.read() == bench.data


@pytest.mark.parametrize("error", [errno.EIO, errno.ENODATA])
def test_a_bad_sector_beside_cached_writes_costs_no_redundancy(bench, error):
    bench.rewrite(fua=False)
    drive, offset = bench.locate(0)
    drive.bad_sector = error
    for _ in range(20):
        drive.bad.add(offset)
        for _ in range(5):
            assert bench.read(0, 64 * KIB) == bench.data[: 64 * KIB]
    assert not any("cache" in line for line in bench.log) and bench.commands.status().state == "clean"


def test_a_stale_row_elsewhere_does_not_let_an_unwritable_sector_fail_a_client():
    bench = filled(3, 1)
    last = bench.geometry.data_bytes - PAGE
    other, drive = bench.locate(16 * KIB)[0], bench.locate(0)[0]
    member = bench.array.run.roster.find(bench.uuid_of(other))
    drive.bad.add(bench.geometry.data_offset_bytes + last)  # So that it stays stale.
    bench.array.run.records.stale.mark([member], last, last + PAGE)
    drive.unwritable.add(bench.geometry.data_offset_bytes)
    bench.rewrite(0, PAGE)
    assert bench.read(0, 48 * KIB) == bench.data[: 48 * KIB]


def test_a_member_lost_during_a_resync_is_rebuilt_from_parities_that_agree():
    bench = filled(consistency="bitmap")
    bench.crash()
    bench.start(background_bytes_per_second=64 * KIB).drives[0].dead = True
    assert bench.read() == bench.data
    bench.rewrite(PAGE, PAGE)
    assert bench.wait().state == "degraded"
    bench.stop()
    assert bench.start(without=(0, 1)).read() == bench.data


def test_a_reset_during_the_resync_of_one_parity_costs_no_block():
    bench = filled(4, 1, "bitmap")
    bench.crash()
    bench.start(background_bytes_per_second=64 * KIB).rewrite(fua=False)
    bench.drives[0].owes_an_error = True
    with suppress(OSError):
        bench.read()
    bench.pause(1)
    assert bench.wait().state == "clean" and bench.read() == bench.data


def test_a_full_drive_during_a_resync_fails_no_client():
    bench = Bench(consistency="bitmap", files=False).start()
    bench.data = bytearray(bench.geometry.size_bytes)
    bench.rewrite(0, PAGE)
    bench.crash()
    bench.start(background_bytes_per_second=1).drives[1].full = True
    bench.rewrite(0, len(bench.data))
    assert bench.read() == bench.data


def test_a_sector_that_was_mended_long_ago_excuses_no_reset(bench):
    drive, offset = bench.locate(0)
    drive.bad.add(offset)
    bench.read(0, PAGE)
    bench.pause(12)
    bench.rewrite(64 * KIB, fua=False)
    drive.extra_seconds = lambda op: 0.1 * (op.kind is Kind.WRITE)
    bench.volume.write(0, payload(bench.data[: 64 * KIB]), False, lambda _: None)
    bench.loop.run_until(lambda: any(op.kind is Kind.WRITE for op in drive.in_flight))
    drive.forget_cache()
    drive.owes_an_error = True
    assert bench.read(0, PAGE) == bench.data[:PAGE]
    assert bench.read() == bench.data


@pytest.mark.parametrize("seed", range(6))
def test_a_drive_that_loses_its_cache_under_a_scrub_starts_no_dispute(seed):
    """It is set aside and taken back while the scrub still reads it, sector by sector."""
    bench = filled(consistency="bitmap", seed=seed)
    bench.stop()
    bench.start(max_lagging=0).pause(12)
    bench.rewrite(0, len(bench.data), fua=False)
    drive = bench.drives[seed]
    drive.forget_cache()
    drive.owes_an_error = True
    rows = bench.array.run.rows.shards.read_all(0, 64 * KIB, Priority.BACKGROUND)
    assert all(codewords.agree() for codewords in bench.do(rows))
