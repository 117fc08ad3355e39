"""Adjacent operations reach the drive as one, and keep their own bytes and errors."""

import errno
from random import Random

import pytest

from tests.drives.test_system_loops import PAGE, device, filled, loop, perform  # noqa: F401
from tests.simulator.drive import Drive, Port
from toleraid.drives import Kind, MergingDevice, Op, VirtualLoop
from toleraid.drives.merging import MOST_BYTES, MOST_PARTS


def op(kind, page, pages=1):
    return Op(kind, page * PAGE, pages * PAGE, [filled(bytes([page % 256]), pages)])


@pytest.fixture
def drive():
    drive = Drive("drive", 4 << 20, Random(0))
    drive.seen = []
    drive.extra_seconds = lambda op: drive.seen.append((op.kind, op.offset // PAGE, op.length // PAGE)) or 0
    return drive


def through_merging(drive, *ops):
    virtual = VirtualLoop()
    return perform(virtual, MergingDevice(virtual, Port(virtual, drive)), *ops)


def test_on_a_real_file_each_part_has_its_own_bytes(loop, device):  # noqa: F811
    merging, pages = MergingDevice(loop, device), [*range(3, 43), 50]
    assert not any(perform(loop, merging, *(op(Kind.WRITE, page) for page in pages)))
    reads = [Op(Kind.READ, page * PAGE, PAGE, [filled(b"?")]) for page in pages]
    assert not any(perform(loop, merging, *reads))
    assert [bytes(read.buffers[0]) for read in reads] == [bytes([page]) * PAGE for page in pages]


def test_past_the_end_of_a_real_file_only_the_parts_beyond_it_fail(loop, device):  # noqa: F811
    last = device.size_bytes // PAGE - 1
    reads = [op(Kind.READ, page) for page in range(last - 1, last + 2)]
    assert perform(loop, MergingDevice(loop, device), *reads) == [0, 0, errno.EIO]
    assert [bytes(read.buffers[0]) for read in reads[:2]] == [bytes(PAGE)] * 2


def test_only_plain_neighbours_of_one_kind_are_joined(drive):
    read, write, durable = Kind.READ, Kind.WRITE, Kind.DURABLE_WRITE
    hasty = op(read, 4)
    hasty.fast_fail, drive.miss_chance = True, 0
    ops = (
        op(read, 0),
        op(write, 9),
        op(read, 1, 3),
        hasty,
        op(write, 10),
        op(read, 11),
        op(durable, 12),
        op(durable, 13),
    )
    assert not any(through_merging(drive, *ops))
    assert set(drive.seen) == {
        (read, 0, 4),
        (read, 4, 1),
        (write, 9, 2),
        (read, 11, 1),
        (durable, 12, 1),
        (durable, 13, 1),
    }


@pytest.mark.parametrize(("pages", "most"), [(1, MOST_PARTS), (16, MOST_BYTES // PAGE)])
def test_a_joined_operation_is_bounded(drive, pages, most):
    through_merging(drive, *(op(Kind.READ, page, pages) for page in range(0, 2 * most, pages)))
    assert drive.seen == [(Kind.READ, 0, most), (Kind.READ, most, most)]


@pytest.mark.parametrize("kind", [Kind.READ, Kind.WRITE])
def test_a_bad_sector_fails_only_its_own_part(drive, kind):
    drive.bad, drive.unwritable = {PAGE}, {PAGE}
    ops = [op(kind, page) for page in range(3)]
    assert through_merging(drive, *ops) == [0, errno.EIO, 0]
    assert drive.read(2 * PAGE, PAGE) == ops[2].buffers[0]
