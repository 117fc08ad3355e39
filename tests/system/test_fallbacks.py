"""Machines that refuse io_uring or direct I/O."""

import ctypes
import errno
import struct

import pytest

from tests.system.tools import assert_holds_without, fill, fio_verify
from toleraid.daemon.common.errors import OperatorError

IO_URING_SETUP = 425
PR_SET_SECCOMP, PR_SET_NO_NEW_PRIVS, SECCOMP_MODE_FILTER = 22, 38, 2
LOAD_WORD, JUMP_IF_EQUAL, RETURN = 0x20, 0x15, 0x06
ALLOW, FAIL_WITH = 0x7FFF0000, 0x00050000

prctl = ctypes.CDLL(None).prctl
prctl.argtypes = [ctypes.c_int, *[ctypes.c_ulong] * 4]


def refuse_io_uring():
    """What Docker's default profile does. Runs in the daemon's process, before it starts."""
    steps = [
        (LOAD_WORD, 0, 0, 0),
        (JUMP_IF_EQUAL, 0, 1, IO_URING_SETUP),
        (RETURN, 0, 0, FAIL_WITH | errno.EPERM),
        (RETURN, 0, 0, ALLOW),
    ]
    code = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *step) for step in steps))
    program = ctypes.create_string_buffer(struct.pack("HP", len(steps), ctypes.addressof(code)))
    assert prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) == 0
    assert prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, ctypes.addressof(program), 0, 0) == 0


def test_threads_serve_where_io_uring_is_refused(array):
    with array.serving(preexec_fn=refuse_io_uring):
        assert array.status()["daemon"]["io_backend"] == "threads"
        data = fill(array)
        fio_verify(array, "--bsrange=512-128k", "--offset=8m", "--size=4m")
    assert array.log.count("io_uring is refused") == 1
    assert_holds_without(array, data, *array.members[:2])


def test_insisting_on_io_uring_where_it_is_refused_is_an_error(array):
    array.configure("io", backend="io_uring")
    with pytest.raises(OperatorError, match=r"io_uring is refused.*io\.backend"):
        array.start(preexec_fn=refuse_io_uring)
    assert "Traceback" not in array.log


def test_threads_can_be_chosen(array):
    array.configure("io", backend="threads")
    with array.serving():
        assert array.status()["daemon"]["io_backend"] == "threads"
    assert "io_uring" not in array.log


def test_buffered_io_serves_where_direct_io_is_refused(mount, make_array):
    ramfs = mount("-t", "ramfs", "ramfs")
    array = make_array(members=[ramfs / f"disk{slot}" for slot in range(4)])
    with array.serving():
        data = fill(array)
        fio_verify(array, "--bsrange=512-128k", "--offset=8m", "--size=2m")
    assert array.log.count("buffered I/O") == 1
    assert_holds_without(array, data, *array.members[:2])
