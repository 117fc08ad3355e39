"""Read p99 against load, with and without a slow drive, in an open loop."""

import argparse
from pathlib import Path
from statistics import median

from benchmarks.load import KIB, p99, six_plus_two
from benchmarks.options import positive, seconds
from benchmarks.report import print_machine, print_table
from toleraid import coding
from toleraid.bench.arrivals import run_arrivals
from toleraid.bench.experiments.results import Panel
from toleraid.bench.fio import Job
from toleraid.bench.harness import LocalArray

DISK = {"latency": "8ms", "width": 1}
FULL_RATE = 8 * 125
POLICIES = "none", "reactive", "adaptive"


def measure(array: LocalArray, policy: str, slowdown: int, load: int, run_seconds: float) -> float:
    array.set_reads(policy=policy)
    run_arrivals(Job("randread", 4 * KIB, 1024, seconds=0.5), FULL_RATE / 2, array.socket)
    array.emulate(array.members[3], **DISK, slowdown=slowdown)
    job = Job("randread", 4 * KIB, 1024, seconds=run_seconds, warm_up_seconds=0.5)
    try:
        return p99(run_arrivals(job, FULL_RATE * load / 100, array.socket).read)
    finally:
        array.emulate(array.members[3], **DISK)


def sweep(array: LocalArray, slowdown: int, options: argparse.Namespace) -> dict[str, list[float]]:
    """For each policy and load, p99 over that of a healthy array without hedging in the same round."""
    ratios: dict[str, list[float]] = {policy: [] for policy in POLICIES}
    for load in options.loads:
        rounds = []
        for _ in range(options.rounds):
            healthy = measure(array, "none", 1, load, options.seconds)
            rounds.append(
                [measure(array, each, slowdown, load, options.seconds) / healthy for each in POLICIES]
            )
        for policy, each in zip(POLICIES, zip(*rounds, strict=True), strict=True):
            ratios[policy].append(median(each))
    return ratios


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.busy", description=__doc__)
    parser.add_argument("--loads", type=positive, nargs="+", default=[10, 30, 40, 50], help="in percent")
    parser.add_argument("--slowdowns", type=positive, nargs="+", default=[2, 4], help="of one drive")
    parser.add_argument("--seconds", type=seconds, default=4.0, help="of each run")
    parser.add_argument("--rounds", type=positive, default=1, help="runs of each policy")
    parser.add_argument("--plot", type=Path, metavar="PNG", help="needs matplotlib")
    options = parser.parse_args()

    coding.self_test()
    print_machine()
    panels = []
    with six_plus_two("64m") as array, array.serving("--emulate"):
        array.emulate(None, **DISK)
        for slowdown in options.slowdowns:
            ratios, title = sweep(array, slowdown, options), f"One drive {slowdown} times slow"
            print_table(
                f"{title}: p99 of 4 KiB reads over healthy `none`",
                ["Load", *(f"{load}%" for load in options.loads)],
                [[policy, *(f"{ratio:.1f}" for ratio in each)] for policy, each in ratios.items()],
            )
            lines = {policy: list(zip(options.loads, each, strict=True)) for policy, each in ratios.items()}
            panels.append(Panel(title, "Load, %", "p99 over healthy", lines, log_y=True))
    if options.plot:
        from toleraid.bench.experiments.plot import save_plot

        save_plot("Read p99 against load", panels, options.plot)


if __name__ == "__main__":
    main()
