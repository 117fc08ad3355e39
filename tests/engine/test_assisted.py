"""System-assisted reads and the `cost` policy, on the simulator's drives."""

import gc
from dataclasses import replace
from random import Random
from statistics import fmean

import pytest

from tests.engine.test_tails import FULL_STRIPE, HUNG, SLOW, SMALL, Load, healthy_p99
from tests.simulator.bench import KIB, POOL, Bench, payload, small_geometry
from tests.simulator.drive import PAGE
from toleraid.bench.experiments.virtual import VirtualArray
from toleraid.drives import Behaviour
from toleraid.policy import Policy, ReadSettings

ASSISTED = ReadSettings(Policy.ASSISTED)
CHUNK = 16 * KIB


class Assisted(Bench):
    """Filled, on drives that can fail fast and miss only where they are told to."""

    def __init__(self, data=5, parity=1, expansion=1, chunk=CHUNK, depth=8, rows=256 * KIB, **settings):
        geometry = small_geometry(data, parity, chunk, rows=rows, unit=64 * KIB, journal=512 * KIB)
        super().__init__(replace(geometry, expansion=expansion), "bitmap")
        self.depth = depth
        for drive in self.drives:
            drive.miss_chance, drive.misses_whole = 0, False
        self.start(**{"reads": ASSISTED, "max_lagging": 0} | settings)
        self.data = self.fill()
        self.pause(20)

    def port(self, drive):
        port = super().port(drive)
        port.depth = self.depth
        return port

    @property
    def counters(self):
        return self.commands.status().counters

    def weaken(self, *offsets):
        for drive, at in map(self.locate, offsets):
            drive.weak.add(at)

    def check(self, offset, length):
        """Returns how long it took."""
        began = self.loop.now
        assert self.read(offset, length) == self.data[offset : offset + length]
        return self.loop.now - began

    def begin_read(self, offset, length):
        outcome = []
        self.volume.read(offset, length, lambda error, views: outcome.append((error, b"".join(views))))
        return outcome


@pytest.mark.parametrize("whole", [False, True], ids=["by sector", "duration limits"])
@pytest.mark.parametrize("expansion", [1, 2, 3, 4])
@pytest.mark.parametrize(("data", "parity", "chunk"), [(5, 1, CHUNK), (3, 2, 64 * KIB), (1, 2, CHUNK)])
def test_any_read_is_right_whatever_is_missed_and_no_drive_is_blamed(data, parity, chunk, expansion, whole):
    bench, rng = Assisted(data, parity, expansion, chunk), Random(expansion)
    for chance in 0.01, 0.1, 0.5:
        for drive in bench.drives:
            drive.miss_chance, drive.misses_whole = chance, whole
        for _ in range(25):
            length = rng.choice([1, 512, PAGE, 3 * PAGE, rng.randrange(1, 200 * KIB)])
            bench.check(rng.randrange(len(bench.data) - length) // 512 * 512, length)
    status = bench.commands.status()
    assert 0 < status.counters.assisted_retries < status.counters.assisted_reads
    assert not any(member.read_errors or member.repaired_sectors or member.slow for member in status.members)


@pytest.mark.parametrize(
    ("expansion", "missed", "retries"),
    [
        (1, [0], 0),
        (1, [0, CHUNK + PAGE], 0),
        (1, [0, CHUNK], 1),
        (2, [0, CHUNK], 0),
        (2, [0, CHUNK, 2 * CHUNK + PAGE], 1),
        (2, [0, CHUNK, 2 * CHUNK + 2 * PAGE], 0),
        (1, [CHUNK, 2 * CHUNK], 0),
    ],
)
def test_only_a_wanted_sector_in_a_group_with_too_many_misses_is_read_again(expansion, missed, retries):
    bench = Assisted(expansion=expansion)
    bench.weaken(*missed)
    bench.check(0, CHUNK)
    bench.pause(1)
    assert (bench.counters.assisted_retries, bench.counters.missed_sectors) == (retries, len(missed))


def test_the_counters_add_up_to_what_the_drives_read():
    bench, rng = Assisted(depth=1), Random(0)
    for drive in bench.drives:
        drive.miss_chance, drive.bytes_read = 0.1, 0
    before = replace(bench.counters)
    reads = [bench.begin_read(rng.randrange(200) * PAGE, rng.randint(1, 30) * PAGE) for _ in range(60)]
    bench.loop.run_until(lambda: all(reads))
    bench.pause(1)
    after = bench.counters
    assert after.removed_sub_requests > 0 and after.assisted_retries > 0
    asked = after.read_bytes + after.extra_read_bytes - before.read_bytes - before.extra_read_bytes
    assert asked == sum(drive.bytes_read for drive in bench.drives)
    assert not any(member.pace.abandoned for member in bench.array.run.roster.members)


def test_a_read_across_stripes_is_one_sub_request_a_member_until_it_crosses_a_lock_bucket():
    bench = Assisted(2, 1, rows=2048 * KIB)
    bench.begin_read(CHUNK, 6 * CHUNK)
    assert [[op.length for op in drive.in_flight] for drive in bench.drives] == [[4 * CHUNK]] * 3
    bench.check(2047 * KIB, 2 * KIB)
    assert bench.counters.assisted_reads == 3


def test_rows_that_were_never_initialised_read_as_zeros():
    bench = Bench(consistency="bitmap", blank=True).start(reads=ASSISTED, background_bytes_per_second=1)
    bench.write(600 * KIB, b"x" * PAGE)
    assert bench.read() == bytes(600 * KIB) + b"x" * PAGE + bytes(420 * KIB)
    assert bench.read(900 * KIB, PAGE) == bytes(PAGE)
    assert bench.commands.status().counters.assisted_reads


@pytest.mark.parametrize("remove_queued", [True, False])
def test_what_is_still_queued_is_removed(remove_queued):
    bench = Assisted(reads=replace(ASSISTED, remove_queued=remove_queued))
    hung = bench.locate(0)[0]
    hung.hung, hung.bytes_read = True, 0
    assert max(bench.check(0, PAGE) for _ in range(30)) < 0.002
    hung.unhang()
    bench.pause(1)
    assert hung.bytes_read == (bench.depth if remove_queued else 30) * PAGE


def test_without_early_decoding_it_waits_for_the_wanted_member():
    bench = Assisted(reads=replace(ASSISTED, decode_early=False))
    bench.locate(0)[0].latency = 0.01
    assert bench.check(0, PAGE) >= 0.005


def test_the_second_read_goes_to_the_head_of_the_queue():
    bench = Assisted(depth=1)
    bench.weaken(0, CHUNK)
    first = bench.begin_read(0, PAGE)
    bench.array.configure(replace(bench.array.settings, reads=ReadSettings(Policy.NONE)))
    behind = [bench.begin_read(PAGE, PAGE) for _ in range(30)]
    bench.loop.run_until(lambda: first)
    assert first == [(0, bench.data[:PAGE])] and bench.counters.assisted_retries == 1
    assert sum(map(len, behind)) < 6


def test_when_every_member_is_late_it_waits_rather_than_ask_again():
    bench = Assisted()
    usual = max(bench.check(0, PAGE) for _ in range(20))
    for drive in bench.drives:
        drive.latency *= 15
    assert bench.check(0, PAGE) > 5 * usual and bench.counters.assisted_retries == 0


def test_more_hung_members_than_parities_do_not_hold_the_rows():
    bench = Assisted()
    bench.check(0, PAGE)
    for offset in 0, CHUNK:
        bench.locate(offset)[0].hung = True
    outcome = bench.begin_read(0, PAGE)
    writer = bench.array.run.rows.locks.acquire(0, PAGE, exclusive=True).waiting
    bench.pause(0.1)
    assert writer.done and not outcome


def test_a_miss_and_a_hung_member_together_hold_neither_the_read_nor_the_rows():
    bench = Assisted()
    bench.check(0, PAGE)
    bench.weaken(0)
    bench.locate(2 * CHUNK)[0].hung = True
    outcome = bench.begin_read(0, PAGE)
    began = bench.loop.now
    writer = bench.array.run.rows.locks.acquire(0, PAGE, exclusive=True).waiting
    bench.loop.run_until(lambda: outcome and writer.done)
    assert outcome == [(0, bench.data[:PAGE])] and bench.loop.now - began < 0.3


def test_a_read_does_not_wait_for_a_stuck_write_to_its_row():
    bench = Assisted()
    bench.locate(CHUNK)[0].hung = True
    bench.volume.write(CHUNK, payload(b"x" * PAGE), False, lambda _: None)
    bench.pause(0.1)
    assert bench.check(0, PAGE) < 0.002
    assert bench.counters.assisted_reads == 0


def test_writes_to_the_same_rows_never_show_in_a_decoded_read():
    bench, rng = Assisted(expansion=2), Random(0)
    bench.weaken(0)
    for _ in range(100):
        outcome = []
        bench.loop.call_later(
            rng.uniform(0, 0.006), lambda outcome=outcome: outcome.append(bench.begin_read(0, PAGE))
        )
        bench.pause(0.002)
        bench.write(CHUNK, rng.randbytes(2 * PAGE))
        bench.pause(0.05)
        assert outcome == [[(0, bench.data[:PAGE])]]
    assert bench.counters.assisted_reads > 20


def test_a_losers_late_error_is_repaired():
    bench = Assisted()
    drive, at = bench.locate(CHUNK)
    drive.bad.add(at)
    drive.latency = 0.05
    bench.check(0, PAGE)
    assert bench.member(drive).read_errors == 0
    bench.pause(2)
    assert (bench.member(drive).read_errors, drive.bad) == (1, set())


def test_nothing_is_decoded_once_the_array_has_halted():
    bench = Assisted()
    bench.weaken(0)
    other, at = bench.locate(CHUNK)
    other.write(at, bytes(PAGE))  # Decoding would now show.
    outcome = bench.begin_read(0, PAGE)
    bench.array.run.roster.halt(5, "A test says so.")
    bench.loop.run_until(lambda: outcome)
    assert outcome == [(5, b"")] and bench.counters.assisted_retries == 1


def test_rows_whose_parity_is_in_doubt_are_read_normally():
    bench = Assisted()
    bench.write(0, bench.data)
    bench.crash(power_too=False)
    bench.start(reads=ASSISTED, background_bytes_per_second=1)
    last = len(bench.data) - PAGE
    assert bench.array.run.records.unsynced.doubts(
        bench.geometry.data_bytes - PAGE, bench.geometry.data_bytes
    )
    bench.check(last, PAGE)
    assert bench.counters.assisted_reads == 0


@pytest.mark.parametrize(("parity", "assists"), [(1, False), (2, True)])
def test_a_degraded_array_is_assisted_while_it_has_a_parity_to_spare(parity, assists):
    bench = Assisted(4, parity, expansion=2)
    bench.do(bench.commands.fail(bench.uuid_of(1)))
    for drive in bench.drives:
        drive.miss_chance = 0.05
    for offset in range(0, len(bench.data) - 40 * KIB, 40 * KIB):
        bench.check(offset, 40 * KIB)
    assert bool(bench.counters.assisted_reads) == assists


def test_drives_that_cannot_fail_fast_are_raced():
    bench = Assisted()
    for drive in bench.drives:
        drive.miss_chance = None
    bench.locate(0)[0].latency = 1
    assert bench.check(0, PAGE) < 0.002 and bench.counters.assisted_reads == 1


def test_buffers_come_back_without_the_collector_and_a_straggler_keeps_only_its_own():
    bench = Assisted()
    bench.weaken(0, CHUNK)
    gc.collect()
    gc.disable()
    try:
        idle = POOL.used_bytes
        for length in PAGE, 3 * CHUNK, 20 * CHUNK:
            bench.check(0, length)
        bench.pause(1)
        assert POOL.used_bytes == idle
        bench.locate(PAGE)[0].hung = True
        bench.check(PAGE, PAGE)
        bench.pause(1)
        assert POOL.used_bytes == idle + PAGE
    finally:
        gc.enable()


def test_reads_beyond_the_memory_budget_take_the_normal_path():
    bench = Assisted()
    bench.array.run.rows.gatherer.budget._limit = 6 * PAGE
    reads = [bench.begin_read(0, PAGE) for _ in range(3)]
    bench.loop.run_until(lambda: all(reads))
    assert reads == [[(0, bench.data[:PAGE])]] * 3 and bench.counters.assisted_reads == 1
    bench.check(0, PAGE)
    assert bench.counters.assisted_reads == 2


@pytest.mark.parametrize("policy", ["cost", "assisted"])
@pytest.mark.parametrize("shape", [SMALL, FULL_STRIPE])
@pytest.mark.parametrize("behaviour", [SLOW, HUNG], ids=["slow", "hung"])
def test_a_slow_drive_does_not_show_in_the_tail(policy, shape, behaviour):
    load = Load(policy)
    for drive in load.drives:
        drive.miss_chance = 0
    load.run(*shape, seconds=0.3)
    load.behave(behaviour, 3)
    load.run(*shape, seconds=1)
    assert load.p99 <= 1.5 * healthy_p99(shape) and load.worst < 0.05


def test_cost_leaves_healthy_drives_alone():
    assert Load("cost").run(*SMALL).extra <= 0.03


@pytest.mark.parametrize(("kib", "least", "most"), [(8, 0, 0), (80, 0.9, 1.1)])
def test_cost_assists_wide_reads_of_failing_disks_and_not_narrow_ones(kib, least, most):
    array = VirtualArray(5, 1, 8 * KIB, seed=0)
    array.behave(Behaviour(rpm=7200, sector_failure=0.02, fast_fail=True))
    array.set_reads(ReadSettings(Policy.COST))
    run = array.measure(array.poisson(0.02, [kib * KIB], Random(0)), 1000)
    assert least <= run.counters.assisted_reads / 1000 <= most


def test_the_host_infers_what_the_emulated_disks_do():
    array = VirtualArray(5, 1, 8 * KIB, seed=0)
    array.behave(Behaviour(rpm=7200, sector_failure=0.02, retry_seconds=0.04, fast_fail=True))
    array.set_reads(ReadSettings(Policy.COST))
    array.measure(array.poisson(0.01, [8 * KIB, 24 * KIB, 64 * KIB], Random(0)), 2000)
    estimates = [member.queue.watcher.estimates for member in array.array.run.roster.members]
    assert fmean(each.sector_failure for each in estimates) == pytest.approx(0.02, rel=0.3)
    assert fmean(each.retry_seconds for each in estimates) == pytest.approx(0.04, rel=0.3)


@pytest.mark.parametrize("backend", ["auto", "threads"])
def test_the_daemon_assists_on_emulated_disks(make_array, backend):
    array, data = make_array("--parity", 1, "--chunk", "8k", "--expansion", 2), Random(0).randbytes(400 * KIB)
    array.configure("io", backend=backend, duration_limit=1)
    array.configure("emulation", rpm=15000, seek="1ms", pattern="Rare")
    with array.serving("--policy", "assisted"), array.client() as client:
        array.run("wait")
        client.write(0, data)
        array.run("emulate", "--rpm", 15000, "--sector-failure", 0.2, "--retry", "1ms", "--fast-fail")
        for policy in "assisted", "cost":
            array.set_reads(policy=policy)
            for offset in range(0, len(data), 40 * KIB):
                assert client.read(offset, 40 * KIB) == data[offset : offset + 40 * KIB]
        status = array.status()
    assert status["counters"]["assisted_reads"] and status["counters"]["missed_sectors"]
    assert not any(member["read_errors"] for member in status["members"])
    assert array.log.count("does not have Command Duration Limits enabled") == 6


def test_only_cost_watches_the_queues():
    bench = Assisted()
    for policy in *Policy, Policy.COST, Policy.ADAPTIVE:
        bench.array.configure(replace(bench.array.settings, reads=ReadSettings(policy)))
        bench.check(0, len(bench.data))
        watched = {member.queue.watcher is not None for member in bench.array.run.roster.members}
        assert watched == {policy is Policy.COST}
