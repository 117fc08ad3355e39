"""What a member's queue gives its drive, and what it holds back, in virtual time."""

from dataclasses import replace
from functools import partial
from random import Random

import pytest

from toleraid.drives import (
    ZEROS,
    Behaviour,
    Device,
    EmulatedDevice,
    Kind,
    MemberQueue,
    Priority,
    SubRequest,
    VirtualLoop,
)

DISK = Behaviour(rpm=7200)
SERIAL = Behaviour(latency_seconds=0.008, width=1)
SIZE = 1 << 34


class Empty(Device):
    def __init__(self, loop):
        super().__init__("empty", SIZE, 32, can_unmap=False)
        self.loop = loop

    def start(self, op, completed):
        self.loop.call_soon(partial(completed, op, 0))

    def close(self):
        pass


class Drive:
    def __init__(self, behaviour):
        self.loop, self.rng = VirtualLoop(), Random(1)
        self.device = EmulatedDevice(self.loop, Empty(self.loop), behaviour, self.rng)
        self.queue = MemberQueue(self.loop, self.device)
        for depth in 1, 4:
            self.keep_busy(depth, 60)

    def read(self, priority=Priority.FOREGROUND, done=lambda *_: None, offset=None):
        offset = self.rng.randrange(SIZE >> 12) << 12 if offset is None else offset
        self.queue.submit(request := SubRequest(Kind.READ, offset, 4096, [ZEROS[:4096]], priority, done))
        return request

    def keep_busy(self, depth, reads, priority=Priority.FOREGROUND):
        """Returns the reads a second."""
        began, left = self.loop.now, iter(range(reads))

        def another(*_):
            if next(left, None) is not None:
                self.read(priority, another)

        for _ in range(depth):
            another()
        self.loop.run_until(lambda: not self.queue.outstanding)
        return reads / (self.loop.now - began)


@pytest.mark.parametrize("behaviour", [DISK, SERIAL, replace(SERIAL, width=4), replace(SERIAL, width=64)])
@pytest.mark.parametrize("depth", [4, 32])
def test_a_healthy_drive_keeps_its_throughput(behaviour, depth):
    unlimited = Drive(behaviour)
    assert Drive(behaviour).keep_busy(depth, 1500) >= 0.97 * unlimited.keep_busy(depth, 1500, Priority.URGENT)


def test_a_slow_drive_is_given_little_and_more_again_when_it_recovers():
    drive = Drive(replace(SERIAL, slowdown=20))
    for behaviour, least, most in (replace(SERIAL, slowdown=20), 1, 4), (SERIAL, 25, 32):
        drive.device.behave(behaviour)
        drive.keep_busy(32, 100)
        for _ in range(32):
            drive.read()
        assert least <= drive.queue.in_flight <= most


@pytest.mark.parametrize(("behaviour", "started"), [(SERIAL, 1), (replace(SERIAL, width=4), 3), (DISK, 3)])
def test_speculative_reads_are_held_back_only_where_that_costs_nothing(behaviour, started):
    drive = Drive(behaviour)
    reads = [drive.read(Priority.SPECULATIVE) for _ in range(3)]
    assert [drive.queue.remove(read) for read in reads].count(False) == started


def test_a_needed_read_takes_those_before_it_along():
    drive = Drive(SERIAL)
    for priority in Priority.SPECULATIVE, Priority.SPECULATIVE, Priority.FOREGROUND:
        drive.read(priority)
    assert drive.queue.in_flight == 3


def test_a_background_stream_does_not_bury_a_client():
    drive, offsets, ended = Drive(DISK), iter(range(0, SIZE, 4096)), []

    def stream(*_):
        drive.read(Priority.BACKGROUND, stream, next(offsets))

    drive.loop.call_later(2, lambda: [stream() for _ in range(16)])
    start = drive.loop.now + 2.1
    drive.loop.run_until(lambda: drive.loop.now > start)
    assert drive.queue.in_flight == 16
    drive.read(done=lambda *_: ended.append(drive.loop.now))
    drive.loop.run_until(lambda: ended or drive.loop.now > start + 1)
    assert ended[0] - start < 0.05


def test_a_drive_that_hangs_while_it_is_full_is_silent():
    drive, ended = Drive(SERIAL), []
    for _ in range(32):
        drive.read()
    drive.device.behave(replace(SERIAL, slowdown=20))
    drive.loop.call_later(2, partial(drive.device.behave, replace(SERIAL, hung=True)))
    drive.loop.call_later(3, drive.read)
    drive.loop.call_later(4, partial(ended.append, True))
    drive.loop.run_until(partial(bool, ended))
    assert drive.queue.silent_seconds() == pytest.approx(1)


def test_one_stalled_read_is_no_silence_but_a_hung_drive_is():
    drive = Drive(healthy := replace(SERIAL, width=4))
    drive.device.behave(replace(healthy, stall_chance=1, stall_seconds=10))
    drive.read()
    for behaviour, silent_seconds in (healthy, 0), (replace(healthy, hung=True), 1):
        drive.device.behave(behaviour)
        drive.read()
        drive.read()
        drive.loop.call_later(1, partial((ended := []).append, True))
        drive.loop.run_until(partial(bool, ended))
        assert drive.queue.silent_seconds() == pytest.approx(silent_seconds)
