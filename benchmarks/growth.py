"""How speed changes from 4 to 32 members, and from 1 to 16 connections."""

import argparse
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from statistics import median

from benchmarks import options
from benchmarks.jobs import JOBS, Run, is_random, run, speed_over, title
from benchmarks.report import print_machine, print_table
from benchmarks.targets import MOST_CONNECTIONS, Target, allocated_array, array_target, qemu_nbd
from toleraid import coding
from toleraid.bench.fio import Job
from toleraid.bench.rounds import interleave


@contextmanager
def served(members: int, span_mib: int) -> Iterator[Target]:
    with allocated_array(span_mib, "bitmap", members) as array, array.serving():
        yield array_target(array, span_mib)


def cpu(runs: Sequence[Run]) -> str:
    return f"{median(one.cpu_microseconds for one in runs):.1f}"


def member_rows(job: Job, arrays: dict[int, Target], seconds: float, rounds: int) -> Iterator[list[object]]:
    runs = interleave({count: partial(run, job, array, seconds) for count, array in arrays.items()}, rounds)
    for count in arrays:
        yield [title(job), count, speed_over(runs[count], runs[min(arrays)]), cpu(runs[count])]


def connection_rows(
    job: Job, array: Target, peer: Target, counts: Sequence[int], seconds: float, rounds: int
) -> Iterator[list[object]]:
    contenders = {
        (count, name): partial(run, job, target, seconds, count)
        for count in counts
        for name, target in (("ours", array), ("theirs", peer))
    }
    runs = interleave(contenders, rounds)
    for count in counts:
        ours, fewest, theirs = runs[count, "ours"], runs[min(counts), "ours"], runs[count, "theirs"]
        yield [title(job), count, speed_over(ours, fewest), speed_over(ours, theirs), cpu(ours)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    options.add_runs(parser, ["randread", "read", "randwrite", "write-1m"], rounds=3)
    for name, allowed, counts in (
        ("--members", range(4, 33), [4, 8, 16, 32]),
        ("--connections", range(1, MOST_CONNECTIONS // 2 + 1), [1, 4, 16]),
    ):
        parser.add_argument(
            name, type=int, nargs="*", choices=allowed, default=counts, metavar="N", help=f"default: {counts}"
        )
    arguments = parser.parse_args()
    jobs, timing = [JOBS[name] for name in arguments.jobs], (arguments.seconds, arguments.rounds)
    method = f"Median and range of {arguments.rounds} rounds of {arguments.seconds:g} s:"
    coding.self_test()
    print_machine()

    if counts := sorted(set(arguments.members)):
        with ExitStack() as stack:
            arrays = {count: stack.enter_context(served(count, arguments.mib)) for count in counts}
            print_table(
                f"Two parities and 64 KiB chunks in bitmap mode, all members on one disk. {method}",
                ["Job", "Members", f"Speed over {counts[0]} members", "CPU µs per request"],
                (row for job in jobs for row in member_rows(job, arrays, *timing)),
            )

    counts = sorted(set(arguments.connections))
    # Sequential jobs would all be at the same offset, and a shallow one has no depth to share.
    if counts and (shared := [job for job in jobs if is_random(job) and job.depth >= counts[-1]]):
        with served(8, arguments.mib) as array, qemu_nbd(arguments.mib) as peer:
            print_table(
                f"6+2 in bitmap mode. The connections share the depth. {method}",
                ["Job", "Connections", f"Speed over {counts[0]}", "Over qemu-nbd", "CPU µs per request"],
                (row for job in shared for row in connection_rows(job, array, peer, counts, *timing)),
            )


if __name__ == "__main__":
    main()
