"""Command Duration Limits, as far as they can be tried without a drive that has them."""

import errno
import os
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pytest

from toleraid.drives import Kind, Op, Pool, RingLoop, ThreadLoop, limits, open_drive, ring, threads

PAGE = 4096
POOL = Pool(4 << 20)


def hint():
    return limits.io_priority() >> 3 & 0x3FF


@pytest.fixture
def in_own_thread():
    """The priority that these tests set must not outlast them."""

    def takes_hints():
        with limits.duration_limit(1):
            return hint() == 1

    with ThreadPoolExecutor(1) as executor:
        if not executor.submit(takes_hints).result():
            pytest.skip("this kernel takes no hints in an I/O priority")
        yield lambda work: executor.submit(work).result()


@pytest.fixture
def handle(tmp_path):
    """A file that passes for such a drive. It ignores the hint."""
    (tmp_path / "drive").write_bytes(b"".join(bytes([n]) * PAGE for n in range(16)))
    opened = open_drive(str(tmp_path / "drive"), writable=True)
    yield replace(opened, obeys_limits=True, direct=True, limit_descriptor=3)
    opened.close()


def mixed_batch(loop, device):
    """Sectors 0 to 7 are read, the odd ones with retries off, among writes to the others."""
    ops, errors = [], []
    for n in range(8):
        ops += [Op(Kind.READ, n * PAGE, PAGE, [POOL.take(PAGE)])]
        ops[-1].fast_fail = n % 2 == 1
        ops += [Op(Kind.WRITE, (8 + n) * PAGE, PAGE, [POOL.take(PAGE)])]
    for op in ops:
        device.start(op, lambda _, error: errors.append(error))
    loop.run_until(lambda: len(errors) == len(ops))
    assert not any(errors)
    assert all(op.buffers[0] == bytes([op.offset // PAGE]) * PAGE for op in ops if op.kind is Kind.READ)


@pytest.mark.parametrize(("text", "enabled"), [("1\n", True), ("0\n", False), (None, False)])
def test_sysfs_decides_for_a_disk_and_its_partitions(tmp_path, text, enabled):
    for folder in "device", "sda1":
        (tmp_path / folder).mkdir()
    if text:
        (tmp_path / "device" / "cdl_enable").write_text(text)
    assert limits.limits_enabled(tmp_path) is limits.limits_enabled(tmp_path / "sda1") is enabled


@pytest.mark.parametrize("lacking", [{"obeys_limits": False}, {"limit_descriptor": 0}, {"direct": False}])
def test_it_takes_the_drive_the_config_and_direct_io(handle, lacking):
    assert handle.can_fail_fast and not replace(handle, **lacking).can_fail_fast


def test_the_hint_is_taken_off_again_and_the_operators_class_is_kept(in_own_thread):
    def work():
        idle = 3 << 13
        assert limits._set_priority(idle)
        with pytest.raises(ZeroDivisionError), limits.duration_limit(7):
            assert limits.io_priority() == idle | 7 << 3
            raise ZeroDivisionError
        return limits.io_priority() - idle

    assert in_own_thread(work) == 0


def test_on_the_ring_only_fast_fail_reads_are_submitted_under_the_hint(in_own_thread, handle, monkeypatch):
    prepared, hints = [], {}

    def spy(name, note):
        real = getattr(ring, name)
        monkeypatch.setattr(ring, name, lambda *arguments: (note(*arguments), real(*arguments))[1])

    def submitted(*_):
        while prepared:
            hints[prepared.pop() // PAGE] = hint()

    for name in "io_uring_prep_read", "io_uring_prep_write":
        spy(name, lambda *arguments: prepared.append(arguments[4]))
    for name in "io_uring_submit_and_get_events", "io_uring_submit_and_wait_timeout":
        spy(name, submitted)

    def work():
        try:
            loop = RingLoop()
        except OSError:
            pytest.skip("io_uring is refused here")
        mixed_batch(loop, loop.device(handle))
        loop.close()
        return hint()

    assert in_own_thread(work) == 0
    assert hints == {n: 3 if n in (1, 3, 5, 7) else 0 for n in range(16)}


def test_on_threads_each_fast_fail_read_has_the_hint_and_nothing_else(in_own_thread, handle, monkeypatch):
    hints, real = {}, threads._perform
    monkeypatch.setattr(
        threads, "_perform", lambda fd, op: (hints.update({op.offset // PAGE: hint()}), real(fd, op))
    )
    loop = ThreadLoop()
    device = loop.device(replace(handle, fd=os.dup(handle.fd)))
    for _ in range(3):
        mixed_batch(loop, device)
        assert hints == {n: 3 if n in (1, 3, 5, 7) else 0 for n in range(16)}
    device.close()
    loop.close()


@pytest.mark.parametrize(
    ("fast_fail", "error", "missed"),
    [(True, errno.ETIME, 0b111), (True, errno.EIO, 0), (False, errno.ETIME, 0)],
)
def test_running_out_of_time_erases_the_whole_read(handle, monkeypatch, fast_fail, error, missed):
    def refuse(*_):
        raise OSError(error, "the drive says so")

    monkeypatch.setattr(threads, "_perform", refuse)
    loop, ended = ThreadLoop(), []
    device = loop.device(replace(handle, fd=os.dup(handle.fd)))
    op = Op(Kind.READ, 0, 3 * PAGE, [POOL.take(3 * PAGE)])
    op.fast_fail = fast_fail
    device.start(op, lambda _, error: ended.append(error))
    loop.run_until(lambda: ended)
    device.close()
    loop.close()
    assert (ended, op.missed) == ([error], missed)
