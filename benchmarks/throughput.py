"""Throughput and processor time per request, beside qemu-nbd and bare files."""

import argparse
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import partial
from statistics import median

from benchmarks import options
from benchmarks.jobs import JOBS, Run, is_random, run, speed_over, title
from benchmarks.load import MIB
from benchmarks.report import print_machine, print_table, spread
from benchmarks.targets import Target, allocated_array, array_target, bare_files, blank_target, qemu_nbd
from toleraid import coding
from toleraid.bench.fio import Job
from toleraid.bench.harness import LocalArray
from toleraid.bench.rounds import interleave

# Each column's head, and whose speed it divides by whose. "bitmap" is the healthy array under `adaptive`.
COLUMNS = {
    "qemu-nbd": ("Over qemu-nbd", "bitmap", "qemu-nbd"),
    "raw": ("Over raw fio", "bitmap", "raw"),
    "journal": ("Journal, over qemu-nbd", "journal", "qemu-nbd"),
    "blank": ("Journal into blank space, over qemu-nbd", "blank", "qemu-nbd"),
    "degraded": ("Two members gone, over healthy", "degraded", "bitmap"),
    "none": ("`adaptive` over `none`", "bitmap", "none"),
}
LOST_SLOTS = 2, 5

Contender = Callable[[Job], Run]
Runs = dict[str, list[Run]]


def set_up(stack: ExitStack, peers: Sequence[str], span_mib: int, seconds: float) -> dict[str, Contender]:
    def serve(consistency: str) -> tuple[LocalArray, Target]:
        array = stack.enter_context(allocated_array(span_mib, consistency))
        stack.enter_context(array.serving())
        return array, array_target(array, span_mib)

    healthy, target = serve("bitmap")

    def under(policy: str, job: Job) -> Run:
        if healthy.status()["policy"] != policy:
            healthy.set_reads(policy=policy)
        return run(job, target, seconds)

    def fill(array: LocalArray, job: Job) -> Run:
        with blank_target(array, span_mib) as blank:
            return run(job, blank, seconds=0)

    def contender(peer: str) -> Contender:
        if peer == "blank":
            return partial(fill, stack.enter_context(allocated_array(span_mib, "journal")))
        if peer == "none":
            return partial(under, "none")
        if peer == "qemu-nbd":
            other = stack.enter_context(qemu_nbd(span_mib))
        elif peer == "raw":
            other = stack.enter_context(bare_files(span_mib, len(healthy.members)))
        elif peer == "journal":
            _, other = serve("journal")
        else:
            degraded, other = serve("bitmap")
            for slot in LOST_SLOTS:
                degraded.request("fail", device=str(degraded.members[slot]))
        return partial(run, target=other, seconds=seconds)

    return {"bitmap": partial(under, "adaptive"), **{peer: contender(peer) for peer in peers}}


def speed_row(job: Job, runs: Runs, peers: Sequence[str]) -> list[str]:
    iops = median(one.iops for one in runs["bitmap"])
    row = [
        title(job),
        f"{iops / 1000:.1f}k IOPS" if is_random(job) else f"{iops * job.block_bytes / MIB:.0f} MiB/s",
    ]
    for peer in peers:
        _, above, below = COLUMNS[peer]
        row.append(speed_over(runs[above], runs[below]) if above in runs and below in runs else "")
    return row


def cpu_row(job: Job, runs: Runs, servers: Sequence[str]) -> list[str]:
    costs = ([one.cpu_microseconds for one in runs.get(name, [])] for name in servers)
    return [title(job), *(spread(cost, 1 if is_random(job) else 0) if cost else "" for cost in costs)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    options.add_runs(parser, list(JOBS), rounds=5)
    parser.add_argument("--peers", nargs="*", choices=COLUMNS, default=list(COLUMNS), help="default: all")
    arguments = parser.parse_args()
    peers = [peer for peer in COLUMNS if peer in arguments.peers]
    coding.self_test()
    print_machine()

    measured: dict[Job, Runs] = {}
    with ExitStack() as stack:
        contenders = set_up(stack, peers, arguments.mib, arguments.seconds)

        def measure(job: Job) -> list[str]:
            idle = ["journal", "blank"] if not job.writes else ["blank"] if is_random(job) else []
            names = [name for name in contenders if name not in idle]
            runs = interleave({name: partial(contenders[name], job) for name in names}, arguments.rounds)
            measured[job] = runs
            return speed_row(job, runs, peers)

        print_table(
            f"6+2 with 64 KiB chunks, over {arguments.mib} MiB, in bitmap mode unless said. "
            f"Median and range of {arguments.rounds} rounds of {arguments.seconds:g} s:",
            ["Job", "Speed", *(COLUMNS[peer][0] for peer in peers)],
            (measure(JOBS[name]) for name in arguments.jobs),
        )

    servers = [name for name in ("bitmap", "journal", "blank", "degraded", "qemu-nbd") if name in contenders]
    print_table(
        "Microseconds of processor time per request, in all of the server's processes:",
        ["Job", *servers],
        (cpu_row(job, runs, servers) for job, runs in measured.items()),
    )


if __name__ == "__main__":
    main()
