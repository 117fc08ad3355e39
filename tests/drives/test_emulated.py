import errno
from dataclasses import replace
from itertools import pairwise
from random import Random
from statistics import fmean

import pytest

from tests.simulator.drive import PAGE, Drive, Port
from toleraid.drives import Behaviour, EmulatedDevice, Kind, Op, OverlayDevice, VirtualLoop
from toleraid.drives.emulation.mechanics import failing_sectors
from toleraid.drives.emulation.slowdowns import Episodes, rare_slowdown

DISK = Behaviour(rpm=7200)
TURN = 60 / 7200
WEAK = Behaviour(latency_seconds=0.001, sector_failure=0.2, retry_seconds=1.0, fast_fail=True)


class Rig:
    def __init__(self, behaviour):
        self.loop, self.rng = VirtualLoop(), Random(3)
        self.drive = Drive("disk", 1 << 40, self.rng)
        self.drive.latency, self.drive.miss_chance = 0, None
        self.device = EmulatedDevice(self.loop, Port(self.loop, self.drive), behaviour, self.rng)

    def do(self, kind, offset, sectors=1, fast_fail=False):
        """The operation, its errno and how long it took."""
        buffers = [] if kind is Kind.FLUSH else [memoryview(bytearray(sectors * PAGE))]
        op, ended, began = Op(kind, offset, sectors * PAGE, buffers), [], self.loop.now
        op.fast_fail = fast_fail
        self.device.start(op, lambda _, error: ended.append(error))
        self.loop.run_until(lambda: ended)
        return op, ended[0], self.loop.now - began

    def random_iops(self, depth, count=3000):
        ended = []

        def issue(*result):
            ended.extend(result[1:])
            offset = self.rng.randrange(self.drive.size // PAGE) * PAGE
            self.device.start(Op(Kind.READ, offset, PAGE, [memoryview(bytearray(PAGE))]), issue)

        for _ in range(depth):
            issue()
        self.loop.run_until(lambda: len(ended) >= count)
        return count / self.loop.now


def test_a_random_read_takes_a_mean_seek_and_half_a_turn():
    assert 1 / Rig(DISK).random_iops(1) == pytest.approx(DISK.seek_seconds + TURN / 2, rel=0.03)


def test_a_deeper_queue_shortens_each_access():
    rates = [Rig(DISK).random_iops(depth) for depth in (1, 8, 32)]
    assert all(deeper > 1.25 * shallower for shallower, deeper in pairwise(rates))


def test_a_sequential_read_only_transfers_and_reading_again_waits_a_turn():
    rig = Rig(DISK)
    rig.do(Kind.READ, 1 << 30)
    assert rig.do(Kind.READ, (1 << 30) + PAGE, 150)[2] == pytest.approx(TURN / 2, rel=0.01)
    assert rig.do(Kind.READ, (1 << 30) + 150 * PAGE)[2] == pytest.approx(TURN, rel=0.01)
    assert rig.do(Kind.FLUSH, 0, 0)[1:] == (0, pytest.approx(TURN, rel=0.01))


@pytest.mark.parametrize("correlation", [1, 2, 10])
def test_a_failure_raises_the_chance_of_the_next_sector_only(correlation):
    rng = Random(correlation)
    masks = [failing_sectors(rng, 200, 0.02, correlation) for _ in range(3000)]
    pairs = [pair for mask in masks for pair in pairwise(mask >> bit & 1 for bit in range(200))]
    assert max(masks) < 1 << 200
    assert fmean(this for last, this in pairs if not last) == pytest.approx(0.02, rel=0.05)
    assert fmean(this for last, this in pairs if last) == pytest.approx(0.02 * correlation, rel=0.2)


def test_extreme_chances():
    assert failing_sectors(Random(0), 9, 1.0, 3) == 0b111111111
    assert failing_sectors(Random(0), 9, 1e-320, 3) == 0


def test_a_read_pays_one_retry_however_many_sectors_fail_and_a_write_none():
    rig = Rig(WEAK)
    reads = [rig.do(Kind.READ, 0, 4) for _ in range(1000)]
    assert {(error, round(seconds)) for _, error, seconds in reads} == {(0, 0), (0, 1)}
    assert fmean(round(seconds) for _, _, seconds in reads) == pytest.approx(1 - 0.8**4, abs=0.05)
    assert rig.do(Kind.WRITE, 0, 64)[2] < 0.01


@pytest.mark.parametrize("overlaid", [False, True])
def test_a_fast_fail_read_names_and_poisons_what_it_missed(overlaid):
    rig, data = Rig(WEAK), Random(0).randbytes(64 * PAGE)
    rig.drive.write(0, data)
    if overlaid:
        rig.device = OverlayDevice(rig.loop, rig.device)
        rig.do(Kind.WRITE, 0, 8)
        data = bytes(8 * PAGE) + data[8 * PAGE :]
    op, error, seconds = rig.do(Kind.READ, 0, 64, fast_fail=True)
    wrong = {n for n in range(64) if op.buffers[0][n * PAGE :][:PAGE] != data[n * PAGE :][:PAGE]}
    assert rig.device.can_fail_fast and error == errno.ETIME and seconds < 0.01
    assert wrong and wrong == {n for n in range(8 * overlaid, 64) if op.missed >> n & 1}


def test_reading_a_missed_sector_again_takes_a_retry():
    rig = Rig(replace(WEAK, sector_failure=0.01))
    missed = rig.do(Kind.READ, 0, 1000, fast_fail=True)[0].missed
    assert rig.do(Kind.READ, (missed.bit_length() - 1) * PAGE)[1:] == (0, pytest.approx(1, abs=0.01))


def test_a_drive_without_the_capability_retries_anyway():
    rig = Rig(replace(WEAK, fast_fail=False))
    rig.drive.miss_chance = None
    assert not rig.device.can_fail_fast
    op, error, seconds = rig.do(Kind.READ, 0, 64, fast_fail=True)
    assert (op.missed, error, round(seconds)) == (0, 0, 1)


def test_a_real_error_is_not_passed_off_as_a_miss():
    rig = Rig(WEAK)
    rig.drive.bad.add(PAGE)
    op, error, _ = rig.do(Kind.READ, 0, 64, fast_fail=True)
    assert (op.missed, error) == (0, errno.EIO)


def test_rare_slowdowns_follow_table_3():
    rng = Random(0)
    draws = sorted(rare_slowdown(rng) for _ in range(400_000))
    for percent, slowdown in (40, 1), (90, 1.1), (99, 1.4), (99.78, 2), (99.9, 2.7):
        assert draws[int(len(draws) * percent / 100)] == pytest.approx(slowdown, rel=0.06)
    assert 9 < draws[-1] <= 30


def test_periodic_episodes_last_minutes_and_return_in_hours():
    episodes = Episodes(0, Random(0))
    slow = [at for at in range(0, 200 * 3600, 10) if episodes.slowdown(at) == 5]
    starts = [0] + [b for a, b in pairwise(slow) if b - a > 10]
    ends = [a for a, b in pairwise(slow) if b - a > 10]
    assert len(starts) > 60
    assert all(160 <= end - start <= 360 for start, end in zip(starts, ends, strict=False))
    assert all(7190 <= b - a <= 10810 for a, b in pairwise(starts))


def test_an_episode_slows_reads_only():
    rig = Rig(Behaviour(bytes_per_second=PAGE, pattern="periodic"))
    assert [rig.do(kind, 0)[2] for kind in (Kind.READ, Kind.WRITE)] == [5, 1]
