"""Members that are full, or that fail a write when the array cannot spare them."""

import errno

import pytest

from tests.simulator.bench import KIB, Bench, payload, small_geometry
from tests.simulator.drive import PAGE
from toleraid.drives import Kind
from toleraid.engine import ArrayError
from toleraid.ondisk import SUPERBLOCK_OFFSETS, Layout


def attempt(bench, offset, data):
    with pytest.raises(OSError) as failure:
        bench.write(offset, data)
    return failure.value.errno


@pytest.mark.parametrize("full", [[0], [1], [0, 5], [1, 2, 3], range(6)])
@pytest.mark.parametrize("length", [PAGE, 40 * KIB, 64 * KIB])
def test_enospc_reaches_the_client_and_ejects_nobody(consistency, full, length):
    bench = Bench(consistency=consistency).start()
    stripe = bench.geometry.stripe_bytes
    bench.write(stripe, old := bench.rng.randbytes(stripe))
    for index in [*full, 1]:
        bench.drives[index].full = True
    assert attempt(bench, 0, b"n" * length) == errno.ENOSPC
    assert bench.commands.status().state == "clean"
    landed = bench.read(0, stripe)
    assert set(landed[:length]) <= set(b"n\0") and not any(landed[length:])

    bench.write(stripe + 7, b"overwritten")
    old = old[:7] + b"overwritten" + old[18:]
    bench.flush()
    bench.crash()
    assert bench.start().read(0, 2 * stripe) == landed + old
    for drive in bench.drives:
        drive.full = False
    assert not any(member.stale_bytes for member in bench.wait().members)
    bench.stop()
    assert bench.start(without=(1, 2)).read(0, 2 * stripe) == landed + old


def test_a_full_member_costs_a_missing_neighbour_nothing(consistency):
    bench = Bench(consistency=consistency).start(without=[2])
    bench.write(16 * KIB, neighbour := bench.rng.randbytes(PAGE))
    bench.drain()
    assert bench.locate(16 * KIB)[0] is bench.drives[2]
    bench.locate(0)[0].full = True
    assert attempt(bench, 0, b"n" * PAGE) == errno.ENOSPC
    assert bench.read(16 * KIB, PAGE) == neighbour
    assert bench.scrub().mismatches == 0


def test_a_client_that_keeps_trying_leaves_no_trail_of_stale_ranges():
    bench = Bench(small_geometry(rows=4096 * KIB, unit=1024 * KIB), "bitmap").start()
    bench.drives[0].full = True
    for stripe in range(0, 256, 2):
        assert attempt(bench, stripe * 64 * KIB, b"n" * 64 * KIB) == errno.ENOSPC
    assert sum(member.stale_bytes for member in bench.commands.status().members) <= 16 * KIB


def test_a_journal_with_no_room_fails_the_write_whole():
    bench = Bench().start()
    data = bench.fill()
    bench.stop()
    geometry, drive = bench.geometry, bench.drives[0]
    for at in range(geometry.journal_offset, geometry.data_offset_bytes, PAGE):
        del drive.pages[at]
    drive.full = True
    assert attempt(bench.start(), 0, b"refused") == errno.ENOSPC
    drive.full = False
    bench.write(16 * KIB, b"later")
    data[16 * KIB : 16 * KIB + 5] = b"later"
    bench.crash()
    assert bench.start(without=(0, 2)).read() == data


def test_a_rebuild_onto_a_full_member_pauses(bench):
    new = bench.new_drive(used=False)
    new.full = True
    bench.do(bench.commands.fail(bench.uuid_of(0)))
    bench.do(bench.commands.add(bench.port(new)))
    status = bench.wait()
    assert status.state == "degraded" and "no space" in status.note
    new.full = False
    assert bench.wait().state == "clean"


def test_one_unwritable_sector_on_the_last_members_fails_one_write_and_not_the_array(bench):
    bench.stop()
    bench.start(without=(2, 3), stage=False)
    drive, offset = bench.locate(0)
    drive.unwritable.add(offset)
    assert attempt(bench, 0, b"n" * PAGE) == errno.EIO
    assert bench.commands.status().state == "degraded"
    assert bench.read() == bench.data


def three_plus_one(consistency="journal"):
    return Bench(small_geometry(3, 1, layout=Layout.DEDICATED), consistency)


@pytest.mark.parametrize("fault", ["full", "unwritable"])
def test_a_write_whose_only_parity_is_refused_is_undone(consistency, fault):
    bench = three_plus_one(consistency).start(without=[1])
    expected = bench.fill() if fault == "unwritable" else bytes(bench.geometry.size_bytes)
    bench.drives[3].full = True
    bench.drives[3].unwritable.update([bench.geometry.data_offset_bytes] * (fault == "unwritable"))
    attempt(bench, 0, b"n" * PAGE)
    assert bench.read() == expected


def test_recovery_waits_for_space_sooner_than_give_up_a_missing_members_data():
    bench = three_plus_one().start(stage=False)
    bench.write(16 * KIB, flushed := bench.rng.randbytes(PAGE))
    bench.drives[0].full = True
    bench.volume.write(0, payload(b"n" * PAGE), False, None)
    bench.loop.run_until(lambda: any(op.kind is Kind.WRITE for op in bench.drives[0].in_flight))
    bench.crash()
    with pytest.raises(ArrayError, match="free some space"):
        bench.start(without=[1])
    bench.crash()
    assert bench.start(without=[1], read_only=True).read(16 * KIB, PAGE) == flushed
    bench.stop()
    bench.drives[0].full = False
    assert bench.start(without=[1]).read(16 * KIB, PAGE) == flushed


def test_a_member_that_a_stale_row_depends_on_cannot_be_failed():
    bench = three_plus_one().start()
    bench.drives[3].full = True
    attempt(bench, 0, b"n" * PAGE)
    assert bench.commands.status().reduced_redundancy_bytes == 3 * PAGE
    with pytest.raises(ArrayError, match="no redundancy left"):
        bench.do(bench.commands.fail(bench.uuid_of(1)))


@pytest.mark.parametrize("has_metadata", [True, False])
def test_a_full_replacement_fails_no_write_and_finishes_when_it_has_room(bench, has_metadata):
    new = bench.new_drive(used=False)
    if not has_metadata:
        new.pages = {at: bytes(PAGE) for at in SUPERBLOCK_OFFSETS}
    new.full = True
    bench.do(bench.commands.replace(bench.uuid_of(0), bench.port(new)))
    data = bench.fill()
    assert (bench.member(new).state, bench.commands.status().state) == ("lagging", "clean")
    new.full = False
    bench.pause(20)
    assert bench.member(new).state == "active"
    bench.stop()
    assert bench.start(without=(1, 2)).read() == data
