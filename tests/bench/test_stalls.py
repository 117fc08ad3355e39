"""The mixed load, and the conditions that it is run under."""

from collections import Counter

import pytest

from toleraid.bench import stalls
from toleraid.bench.arrivals import Share, arrivals, run_arrivals
from toleraid.bench.fio import Job
from toleraid.bench.histogram import Histogram
from toleraid.daemon.common.errors import OperatorError

MIX = [Share(70, "read", 4096), Share(20, "write", 4096), Share(10, "write", 3 << 16)]
DRIVES = stalls.Drives(0.001, width=4)


def job(seconds, seed=1):
    return Job("randrw", 4096, 64, seconds=seconds, seed=seed)


def test_a_mix_keeps_its_shares_and_its_span():
    requests = list(arrivals(job(10), 1000, 1 << 20, MIX))
    counts = Counter((kind, size) for _, kind, _, size, _ in requests)
    assert [counts[kind, size] for _, kind, size in MIX] == pytest.approx([7000, 2000, 1000], rel=0.08)
    assert all(offset % size == 0 and offset + size <= 1 << 20 for _, _, offset, size, _ in requests)
    assert list(arrivals(job(10), 1000, 1 << 20, MIX)) == requests
    assert list(arrivals(job(10, seed=2), 1000, 1 << 20, MIX)) != requests


def test_the_bytes_of_a_mix_are_those_that_the_array_counts(array):
    with array.serving():
        result = run_arrivals(job(0.2), 500, array.socket, MIX)
        counters = array.status()["counters"]
    assert (result.read.total_bytes, result.write.total_bytes) == (
        counters["read_bytes"],
        counters["write_bytes"],
    )
    assert result.write.total_bytes > 4096 * result.write.requests


def test_a_case_is_set_up_and_taken_back(array):
    def stall_chances():
        found = (array.request("emulation", device=str(member)) for member in array.members)
        return [each["effective"].get("stall_chance", 0) for each in found]

    with array.serving("--emulate"):
        with stalls.suffering(array, DRIVES, stalls.Case(stalls.Fault("two", 2, 0.03), stalls.WAITING)):
            assert stall_chances() == [0.03, 0.03, 0, 0, 0, 0]
            assert array.request("emulation", device=str(array.members[0]))["effective"]["stall"] == 0.04
            assert array.status()["policy"] == "none"
            assert "writes.stage to false" in array.log and "writes.max_lagging to 0" in array.log
        assert (stall_chances(), array.status()["policy"]) == ([0] * 6, "adaptive")
        assert "writes.stage to true" in array.log and "writes.max_lagging to 1" in array.log

        with stalls.suffering(array, DRIVES, stalls.Case(stalls.Fault("all", None, 0.004), stalls.TOLERAID)):
            assert stall_chances() == [0.004] * 6


def test_a_run_without_requests_is_refused(array):
    with array.serving("--emulate"), pytest.raises(OperatorError, match="too short"):
        stalls.compare(array, DRIVES, [stalls.BASELINE], stalls.Load(0.001, 1 << 20, 0.01, 0))


def test_a_tail_is_over_the_healthy_one():
    tail = stalls.tail_of(Histogram({0.25: 98, 2.0: 1, 9.0: 1}), Histogram({0.125: 50, 0.5: 50}))
    assert tail == stalls.Tail(requests=100, p50_seconds=0.25, p99_seconds=2.0, p99_over_healthy=4.0)
