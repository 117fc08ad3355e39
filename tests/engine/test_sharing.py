"""Clients, large copies and background work on the same drives, in virtual time."""

from dataclasses import replace
from itertools import count
from random import Random

import pytest

from benchmarks.hollow import HollowArray
from toleraid.drives import Behaviour
from toleraid.engine import sleep, spawn
from toleraid.ondisk import Consistency, Geometry, Layout

KIB, MIB = 1 << 10, 1 << 20
DISK = Behaviour(rpm=7200)
IDLE_RATE = 140 * MIB


class Shared(HollowArray):
    """3+2, full. Its chunks are large, which makes background work quick to simulate."""

    def __init__(self, behaviour=DISK, consistency=Consistency.JOURNAL, chunk=MIB, **settings):
        super().__init__(Geometry.plan(5, 2, chunk, Layout.ROTATING, 16 << 30), consistency, behaviour)
        self.lay_out(b"\xff")
        self.start()
        self.array.configure(replace(self.array.settings, **settings))
        self.latencies = []

    def rebuild(self, lost=1):
        for member in self.members[:lost]:
            self.do(self.commands.fail(member))
        self.do(self.commands.replace(self.members[0], new := self.new_drive()))
        return new

    async def timed(self, request):
        began = self.loop.now
        await request(self.anywhere(), 4096)
        self.latencies.append(self.loop.now - began)

    def keep_reading(self, depth):
        async def client():
            while True:
                await self.timed(self.read)

        for _ in range(depth):
            spawn(client())

    def read_at_random(self, per_second):
        async def arrive(rng):
            while True:
                await sleep(self.loop, rng.expovariate(per_second))
                spawn(self.timed(self.read))

        spawn(arrive(Random(1)))

    def rate(self, seconds=3, settling_seconds=1):
        self.pause(settling_seconds)
        self.latencies.clear()
        before = self.progress.done_bytes
        self.pause(seconds)
        return (self.progress.done_bytes - before) / seconds

    @property
    def progress(self):
        return self.commands.status().progress

    def percentile(self, percent):
        return sorted(self.latencies)[len(self.latencies) * percent // 100]


pytestmark = pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning", "ignore:coroutine")


def test_with_no_client_a_rebuild_goes_at_the_speed_of_the_drives():
    (array := Shared()).rebuild()
    assert array.rate(1) > 0.95 * IDLE_RATE and array.progress.limited_by == "drives"


@pytest.mark.parametrize(("load", "least"), [(0.05, 0.6), (0.3, 0.2)])
def test_a_rebuild_takes_the_time_that_clients_leave(load, least):
    array = Shared()
    array.do(array.commands.fail(array.members[0]))
    array.read_at_random(load * 5 * 78)
    array.pause(10)
    degraded = array.percentile(99)
    array.rebuild()
    assert array.rate(6) > least * IDLE_RATE and array.percentile(99) < 3 * degraded
    assert array.progress.limited_by == "clients"


def test_on_quick_drives_its_steps_are_short():
    array = Shared(Behaviour(latency_seconds=0.001, width=1, bytes_per_second=100 * MIB))
    array.do(array.commands.fail(array.members[0]))
    array.keep_reading(2)
    array.pause(0.3)
    degraded = array.percentile(99)
    array.rebuild()
    assert array.rate(0.5, 0.5) > 20 * MIB and array.percentile(99) < 3 * degraded


def test_on_saturated_drives_its_share_rises_as_redundancy_falls():
    rates = []
    for lost in None, 0, 1, 2:
        array = Shared()
        array.keep_reading(64)
        array.do(array.commands.start_scrub(False)) if lost is None else array.rebuild(lost)
        rates.append(array.rate(4) / IDLE_RATE)
    assert rates == sorted(rates) and rates[0] > 0.02 and rates[2] > 0.15 and rates[3] < 0.5


@pytest.mark.parametrize("limit", [0, 40 * MIB])
def test_it_keeps_to_the_least_rate_unless_the_limit_is_lower(limit):
    array = Shared(least_background_bytes_per_second=70 * MIB, background_bytes_per_second=limit)
    array.keep_reading(32)
    array.rebuild()
    rate = array.rate(3, 4)
    assert 0.9 * limit < rate < 1.1 * limit if limit else rate >= 70 * MIB


def test_status_names_the_limit_and_a_slow_or_hung_member():
    (array := Shared(background_bytes_per_second=10 * MIB)).rebuild()
    array.pause(2)
    assert array.progress.limited_by == "rate_limit"
    for behaviour in replace(DISK, slowdown=3), replace(DISK, hung=True):
        (array := Shared()).rebuild().behave(behaviour)
        array.pause(2)
        assert (array.progress.limited_by, array.progress.limiting_member) == ("member", "new")


def test_a_write_to_the_rows_of_a_scrub_does_not_wait_for_its_share():
    array = Shared(Behaviour(latency_seconds=0.004, width=1), Consistency.BITMAP)
    array.keep_reading(24)
    array.do(array.commands.start_scrub(False))
    array.pause(2)
    began = array.loop.now
    array.do(array.write((array.progress.done_bytes + 7 * MIB) * 3, 4096))
    assert array.loop.now - began < 0.25


@pytest.mark.parametrize(("consistency", "most"), [(Consistency.JOURNAL, 0.025), (Consistency.BITMAP, 0.04)])
def test_small_requests_get_their_turn_during_a_large_copy(consistency, most):
    """A drive takes 4 ms, and the copy has 150 ms of work in flight."""
    array, offsets = (
        Shared(Behaviour(latency_seconds=0.004, width=4), consistency, 64 * KIB),
        count(0, 768 * KIB),
    )

    async def copy():
        while True:
            await array.write(next(offsets), 768 * KIB)

    for _ in range(64):
        spawn(copy())
    for request, seconds in (array.write, most), (array.read, 0.015):
        array.latencies.clear()
        for _ in range(9):
            array.do(array.timed(request))
        assert array.percentile(50) < seconds
