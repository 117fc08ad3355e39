"""Read and write p99 of a mixed load while drives stall, beside waiting."""

import argparse
from collections.abc import Iterator, Sequence

from benchmarks.load import MIB, STALLING_DRIVES, scratch_folder
from benchmarks.options import positive, seconds
from benchmarks.report import print_machine, print_table
from toleraid import coding
from toleraid.bench.stalls import (
    BASELINE,
    HEALTHY,
    MIX,
    ONE_STALLS,
    TOLERAID,
    WAITING,
    Case,
    Fault,
    Load,
    Row,
    compare,
    emulated_array,
)
from toleraid.cli.interruption import interrupt_on_first_signal

MEMBERS = 8
SPAN_BYTES = 128 * MIB
LEVELS = {"raid6": 2, "raid5": 1}
FAULTS = {
    "one": ONE_STALLS._replace(name="One drive stalls on 5% of operations"),
    "all": Fault("Every drive stalls on 0.4%", None, stall_chance=0.004),
    "two": Fault("Two drives stall on 3%", 2, stall_chance=0.03),
    "slow": Fault("One drive 4 times slower", 1, slowdown=4),
    "none": HEALTHY._replace(name="No fault"),
}


def measure(parity: int, faults: Sequence[Fault], load: Load) -> dict[Case, Row]:
    keys = [BASELINE, *(Case(fault, mode) for fault in faults for mode in (WAITING, TOLERAID))]
    with scratch_folder() as folder, emulated_array(folder, "stalls", MEMBERS, parity) as array:
        array.fill(SPAN_BYTES)
        return dict(zip(keys, compare(array, STALLING_DRIVES, keys, load), strict=True))


def ratios(rows: dict[Case, Row], faults: Sequence[Fault]) -> Iterator[list[str]]:
    for fault in faults:
        waiting, ours = rows[Case(fault, WAITING)], rows[Case(fault, TOLERAID)]
        tails = waiting.read, ours.read, waiting.write, ours.write
        yield [fault.name, *(f"{tail.p99_over_healthy:.1f}" for tail in tails)]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.stalls", description=__doc__)
    parser.add_argument("--levels", nargs="+", choices=LEVELS, default=list(LEVELS))
    parser.add_argument("--faults", nargs="+", choices=FAULTS, default=list(FAULTS))
    parser.add_argument("--rate", type=positive, default=150, help="requests a second")
    parser.add_argument("--seconds", type=seconds, default=6.0, help="of each run")
    parser.add_argument("--rounds", type=positive, default=3, help="runs of each case")
    options = parser.parse_args()

    coding.self_test()
    print_machine()
    interrupt_on_first_signal()
    faults = [FAULTS[name] for name in dict.fromkeys(options.faults)]
    load = Load(options.rate, SPAN_BYTES, options.seconds, min(0.5, options.seconds), options.rounds)
    print(f"{options.rate} requests a second: {MIX}.", flush=True)
    for parity in map(LEVELS.__getitem__, options.levels):
        rows = measure(parity, faults, load)
        read, write = rows[BASELINE].read, rows[BASELINE].write
        print_table(
            f"RAID-{4 + parity}, {MEMBERS - parity}+{parity}: p99 over healthy, which is "
            f"{1000 * read.p99_seconds:.1f} ms for {read.requests} reads and "
            f"{1000 * write.p99_seconds:.1f} ms for {write.requests} writes",
            ["Fault", "Reads: waiting", "Reads: toleraid", "Writes: waiting", "Writes: toleraid"],
            ratios(rows, faults),
        )


if __name__ == "__main__":
    main()
