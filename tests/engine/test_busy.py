"""A slow drive on a busy array, with reads that arrive at random, in virtual time."""

from dataclasses import replace
from functools import cache
from random import Random

import pytest

from toleraid.bench.experiments.virtual import VirtualArray
from toleraid.drives import Behaviour
from toleraid.engine import run_to_end
from toleraid.policy import Policy, ReadSettings

SMALL, STRIPE = 4096, 6 * 4096
DRIVES = {
    "one at a time": (Behaviour(latency_seconds=0.008, width=1), 125),
    "four at a time": (Behaviour(latency_seconds=0.008, width=4), 500),
    "reordering": (Behaviour(rpm=7200), 78),
}


@cache
def run(policy, load, slowdown, drives="one at a time", size=SMALL, reads=3000, degraded=False):
    behaviour, drive_rate = DRIVES[drives]
    array = VirtualArray(6, 2, 4096, seed=1)
    if degraded:
        run_to_end(array.loop, array.commands.fail(array.array.run.roster.members[0].uuid))
    array.behave(behaviour)
    array.set_reads(ReadSettings(Policy(policy)))
    arrivals = array.aligned(load * drive_rate * 8 * SMALL / size, size, Random(1))
    array.measure(arrivals, 200)
    array.behave(replace(behaviour, slowdown=slowdown), 3)
    return array.measure(arrivals, reads * SMALL // size)


@pytest.mark.parametrize("drives", DRIVES)
@pytest.mark.parametrize("slowdown", [2, 4, 20])
@pytest.mark.parametrize(("load", "limit"), [(0.3, 2), (0.4, 3)])
def test_a_slow_drive_hardly_shows(drives, load, limit, slowdown):
    if (drives, slowdown) == ("four at a time", 2):
        limit = max(limit, 2.5)  # No queue is in its healthy tail, and at the threshold it is not yet late.
    healthy = run("none", load, 1, drives).percentile(99)
    assert run("adaptive", load, slowdown, drives).percentile(99) <= limit * healthy


@pytest.mark.parametrize("size", [SMALL, STRIPE])
@pytest.mark.parametrize("drives", ["one at a time", "reordering"])
@pytest.mark.parametrize(("load", "slowdown"), [(0.5, 1), (0.9, 1), (0.7, 1.2), (0.9, 1.2), (0.9, 50)])
def test_routing_is_never_much_worse_than_waiting(drives, size, load, slowdown):
    ours, plain = (run(policy, load, slowdown, drives, size) for policy in ("adaptive", "none"))
    assert ours.percentile(99) <= 1.1 * plain.percentile(99)


@pytest.mark.parametrize("drives", ["one at a time", "reordering"])
@pytest.mark.parametrize("load", [0.3, 0.5])
def test_reactive_does_not_excuse_a_slow_drive_for_its_own_queue(drives, load):
    assert run("reactive", load, 20, drives).percentile(99) < 1


@pytest.mark.parametrize(("slowdown", "best_rate"), [(2, 769), (4, 654), (20, 561)])
def test_the_slow_drive_serves_its_share(slowdown, best_rate):
    """Over these 20 s, a queue that lost 2% would grow past the limit."""
    rate = 0.9 * best_rate
    assert run("adaptive", rate / 1000, slowdown, reads=round(20 * rate)).percentile(99) < 0.35


@pytest.mark.parametrize("size", [SMALL, STRIPE])
@pytest.mark.parametrize("drives", DRIVES)
def test_a_healthy_array_under_light_load_reads_little_extra(drives, size):
    assert run("adaptive", 0.15, 1, drives, size).extra_reads <= 0.03


@pytest.mark.parametrize("slowdown", [4, 20])
def test_a_degraded_array_routes_with_the_parity_it_has_left(slowdown):
    """The six others go from 40% busy to 60%."""
    healthy = run("none", 0.2, 1, degraded=True).percentile(99)
    assert run("adaptive", 0.2, slowdown, degraded=True).percentile(99) <= 3 * healthy


@cache
def run_long_reads(policy, data, chunk_kib, sizes_kib, load, slowdown=1):
    """Two parities. The larger size is longer than a stripe, and takes one operation a member."""
    behaviour, drive_rate = DRIVES["one at a time"]
    array, rng = VirtualArray(data, 2, chunk_kib << 10, seed=1), Random(1)
    array.behave(behaviour)
    array.set_reads(ReadSettings(Policy(policy)))
    operations = sum(min(data + 2, -(-size // chunk_kib)) for size in sizes_kib) / len(sizes_kib)
    pause = operations / (load * drive_rate * (data + 2))
    arrivals = array.poisson(pause, [size << 10 for size in sizes_kib], rng)
    array.measure(arrivals, 200)
    array.behave(replace(behaviour, slowdown=slowdown), 3)
    return array.measure(arrivals, 800)


LONG_READS = [(4, 4, (8, 32)), (6, 4, (4, 128)), (4, 16, (16, 256))]


@pytest.mark.parametrize("shape", LONG_READS)
@pytest.mark.parametrize("load", [0.3, 0.8])
def test_hedging_is_free_for_long_reads_of_a_healthy_array(shape, load):
    ours, plain = (run_long_reads(policy, *shape, load) for policy in ("adaptive", "none"))
    assert ours.percentile(99) <= 1.1 * plain.percentile(99) and ours.mean <= 1.03 * plain.mean


@pytest.mark.parametrize("shape", LONG_READS)
@pytest.mark.parametrize("slowdown", [4, 20])
def test_a_slow_drive_hardly_shows_in_long_reads(shape, slowdown):
    healthy = run_long_reads("none", *shape, 0.3).percentile(99)
    assert run_long_reads("adaptive", *shape, 0.3, slowdown).percentile(99) <= 2.5 * healthy
