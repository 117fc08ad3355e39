"""Real drives that lose their capacity while they are served."""

import fcntl
import os
import struct

import pytest

from tests.system.tools import MIB, assert_holds, assert_holds_without, data_offset, fill, states

LOOP_SET_STATUS64, LOOP_GET_STATUS64, SIZE_LIMIT_OFFSET = 0x4C04, 0x4C05, 32


def limit_size(loop, size_bytes):
    """Below one sector it has no capacity, like a disk that is pulled. 0 lifts the limit."""
    with loop.open("rb") as device:
        fcntl.ioctl(device, LOOP_GET_STATUS64, status := bytearray(232))
        struct.pack_into("=Q", status, SIZE_LIMIT_OFFSET, size_bytes)
        fcntl.ioctl(device, LOOP_SET_STATUS64, status)


@pytest.mark.parametrize("backend", ["io_uring", "threads"])
@pytest.mark.parametrize("consistency", ["journal", "bitmap"])
def test_a_disk_with_no_capacity_fails_no_write(make_array, make_file, attach_loop, backend, consistency):
    loops = [attach_loop(make_file()) for _ in range(3)]
    array = make_array("--parity", 1, "--consistency", consistency, "--assume-clean", members=loops)
    array.configure("io", backend=backend)
    with array.serving():
        fill(array)
        limit_size(loops[1], 1)
        data = fill(array, seed=1)
        assert states(array)[loops[1]] == "missing" and "has vanished" in array.log
        limit_size(loops[1], 0)
        array.run("add", loops[1])
        array.run("wait")
        limit_size(loops[0], 1)
        assert_holds(array, data)


@pytest.mark.parametrize("backend", ["io_uring", "threads"])
@pytest.mark.parametrize("first", ["read", "write"])
def test_a_file_that_is_cut_short_is_failed_and_rebuilt_in_full(array, backend, first):
    victim, size = array.members[2], array.members[2].stat().st_size
    array.configure("io", backend=backend)
    with array.serving():
        data = fill(array, 16 * MIB)
    with array.serving(), array.client() as client:
        os.truncate(victim, data_offset(victim) + MIB)
        client.read(15 * MIB, MIB) if first == "read" else client.write(15 * MIB, data[15 * MIB :])
        assert_holds(array, data)
        assert states(array)[victim] == "failed" and "has shrunk" in array.log
    os.truncate(victim, size)
    with array.serving():
        array.run("add", victim)
        array.run("wait")
    assert_holds_without(array, data, *array.members[:2])
