"""A mixed load in an open loop while drives stall, with toleraid and with an array that waits for them."""

import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import count
from pathlib import Path
from typing import NamedTuple

from toleraid.daemon.common.errors import OperatorError
from toleraid.daemon.common.text import format_duration
from toleraid.engine import Settings
from toleraid.ondisk import Consistency
from toleraid.policy import Policy, ReadSettings

from .arrivals import Share, run_arrivals
from .fio import Job, Result
from .harness import LocalArray
from .histogram import Histogram
from .replay.records import READ, WRITE
from .rounds import interleave

MEMBER_BYTES = 256 << 20
"""Of a sparse member. Smaller ones have short logs, which would fill during a stall."""

STALL_FACTOR = 40
"""A stall, over a drive's usual time."""

MIX = "60% reads and 30% writes of 4 KiB, 6% writes of 32 KiB and 4% of a stripe"

_KIB = 1 << 10
_MOST_IN_FLIGHT = 1024

TOLERAID, WAITING = "toleraid", "waiting"
_SETTINGS = {
    TOLERAID: Settings(),
    WAITING: Settings(ReadSettings(Policy.NONE), stage=False, max_lagging=0),
}


class Fault(NamedTuple):
    name: str
    drives: int | None
    """How many have it. None is all."""
    stall_chance: float = 0.0
    slowdown: float = 1.0


HEALTHY = Fault("healthy", 0)
ONE_STALLS = Fault("one stalls", 1, stall_chance=0.05)


class Case(NamedTuple):
    fault: Fault
    mode: str
    """TOLERAID or WAITING."""


BASELINE = Case(HEALTHY, TOLERAID)


def beside_waiting(fault: Fault) -> list[Case]:
    return [BASELINE, Case(fault, WAITING), Case(fault, TOLERAID)]


class Drives(NamedTuple):
    """As they are when healthy."""

    latency_seconds: float
    width: int | None = None

    def keys(self, fault: Fault = HEALTHY) -> dict[str, float]:
        """Of [emulation]."""
        keys = {"latency": self.latency_seconds, "slowdown": fault.slowdown}
        if fault.stall_chance:
            keys |= {"stall_chance": fault.stall_chance, "stall": STALL_FACTOR * self.latency_seconds}
        return keys | ({"width": self.width} if self.width else {})

    def describe(self, fault: Fault) -> str:
        """For a fault that stalls."""
        stall = format_duration(STALL_FACTOR * self.latency_seconds)
        return f"{100 * fault.stall_chance:g}% of its operations by {stall}"


@dataclass(frozen=True)
class Load:
    per_second: float
    span_bytes: int
    seconds: float
    warm_up_seconds: float
    rounds: int = 1
    seed: int = 1


@dataclass(frozen=True)
class Tail:
    """Of all rounds together. The names of the fields, here and in Row, are the keys of the JSON."""

    requests: int
    p50_seconds: float
    p99_seconds: float
    p99_over_healthy: float


@dataclass(frozen=True)
class Row:
    drives: str
    mode: str
    read: Tail
    write: Tail


HEADINGS = "Drives", "Mode", "Read p99 ms", "Write p99 ms", "Read / healthy", "Write / healthy"


def cells(row: Row) -> list[str]:
    """Under HEADINGS."""
    return [
        *(row.drives, row.mode),
        *(f"{1000 * tail.p99_seconds:.1f}" for tail in (row.read, row.write)),
        *(f"{tail.p99_over_healthy:.1f}" for tail in (row.read, row.write)),
    ]


@contextmanager
def emulated_array(
    parent: Path | None,
    name: str,
    members: int,
    parity: int,
    chunk_bytes: int = 64 * _KIB,
    consistency: str = Consistency.JOURNAL,
    member_bytes: int = MEMBER_BYTES,
) -> Iterator[LocalArray]:
    """Served from a temporary folder. Its drives add no time until they are told to."""
    with tempfile.TemporaryDirectory(prefix=f"toleraid-{name}-", dir=parent) as folder:
        shape = "--parity", parity, "--chunk", chunk_bytes, "--consistency", consistency
        array = LocalArray(Path(folder), members, name).create(*shape, size=str(member_bytes))
        with array.serving("--emulate"):
            yield array


@contextmanager
def suffering(array: LocalArray, drives: Drives, case: Case) -> Iterator[None]:
    """Afterwards the drives are healthy, the settings the defaults, and no work is left for the next case."""
    _follow(array, case.mode)
    array.emulate(None, **drives.keys())
    for member in array.members[: case.fault.drives]:
        array.emulate(member, **drives.keys(case.fault))
    yield
    array.emulate(None, **drives.keys())
    array.request("wait")
    _follow(array, TOLERAID)


def compare(array: LocalArray, drives: Drives, cases: Sequence[Case], load: Load) -> list[Row]:
    """The cases must include BASELINE. Within a round all get the same requests. The span is overwritten."""
    status = array.status()
    mix = [Share(60, READ, 4 * _KIB), Share(30, WRITE, 4 * _KIB), Share(6, WRITE, 32 * _KIB)]
    mix.append(Share(4, WRITE, status["data"] * status["chunk_bytes"]))

    def run(case: Case, seeds: Iterator[int]) -> Result:
        job = Job(
            "randrw",
            4 * _KIB,
            _MOST_IN_FLIGHT,
            seconds=load.seconds,
            warm_up_seconds=load.warm_up_seconds,
            span_bytes=load.span_bytes,
            seed=next(seeds),
        )
        with suffering(array, drives, case):
            return run_arrivals(job, load.per_second, array.socket, mix)

    results = interleave({case: partial(run, case, count(load.seed)) for case in cases}, load.rounds)
    reads = {case: Histogram.merged(each.read.latencies for each in results[case]) for case in cases}
    writes = {case: Histogram.merged(each.write.latencies for each in results[case]) for case in cases}
    if not (reads[BASELINE].count and writes[BASELINE].count):
        raise OperatorError("The runs were too short to hold both a read and a write. Make them longer.")
    return [
        Row(case.fault.name, case.mode, *(tail_of(each[case], each[BASELINE]) for each in (reads, writes)))
        for case in cases
    ]


def tail_of(latencies: Histogram, healthy: Histogram) -> Tail:
    p99 = latencies.percentile(99)
    return Tail(latencies.count, latencies.percentile(50), p99, p99 / healthy.percentile(99))


def _follow(array: LocalArray, mode: str) -> None:
    settings = _SETTINGS[mode]
    array.configure("reads", policy=settings.reads.policy.value)
    array.configure("writes", stage=settings.stage, max_lagging=settings.max_lagging)
    array.request("reload")
