"""Real io_uring and real threads, on real files: both sides of the seam behave alike."""

import errno
import os
import socket
import subprocess
import time
from itertools import pairwise

import pytest

from toleraid.drives import ZEROS, DriveError, Kind, Op, Pool, RingLoop, ThreadLoop, open_drive

PAGE = 4096
POOL = Pool(1 << 20)


@pytest.fixture(params=[RingLoop, ThreadLoop])
def loop(request):
    try:
        loop = request.param()
    except OSError as error:
        pytest.skip(f"io_uring is refused here: {error}")
    yield loop
    loop.close()


@pytest.fixture
def device(loop, make_file):
    device = loop.device(open_drive(str(make_file(1)), writable=True))
    yield device
    device.close()


def perform(loop, device, *ops):
    errors = {}
    for op in ops:
        device.start(op, errors.__setitem__)
    assert not errors
    loop.run_until(lambda: len(errors) == len(ops))
    return [errors[op] for op in ops]


def filled(byte, pages=1):
    buffer = POOL.take(pages * PAGE)
    buffer[:] = byte * len(buffer)
    return buffer


@pytest.mark.parametrize("kind", [Kind.WRITE, Kind.DURABLE_WRITE])
def test_writes_gather_their_buffers_and_unmapping_gives_zeros(loop, device, kind):
    assert perform(loop, device, Op(kind, PAGE, 4 * PAGE, [filled(b"a", 2), ZEROS[:PAGE], filled(b"b")])) == [
        0
    ]
    assert perform(loop, device, Op(Kind.UNMAP, PAGE, PAGE), Op(Kind.FLUSH, 0, 0)) == [0, 0]
    assert perform(loop, device, Op(Kind.READ, PAGE, 4 * PAGE, [found := filled(b"?", 4)])) == [0]
    assert found == bytes(PAGE) + b"a" * PAGE + bytes(PAGE) + b"b" * PAGE


@pytest.mark.parametrize("on_loop_device", [False, True])
def test_a_discard_frees_just_its_range(loop, make_file, attach_loop, on_loop_device):
    file = make_file(4, b"a" * (4 << 20))
    device = loop.device(open_drive(str(attach_loop(file) if on_loop_device else file), writable=True))
    descriptors = len(os.listdir("/proc/self/fd"))
    discards = [Op(Kind.DISCARD, offset << 20, 1 << 20) for offset in (1, 2)]
    assert device.can_discard and perform(loop, device, *discards) == [0, 0]
    assert len(os.listdir("/proc/self/fd")) == descriptors
    device.close()
    assert file.read_bytes() == b"a" * (1 << 20) + bytes(2 << 20) + b"a" * (1 << 20)
    assert file.stat().st_blocks * 512 < 3 << 20


@pytest.mark.parametrize("count", [60, 61, 127, 1024])
def test_a_write_may_have_many_buffers(loop, make_file, count):
    device = loop.device(open_drive(str(path := make_file(4)), writable=True))
    buffers = [filled(bytes([index % 251])) for index in range(count)]
    assert perform(loop, device, Op(Kind.DURABLE_WRITE, 0, count * PAGE, buffers)) == [0]
    device.close()
    assert path.read_bytes()[: count * PAGE] == b"".join(buffers)


def test_a_read_cut_short_by_the_end_of_the_drive_is_an_error(loop, device):
    assert perform(loop, device, Op(Kind.READ, device.size_bytes - PAGE, 2 * PAGE, [filled(b"?", 2)])) == [
        errno.EIO
    ]


def test_a_write_cut_short_by_a_full_file_system_says_enospc(loop, mount):
    path = mount("-t", "tmpfs", "-o", "size=64k", "tmpfs") / "sparse"
    path.touch()
    os.truncate(path, 1 << 20)
    device = loop.device(open_drive(str(path), writable=True))
    assert perform(loop, device, Op(Kind.WRITE, 0, 32 * PAGE, [filled(b"a", 32)])) == [errno.ENOSPC]
    device.close()


@pytest.mark.parametrize("loop", [RingLoop], indirect=True)
def test_more_operations_than_the_ring_has_entries(loop, device):
    buffer = filled(b"?")
    assert set(perform(loop, device, *(Op(Kind.READ, 0, PAGE, [buffer]) for _ in range(6000)))) == {0}


def test_watches_fire_once_and_forgotten_ones_never(loop):
    fired = []
    near, far = socket.socketpair()
    with near, far:
        loop.when_readable(near.fileno(), lambda: fired.append("near"))
        loop.when_readable(far.fileno(), lambda: fired.append("far"))
        loop.forget(far.fileno())
        near.send(b"x")
        far.send(b"x")
        loop.call_later(0.01, lambda: fired.append("cancelled")).cancel()
        loop.call_later(0.05, lambda: fired.append("timer"))
        loop.run_until(lambda: "timer" in fired)
    assert fired == ["near", "timer"]


def test_a_drive_is_opened_by_one_owner_at_a_time(make_file, attach_loop):
    for path in make_file(), attach_loop(make_file()):
        first = open_drive(str(path), writable=True)
        with pytest.raises(DriveError, match="is in use"):
            open_drive(str(path), writable=False)
        open_drive(str(path), writable=False, exclusive=False).close()
        first.close()


@pytest.mark.parametrize(
    ("poll_seconds", "pause_seconds", "polls"), [(0.5, 0.001, True), (0.0005, 0.002, False), (0, 0, False)]
)
def test_the_ring_polls_only_while_its_waits_are_short(monkeypatch, poll_seconds, pause_seconds, polls):
    try:
        loop = RingLoop()
    except OSError as error:
        pytest.skip(f"io_uring is refused here: {error}")
    loop.polling.seconds, yields, fired = poll_seconds, [], []
    monkeypatch.setattr(os, "sched_yield", lambda: yields.append(None))
    for _ in range(40):
        loop.call_later(pause_seconds + time.monotonic() - loop.now, lambda: fired.append(None))
        loop.run_until(lambda: fired)
        fired.clear()
    loop.close()
    assert bool(yields) == polls


@pytest.mark.parametrize("where", ["in a turn", "in a wait"])
def test_a_pause_of_our_own_process_is_left_out_of_the_clock(loop, where):
    loop.leaves_out_pauses, woken = True, []
    loop.call_later(0, lambda: None)
    loop.run_once()
    began = loop.now
    if where == "in a turn":
        loop.call_soon(lambda: time.sleep(0.6))
    else:
        stop = f"kill -STOP {os.getpid()}; sleep 0.6; kill -CONT {os.getpid()}"
        stopper = subprocess.Popen(["sh", "-c", stop])
    while loop.paused_seconds < 0.4:
        loop.call_later(0.02, lambda: woken.append(loop.now))
        loop.run_once()
        assert loop.now - began < 30
    assert where == "in a turn" or stopper.wait() == 0
    assert max(b - a for a, b in pairwise([began, *woken, loop.now])) < 0.15
