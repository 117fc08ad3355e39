"""Writes that go on past a slow member, in virtual time."""

import pytest

from tests.simulator.bench import KIB, Bench, payload, small_geometry
from tests.simulator.drive import PAGE
from toleraid.drives import Kind, Priority
from toleraid.engine import spawn
from toleraid.ondisk import Layout


class Writers(Bench):
    """Random writes at a fixed depth, with a flush after every 32."""

    def __init__(self, consistency="journal", data=6, parity=2, layout=Layout.ROTATING, **settings):
        super().__init__(small_geometry(data, parity, layout=layout, journal=1024 * KIB), consistency)
        self.data = self.start(**settings).fill()

    def run(self, seconds, depth=4, blocks=None):
        latencies, end, busy = [], self.loop.now + seconds, set()

        def issue():
            while (block := self.rng.randrange(blocks or len(self.data) // PAGE)) in busy:
                pass
            began = self.loop.now
            busy.add(block)
            self.data[block * PAGE : (block + 1) * PAGE] = new = self.rng.randbytes(8) * 512

            def done(error):
                assert not error
                latencies.append(self.loop.now - began)
                if len(latencies) % 32:
                    follow(0)
                else:
                    self.volume.flush(follow)

            def follow(error):
                assert not error
                busy.remove(block)
                if self.loop.now < end:
                    issue()

            self.volume.write(block * PAGE, payload(new), False, done)

        for _ in range(depth):
            issue()
        self.loop.run_until(lambda: not busy)
        self.p99, self.worst = sorted(latencies)[len(latencies) * 99 // 100], max(latencies)
        return self

    def lagging(self):
        return [member.slot for member in self.commands.status().members if member.state == "lagging"]

    def times_lagged(self):
        return sum("is too slow" in line for line in self.log)


def limp(drive):
    drive.latency = 0.04


def hang(drive):
    drive.hung = True


def recover(drive):
    drive.latency = 0.001
    drive.unhang()


@pytest.mark.parametrize("fault", [limp, hang])
def test_writes_go_on_and_the_member_rejoins_by_itself(consistency, fault):
    bench = Writers(consistency)
    healthy = bench.run(1).p99
    fault(bench.drives[3])
    assert bench.run(3).p99 <= 2 * healthy and bench.worst < 1
    status = bench.commands.status()
    assert (bench.lagging(), status.state, status.redundancy) == ([3], "degraded", 1)

    recover(bench.drives[3])
    bench.run(0.5)
    bench.pause(10)
    assert bench.commands.status().state == "clean" and bench.times_lagged() == 1
    bench.assert_whole_without(0, 5)


def test_status_counts_only_the_regions_that_it_missed():
    bench = Writers(stage=False)
    bench.pause(12)
    hang(bench.locate(0)[0])
    bench.write(0, b"one region")
    assert bench.commands.status().reduced_redundancy_bytes == bench.geometry.region_bytes * 6


def test_a_flush_alone_does_not_wait_for_a_hung_member():
    bench = Writers("bitmap")
    bench.write(0, bench.data[:PAGE])
    hang(bench.locate(0)[0])
    began = bench.loop.now
    bench.flush()
    assert bench.loop.now - began < 1


def test_a_scrub_stuck_on_a_hung_member_does_not_keep_its_rows_from_a_write():
    bench = Writers()
    hang(bench.drives[4])
    bench.do(bench.commands.start_scrub(False))
    bench.pause(0.01)
    began = bench.loop.now
    bench.write(0, b"elsewhere")
    assert bench.loop.now - began < 1


@pytest.mark.parametrize(
    ("arguments", "lost"),
    [({"max_lagging": 0}, []), ({"parity": 1}, []), ({}, [0])],
    ids=["turned off", "one parity", "degraded"],
)
def test_the_last_parity_is_never_spent(arguments, lost):
    bench = Writers(**arguments)
    for slot in lost:
        bench.do(bench.commands.fail(bench.uuid_of(slot)))
    limp(bench.drives[3])
    bench.run(3)
    assert bench.times_lagged() == 0


@pytest.mark.parametrize(("parity", "max_lagging", "count"), [(3, 1, 1), (3, 2, 2), (3, 3, 2), (2, 2, 1)])
def test_no_more_members_lag_than_allowed(parity, max_lagging, count):
    bench = Writers(parity=parity, max_lagging=max_lagging)
    for drive, latency in zip(bench.drives, (5, 0.4, 0.02), strict=False):
        drive.latency = latency
    assert bench.run(5).lagging() == list(range(count))


@pytest.mark.parametrize(("max_lagging", "lagging"), [(1, []), (2, [0, 1])])
def test_equally_slow_members_lag_together_or_not_at_all(max_lagging, lagging):
    bench = Writers(parity=3, max_lagging=max_lagging)
    for drive in bench.drives[:2]:
        limp(drive)
    assert bench.run(2).lagging() == lagging


@pytest.mark.parametrize("depth", [1, 4])
def test_a_stall_that_all_members_share_blames_nobody(depth):
    bench = Writers()
    for drive in bench.drives:
        hang(drive)
        bench.loop.call_later(2, drive.unhang)
    bench.run(3, depth)
    for drive in bench.drives:
        limp(drive)
    bench.run(5, depth)
    assert bench.times_lagged() == 0


def test_brief_stalls_and_busy_parity_drives_are_not_lag():
    bench = Writers(layout=Layout.DEDICATED)
    for drive in bench.drives:
        drive.stall_chance = 0.03
    assert bench.run(2, depth=32).times_lagged() == 0


def test_background_work_alone_spends_no_redundancy():
    bench = Writers()
    hang(bench.drives[3])
    bench.pause(20)
    assert bench.times_lagged() == 0


def test_a_member_that_keeps_relapsing_stays_out_ever_longer():
    bench = Writers()
    for _ in range(40):
        limp(bench.drives[3])
        bench.run(0.5, depth=1)
        recover(bench.drives[3])
        bench.pause(2)
    assert 3 <= bench.times_lagged() <= 8


def test_a_member_that_stays_slow_stays_out_and_wait_says_so():
    bench = Writers()
    limp(bench.drives[3])
    bench.run(1)
    assert bench.wait().state == "degraded"
    assert bench.lagging() == [3] and bench.times_lagged() == 1


def test_a_member_that_stays_hung_fails():
    bench = Writers()
    hang(bench.drives[3])
    bench.run(1)
    bench.pause(31)
    assert bench.member(3).state == "failed"


def test_a_slow_member_is_taken_back_when_another_fails():
    bench = Writers()
    limp(bench.drives[3])
    bench.run(1)
    bench.drives[0].dead = True
    bench.run(0.5)
    bench.pause(10)
    assert (bench.member(3).state, bench.commands.status().redundancy) == ("active", 1)


def test_catching_up_holds_no_lock_while_it_waits_for_the_member():
    bench = Writers("bitmap", max_lagging=0)
    drive, offset = bench.locate(0)
    bench.do(bench.commands.fail(bench.uuid_of(drive)))
    bench.run(0.1, depth=1, blocks=1)
    drive.extra_seconds = lambda op: 0.05 * (op.kind is Kind.WRITE and op.offset == offset)
    bench.do(bench.commands.readd(bench.uuid_of(drive)))
    bench.loop.run_until(lambda: any(op.kind is Kind.WRITE and op.offset == offset for op in drive.in_flight))
    hang(drive)
    began = bench.loop.now
    bench.write(0, b"while the copy hangs")
    bench.data[:20] = b"while the copy hangs"
    assert bench.loop.now - began < 0.1
    recover(drive)
    bench.assert_whole_without(2, 3)


@pytest.mark.parametrize("depth", [1, 3])
def test_a_hot_row_does_not_keep_a_member_from_catching_up(consistency, depth):
    bench = Writers(consistency, data=1)
    bench.do(bench.commands.fail(bench.uuid_of(1)))
    bench.run(0.1)
    bench.do(bench.commands.readd(bench.uuid_of(1)))
    assert bench.run(2, depth, blocks=depth).member(1).state == "active"
    bench.assert_whole_without(0, 2)


def test_slow_flushes_on_every_member_blame_nobody():
    bench = Writers("bitmap")
    for index, drive in enumerate(bench.drives):
        drive.extra_seconds = lambda op, index=index: (0.7 + index / 10) * (op.kind is Kind.FLUSH)
    assert bench.run(5).times_lagged() == 0


def test_one_hung_scrub_read_does_not_keep_its_rows_from_a_write():
    bench = Writers()
    bench.drives[4].extra_seconds = lambda op: 20 * (op.priority is Priority.BACKGROUND)
    bench.do(bench.commands.start_scrub(False))
    bench.pause(0.01)
    began = bench.loop.now
    bench.write(0, b"elsewhere")
    assert bench.loop.now - began < 1


def test_a_spare_that_hangs_as_it_is_added_holds_up_no_write():
    bench = Writers()
    spare = bench.new_drive()
    spare.extra_seconds = lambda op: 20 * (op.kind is not Kind.READ)
    spawn(bench.commands.add(bench.port(spare)))
    assert bench.run(2).worst < 0.1


def test_a_hung_replacement_is_not_waited_for_even_with_no_parity_left():
    bench = Writers(parity=1, background_bytes_per_second=64 * KIB)
    bench.do(bench.commands.fail(bench.uuid_of(0)))
    bench.do(bench.commands.add(bench.port(new := bench.new_drive())))
    hang(new)
    assert bench.run(3).worst < 3
    recover(new)
    bench.assert_whole_without(0, 1)


@pytest.mark.parametrize("recovers", [True, False])
def test_replacing_a_lagging_member_is_carried_through(recovers):
    bench = Writers(background_bytes_per_second=32 * KIB, stage=False)
    bench.pause(12)
    limp(old := bench.locate(0)[0])
    bench.run(1, depth=1, blocks=1)
    assert bench.member(old).state == "lagging"
    bench.do(bench.commands.replace(bench.uuid_of(old), bench.port(new := bench.new_drive())))
    if recovers:
        recover(old)
    assert bench.wait().state == "clean"
    assert (bench.member(new).state, bench.member(old), old.read(0, PAGE)) == ("active", None, bytes(PAGE))


def test_a_skipped_write_is_owed_until_its_successor_has_landed(consistency):
    bench = Writers(consistency, max_lagging=0)
    drive, offset = bench.locate(0)
    bench.pause(12)
    bench.do(bench.commands.fail(bench.uuid_of(drive)))
    bench.write(0, b"0" * PAGE)
    drive.extra_seconds = lambda op: 0.1 * (op.kind is Kind.WRITE and op.offset == offset)
    bench.do(bench.commands.readd(bench.uuid_of(drive)))
    bench.loop.run_until(lambda: any(op.kind is Kind.WRITE and op.offset == offset for op in drive.in_flight))
    bench.write(0, b"1" * PAGE, fua=True)
    member = next(m for m in bench.array.run.roster.members if m.path == drive.path)
    bench.loop.run_until(lambda: not member.copying)
    for other in bench.drives:
        other.latency = 0.00001
    bench.volume.write(512, payload(b"2" * 512), False, lambda _: None)
    for _ in range(20):
        bench.pause(0.01)
        assert bench.read(0, 512) == b"1" * 512
