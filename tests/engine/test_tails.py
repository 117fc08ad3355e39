"""The read policies in virtual time, where latency is exact and nothing depends on this machine."""

from dataclasses import replace
from random import Random

import pytest

from tests.simulator.bench import KIB, Bench, small_geometry
from toleraid.drives import Behaviour, EmulatedDevice
from toleraid.policy import Policy, ReadSettings

HEALTHY = Behaviour(latency_seconds=0.002, width=4)
SLOW = replace(HEALTHY, slowdown=20)
HUNG = replace(HEALTHY, hung=True)
STALLING = replace(HEALTHY, stall_chance=0.02, stall_seconds=0.1)
SMALL, FULL_STRIPE = (4 * KIB, 4), (96 * KIB, 1)


class Load(Bench):
    """Random reads at a fixed depth, each checked."""

    def __init__(self, policy="adaptive", data=6, parity=2, behaviour=HEALTHY, extra_reads=1):
        super().__init__(small_geometry(data, parity, rows=512 * KIB), "bitmap")
        self.emulated = {}
        self.start(reads=ReadSettings(Policy(policy), extra_reads=extra_reads))
        self.data = self.fill()
        self.behave(behaviour)

    def port(self, drive):
        drive.latency = 0
        port = super().port(drive)
        port.depth = 32
        self.emulated[self.drives.index(drive)] = device = EmulatedDevice(
            self.loop, port, Behaviour(), self.rng
        )
        return device

    def behave(self, behaviour, *drives):
        for index in drives or self.emulated:
            self.emulated[index].behave(behaviour)

    def run(self, size, depth, seconds=2.0):
        rng, latencies, end = Random(1), [], self.loop.now + seconds
        read_before, running = sum(drive.bytes_read for drive in self.drives), [depth]

        def issue():
            offset, began = rng.randrange(len(self.data) // size) * size, self.loop.now

            def done(error, views):
                assert not error and b"".join(views) == self.data[offset : offset + size]
                latencies.append(self.loop.now - began)
                if self.loop.now < end:
                    issue()
                else:
                    running[0] -= 1

            self.volume.read(offset, size, done)

        for _ in range(depth):
            issue()
        self.loop.run_until(lambda: not running[0])
        self.count, self.p99, self.worst = (
            len(latencies),
            sorted(latencies)[len(latencies) * 99 // 100],
            max(latencies),
        )
        self.extra = (sum(drive.bytes_read for drive in self.drives) - read_before) / (size * self.count) - 1
        return self


def healthy_p99(shape, **geometry):
    return Load("none", **geometry).run(*shape).p99


@pytest.mark.parametrize("shape", [SMALL, FULL_STRIPE, (20 * KIB + 512, 2), (384 * KIB, 1)])
@pytest.mark.parametrize(
    ("behaviour", "drives", "limit"),
    [(SLOW, [3], 1.5), (SLOW, [1, 6], 1.5), (HUNG, [0], 1.5), (replace(HEALTHY, slowdown=4), [2], 1.5)],
    ids=["one slow", "two slow", "hung", "a little slow"],
)
def test_a_slow_drive_does_not_show_in_the_tail(shape, behaviour, drives, limit):
    load = Load().run(*shape, seconds=0.3)
    load.behave(behaviour, *drives)
    load.run(*shape)
    assert load.p99 <= limit * healthy_p99(shape)
    assert load.worst < 0.05


@pytest.mark.parametrize(("data", "parity"), [(2, 1), (1, 2), (2, 2), (12, 4)])
def test_other_geometries_hide_as_many_slow_drives_as_they_have_parities(data, parity):
    load = Load(data=data, parity=parity).run(4 * KIB, 2, seconds=0.3)
    load.behave(SLOW, *range(parity))
    assert load.run(4 * KIB, 2).p99 <= 1.5 * healthy_p99((4 * KIB, 2), data=data, parity=parity)


@pytest.mark.parametrize("policy", ["reactive", "adaptive"])
@pytest.mark.parametrize("shape", [SMALL, FULL_STRIPE])
def test_random_stalls_are_cut_short(policy, shape):
    load = Load(policy).run(*shape, seconds=0.3)
    load.behave(STALLING)
    assert load.run(*shape).p99 <= 3.5 * healthy_p99(shape)


@pytest.mark.parametrize("shape", [SMALL, FULL_STRIPE])
@pytest.mark.parametrize(("data", "parity"), [(9, 3), (14, 2), (28, 4)])
@pytest.mark.parametrize(
    ("behaviour", "drives", "limit"),
    [(replace(HEALTHY, slowdown=6), [1, 6], 1.5), (STALLING, [], 3.5)],
    ids=["two slow", "stalls"],
)
def test_wide_arrays_keep_the_same_limits(data, parity, shape, behaviour, drives, limit):
    load = Load(data=data, parity=parity).run(*shape, seconds=0.3)
    healthy = load.p99
    load.behave(behaviour, *drives)
    assert load.run(*shape).p99 <= limit * healthy


def test_a_hung_drive_is_called_slow():
    load = Load().run(*SMALL, seconds=0.3)
    load.behave(HUNG, 5)
    load.run(*SMALL, seconds=1)
    assert [member.slot for member in load.commands.status().members if member.slow] == [5]


def test_without_hedging_the_slow_drive_is_the_tail():
    load = Load("none")
    load.behave(SLOW, 3)
    assert load.run(*SMALL).p99 > 10 * healthy_p99(SMALL)
    assert load.extra == 0


@pytest.mark.parametrize("shape", [SMALL, FULL_STRIPE, (4 * KIB, 32)])
def test_healthy_drives_are_hardly_ever_hedged(shape):
    assert Load().run(*shape).extra <= 0.03


def test_noise_that_hedging_cannot_beat_is_soon_left_alone():
    noisy = replace(HEALTHY, stall_chance=0.1, stall_seconds=0.003)
    assert Load(behaviour=noisy).run(*SMALL, seconds=4).extra <= 0.03


@pytest.mark.parametrize(("extra_reads", "cost"), [(1, 1 / 6), (2, 2 / 6), (4, 2 / 6)])
def test_proactive_reads_its_extra_parities_and_no_more(extra_reads, cost):
    load = Load("proactive", extra_reads=extra_reads).run(*FULL_STRIPE)
    assert load.extra == pytest.approx(cost, abs=0.005)


@pytest.mark.parametrize("width", [1, 4])
@pytest.mark.parametrize("shape", [(4 * KIB, 16), (4 * KIB, 64), (4 * KIB, 512), (96 * KIB, 32)])
def test_saturation_is_not_mistaken_for_slowness(shape, width):
    behaviour = replace(HEALTHY, width=width)
    plain, adaptive = (
        Load(policy, behaviour=behaviour).run(*shape, seconds=1) for policy in ("none", "adaptive")
    )
    assert adaptive.count >= 0.9 * plain.count


def test_all_drives_slowing_together_is_load():
    load = Load().run(*SMALL, seconds=0.3)
    load.behave(replace(HEALTHY, slowdown=10))
    assert load.run(*SMALL, seconds=20).extra <= 0.05
    assert not any(member.slow for member in load.commands.status().members)


@pytest.mark.parametrize("shape", [SMALL, FULL_STRIPE])
def test_the_policy_follows_a_slowness_that_moves(shape):
    load = Load().run(*shape, seconds=0.3)
    for turn in range(8):
        load.loop.call_later(
            turn / 2, lambda turn=turn: (load.behave(HEALTHY), load.behave(SLOW, turn * 3 % 8))
        )
    assert load.run(*shape, seconds=4).p99 <= 3.5 * healthy_p99(shape)


def test_a_suspect_is_probed_one_read_at_a_time_and_cleared_when_it_recovers():
    load = Load().run(*SMALL, seconds=0.3)
    load.behave(SLOW, 5)
    load.run(*SMALL, seconds=0.5)
    assert [member.slot for member in load.commands.status().members if member.slow] == [5]
    before = load.drives[5].bytes_read
    load.run(*SMALL, seconds=1)
    assert 0 < (load.drives[5].bytes_read - before) / (4 * KIB) <= 1 / 0.03

    load.behave(HEALTHY)
    load.run(*SMALL, seconds=0.3)
    assert not load.member(5).slow
    assert load.run(*SMALL).extra <= 0.01


@pytest.mark.parametrize("shape", [SMALL, FULL_STRIPE])
def test_more_suspects_than_parities_still_get_every_read_answered(shape):
    load = Load().run(*shape, seconds=0.3)
    load.behave(SLOW, 0, 1, 2)
    load.run(*shape, seconds=1)
    load.behave(HUNG, 0)
    assert load.run(*shape).worst < 1


def test_reads_still_queued_for_a_hung_drive_are_removed():
    load = Load("reactive").run(*SMALL, seconds=0.3)
    load.behave(HUNG, 2)
    load.run(*SMALL)
    before = load.drives[2].bytes_read
    load.behave(HEALTHY)
    load.pause(1)
    assert load.drives[2].bytes_read - before == 32 * 4 * KIB
    assert load.commands.status().counters.removed_sub_requests > 100


def test_a_slow_drive_is_noticed_although_noise_has_stretched_the_deadlines():
    load = Load().run(*SMALL, seconds=0.3)
    load.array.run.rows.hedging.waste.settle(cost=1000, paid_off=False)
    load.behave(SLOW, 3)
    assert load.run(*SMALL).p99 <= 1.5 * healthy_p99(SMALL)
