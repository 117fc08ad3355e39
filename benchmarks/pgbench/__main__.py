"""Transaction p99 of pgbench on ext4 while one drive stalls, beside waiting."""

import argparse
import os
import sys
from collections.abc import Iterator
from functools import partial
from itertools import count

from benchmarks.load import STALLING_DRIVES, scratch_folder
from benchmarks.options import positive
from benchmarks.pgbench.cluster import CLIENTS, Cluster, find_programs
from benchmarks.pgbench.lifetime import cleaning_up, run_detached
from benchmarks.pgbench.volume import choose_route, mount_ext4
from benchmarks.report import print_machine, print_table
from toleraid import coding
from toleraid.bench.harness import LocalArray
from toleraid.bench.histogram import Histogram
from toleraid.bench.rounds import interleave
from toleraid.bench.stalls import (
    BASELINE,
    HEALTHY,
    ONE_STALLS,
    WAITING,
    Case,
    beside_waiting,
    emulated_array,
    suffering,
    tail_of,
)

CASES = [*beside_waiting(ONE_STALLS), Case(HEALTHY, WAITING)]
MOST_SCALE = 30


def transact(
    array: LocalArray, cluster: Cluster, case: Case, seeds: Iterator[int], options: argparse.Namespace
) -> Histogram:
    """Each run starts from a checkpoint, so that all log as many whole pages."""
    cluster.checkpoint()
    array.request("wait")
    with suffering(array, STALLING_DRIVES, case):
        return cluster.transact(options.rate, options.seconds, next(seeds))


def measure(options: argparse.Namespace) -> None:
    route, programs = choose_route(), find_programs()
    print_machine()
    with cleaning_up() as stack:
        folder = stack.enter_context(scratch_folder())
        # The name is that of the kernel's device too, so it must be no other array's.
        array = stack.enter_context(emulated_array(folder, f"pg{os.getpid()}", 8, 2))
        for each in folder, array.folder:
            each.chmod(0o711)  # The cluster's user must get through.
        cluster = Cluster(stack, programs, mount_ext4(stack, array, route) / "data", folder / "home")
        cluster.load(options.scale)
        cluster.checkpoint()
        print(
            f"PostgreSQL {cluster.version()} at scale {options.scale}, on ext4 over 6+2 through {route}. "
            f"{options.rate} transactions a second from {CLIENTS} clients.",
            flush=True,
        )
        array.emulate(None, **STALLING_DRIVES.keys())
        cluster.transact(options.rate, 1, seed=0)  # The array learns its drives' new pace.
        turns = {case: partial(transact, array, cluster, case, count(1), options) for case in CASES}
        pooled = {case: Histogram.merged(runs) for case, runs in interleave(turns, options.rounds).items()}
        array.emulate()
    tails = {case: tail_of(latencies, pooled[BASELINE]) for case, latencies in pooled.items()}
    print_table(
        f"Transaction latency. The drive that stalls delays {STALLING_DRIVES.describe(ONE_STALLS)}",
        ["Drives", "Mode", "Transactions", "p50 ms", "p99 ms", "p99 over healthy"],
        (
            [
                *(case.fault.name, case.mode, tail.requests),
                *(f"{1000 * seconds:.1f}" for seconds in (tail.p50_seconds, tail.p99_seconds)),
                f"{tail.p99_over_healthy:.1f}",
            ]
            for case, tail in tails.items()
        ),
    )


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.pgbench", description=__doc__)
    parser.add_argument("--rate", type=positive, default=50, help="transactions a second")
    parser.add_argument("--seconds", type=positive, default=13, help="of each run")
    parser.add_argument("--rounds", type=positive, default=3, help="runs of each case")
    parser.add_argument("--scale", type=positive, default=10, help=f"pgbench's, up to {MOST_SCALE}")
    options = parser.parse_args()
    if options.scale > MOST_SCALE:
        parser.error(f"the array has no room for a --scale above {MOST_SCALE}")

    os.environ["PATH"] += ":/usr/sbin:/sbin"
    coding.self_test()
    sys.exit(run_detached(partial(measure, options)))


if __name__ == "__main__":
    main()
