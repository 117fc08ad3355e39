"""Adjacent operations reach the drive as one."""

import errno
from random import Random

import pytest

from tests.drives.test_system_loops import PAGE, device, filled, loop, perform  # noqa: F401
from tests.simulator.drive import Drive, Port
from toleraid.drives import Kind, MergingDevice, Op, VirtualLoop
from toleraid.drives.merging import MOST_BYTES, MOST_PARTS


def write(page, pages=1, may_merge=True):
    op = Op(Kind.WRITE, page * PAGE, pages * PAGE, [filled(bytes([page % 256]), pages)])
    op.may_merge = may_merge
    return op


@pytest.fixture
def drive():
    drive = Drive("drive", 4 << 20, Random(0))
    drive.seen = []
    drive.extra_seconds = lambda op: drive.seen.append((op.offset // PAGE, op.length // PAGE)) or 0
    return drive


def through_merging(drive, *ops):
    virtual = VirtualLoop()
    return perform(virtual, MergingDevice(virtual, Port(virtual, drive)), *ops)


def test_on_a_real_file_each_part_has_its_own_bytes(loop, device):  # noqa: F811
    merging, pages = MergingDevice(loop, device), [*range(3, 43), 50]
    assert not any(perform(loop, merging, *map(write, pages)))
    reads = [Op(Kind.READ, page * PAGE, PAGE, [filled(b"?")]) for page in pages]
    for read in reads:
        read.may_merge = True
    assert not any(perform(loop, merging, *reads))
    assert [bytes(read.buffers[0]) for read in reads] == [bytes([page]) * PAGE for page in pages]


def test_only_willing_neighbours_are_joined(drive):
    ops = write(0), write(9), write(1, 3), write(4, may_merge=False), write(10), write(11)
    ops[-1].kind = Kind.READ
    assert not any(through_merging(drive, *ops))
    assert sorted(drive.seen) == [(0, 4), (4, 1), (9, 2), (11, 1)]


@pytest.mark.parametrize(("pages", "most"), [(1, MOST_PARTS), (16, MOST_BYTES // PAGE)])
def test_a_joined_write_is_bounded(drive, pages, most):
    through_merging(drive, *(write(page, pages) for page in range(0, 2 * most, pages)))
    assert drive.seen == [(0, most), (most, most)]


def test_every_part_hears_of_an_error_and_nothing_is_started_again(drive):
    drive.unwritable = {PAGE}
    assert through_merging(drive, *map(write, range(3))) == [errno.EIO] * 3
    assert drive.seen == [(0, 3)]
