"""The fio jobs that speed is measured with, and one timed run of one."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from benchmarks.load import KIB, MIB, STRIPE_BYTES, drive
from benchmarks.report import spread
from benchmarks.targets import Target
from benchmarks.usage import cpu_seconds
from toleraid.bench.fio import Job
from toleraid.bench.rounds import ratios

JOBS = {
    "randread": Job("randread", 4 * KIB, depth=32),
    "read": Job("read", MIB, depth=8),
    "randread-q1": Job("randread", 4 * KIB, depth=1),
    "write-stripes": Job("write", 4 * STRIPE_BYTES, depth=8),
    "randwrite": Job("randwrite", 4 * KIB, depth=32),
    "write-128k": Job("write", 128 * KIB, depth=32),
    "write-1m": Job("write", MIB, depth=8),
}


class Run(NamedTuple):
    iops: float
    cpu_microseconds: float
    """The server's, for each request."""


def is_random(job: Job) -> bool:
    return job.pattern.startswith("rand")


def title(job: Job) -> str:
    size = f"{job.block_bytes // KIB} KiB" if job.block_bytes % MIB else f"{job.block_bytes // MIB} MiB"
    return f"{size} {job.pattern.replace('rand', 'random ')}, depth {job.depth}"


def run(job: Job, target: Target, seconds: float, connections: int = 1) -> Run:
    """The connections share the job's depth, so that only their number differs."""
    shared = replace(job, depth=job.depth // connections, jobs=connections)
    before = cpu_seconds(target.pids)
    totals = drive(replace(shared, seconds=seconds, span_bytes=target.span_bytes), target.address)
    return Run(totals.iops, (cpu_seconds(target.pids) - before) / totals.requests * 1e6)


def speed_over(runs: Sequence[Run], peer: Sequence[Run]) -> str:
    return spread(ratios((one.iops for one in runs), (one.iops for one in peer)))
