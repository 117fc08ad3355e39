"""Telling drives what was trimmed, in virtual time. It is a hint, and costs clients and drives nothing."""

from itertools import count

import pytest

from tests.simulator.bench import KIB, Bench, payload, small_geometry
from tests.simulator.drive import DISCARDED_PAGE, PAGE
from toleraid.drives import Kind
from toleraid.engine.upkeep import discards
from toleraid.ondisk import Geometry, Layout

MIB = 1 << 20
ROWS = 8 * MIB


def slow_to_discard(seconds_a_mib, consistency="journal", **settings):
    """4+2 SSDs, all in use, that do nothing else while they discard. Its last stripe holds `data`."""
    geometry = small_geometry(rows=ROWS + MIB, unit=MIB, journal=MIB, zone=16 * KIB)
    bench = Bench(geometry, consistency, files=False).start(**settings)
    bench.last, bench.discards = geometry.size_bytes - geometry.stripe_bytes, []
    for _ in range(8):
        bench.write(bench.last, data := bench.rng.randbytes(geometry.stripe_bytes))
        assert bench.read(bench.last, PAGE) == data[:PAGE]
    bench.data = data
    for drive in bench.drives:
        drive.busy_until = 0.0

        def extra_seconds(op, drive=drive):
            if op.kind is Kind.DISCARD:
                drive.busy_until = bench.loop.now + seconds_a_mib * op.length / MIB
                bench.discards.append((bench.loop.now, drive.busy_until, op.length))
            return max(0.0, drive.busy_until - bench.loop.now)

        drive.extra_seconds = extra_seconds
    return bench


def seconds_for(bench, request, *arguments):
    began = bench.loop.now
    request(*arguments)
    return bench.loop.now - began


def trim_all_but_the_end(bench):
    return seconds_for(bench, bench.call, bench.volume.trim, 0, 4 * ROWS, False)


def is_told(bench):
    return not bench.commands.status().undiscarded_bytes and not any(d.in_flight for d in bench.drives)


def test_a_trim_is_answered_first_and_every_drive_is_told_later(consistency):
    bench = slow_to_discard(0.1, consistency)
    assert trim_all_but_the_end(bench) < 0.05 and bench.commands.status().undiscarded_bytes == 4 * ROWS
    bench.loop.run_until(lambda: is_told(bench))
    assert sum(length for *_, length in bench.discards) == 6 * ROWS
    assert all(d.read(bench.geometry.data_offset_bytes, PAGE) == DISCARDED_PAGE for d in bench.drives)
    assert bench.read(0, 64 * KIB) == bytes(64 * KIB) and bench.read(bench.last) == bench.data


def test_among_clients_one_drive_discards_at_a_time_and_none_is_blamed():
    bench, slowest = slow_to_discard(0.4, member_timeout_seconds=0.3), 0.0
    trim_all_but_the_end(bench)
    while len(bench.discards) < 12:
        offset = bench.last + bench.rng.randrange(16) * PAGE
        slowest = max(slowest, seconds_for(bench, bench.read, offset, PAGE))
        slowest = max(slowest, seconds_for(bench, bench.write, bench.last, b"w" * PAGE))
        assert not any(member.slow or member.state != "active" for member in bench.commands.status().members)
        bench.pause(0.03)
    assert slowest < 0.05
    assert all(a[1] <= b[0] for a, b in zip(bench.discards, bench.discards[1:], strict=False))


def test_large_writes_that_wait_for_a_discard_spend_no_parity():
    bench = slow_to_discard(1.5, "bitmap")
    trim_all_but_the_end(bench)
    while len(bench.discards) < 6:
        bench.write(bench.last, bench.data)
        bench.pause(0.03)
    assert not any("too slow" in line for line in bench.log)


@pytest.mark.parametrize(("seconds_a_mib", "longest"), [(0.001, 4 * MIB), (0.1, 2 * MIB)])
def test_steps_grow_only_while_they_are_quick(seconds_a_mib, longest):
    """It takes a second size to tell a slow drive from a fixed cost."""
    bench = slow_to_discard(seconds_a_mib)
    trim_all_but_the_end(bench)
    bench.loop.run_until(lambda: is_told(bench))
    assert max(length for *_, length in bench.discards) == longest


def test_a_write_waits_for_the_discard_in_flight_and_cancels_those_to_come(consistency):
    bench = slow_to_discard(0.2, consistency)
    for drive in bench.drives:  # It goes on with other work meanwhile.
        drive.extra_seconds = lambda op: 0.2 * (op.kind is Kind.DISCARD)
    bench.pause(2)
    trim_all_but_the_end(bench)
    bench.loop.run_until(lambda: any(op.kind is Kind.DISCARD for d in bench.drives for op in d.in_flight))
    for offset in 0, 3 * ROWS:
        bench.volume.write(offset, payload(bench.data), False, lambda _: None)
    bench.pause(30)
    assert is_told(bench) and not bench.scrub().mismatches
    assert bench.read(0, len(bench.data)) == bench.read(3 * ROWS, len(bench.data)) == bench.data


def test_a_drive_that_hangs_in_a_discard_holds_up_no_other_and_fails_in_the_end():
    bench = slow_to_discard(0.01)
    bench.drives[2].extra_seconds = lambda op: 1000 * (op.kind is Kind.DISCARD)
    trim_all_but_the_end(bench)
    bench.pause(50)
    assert sum(length for *_, length in bench.discards) == 5 * ROWS and bench.member(2).state == "active"
    bench.pause(15)
    assert bench.member(2).state == "failed"


def test_what_a_stop_left_untold_is_told_at_the_next_trim():
    bench = slow_to_discard(1)
    trim_all_but_the_end(bench)
    assert seconds_for(bench, bench.do, bench.array.stop()) < 3.5
    bench.crash()
    for drive in bench.drives:
        drive.extra_seconds = lambda op: 0
    end = bench.geometry.data_offset_bytes + ROWS - PAGE
    assert bench.drives[0].read(end, PAGE) != DISCARDED_PAGE
    trim_all_but_the_end(bench.start())
    bench.wait()
    assert bench.drives[0].read(end, PAGE) == DISCARDED_PAGE


def test_zeroing_that_may_unmap_waits_for_no_discard(consistency):
    bench = slow_to_discard(1, consistency)
    bench.write(0, bench.data)
    assert seconds_for(bench, bench.call, bench.volume.zero, 0, 4 * ROWS, False, True) < 0.1
    bench.crash()
    assert bench.start().read(0, len(bench.data)) == bytes(len(bench.data))


def test_space_in_use_between_scattered_trims_is_passed_over_at_once(monkeypatch):
    monkeypatch.setattr(discards, "_MOST_RANGES", 4)
    geometry = Geometry.plan(6, 2, 64 * KIB, Layout.ROTATING, 1 << 40)
    bench, tract = Bench(geometry, files=False).start(), geometry.tract_bytes * geometry.data
    for offset in range(0, 8 << 38, 1 << 38):
        bench.volume.trim(offset, tract, False, lambda _: None)
    bench.loop.run_until(lambda: bench.commands.status().undiscarded_bytes > 1 << 38)
    turns = count()
    bench.loop.run_until(lambda: is_told(bench) or next(turns) > 5000)
    assert is_told(bench)
