"""Memory under mixed load, also with a hung member, beside qemu-nbd."""

import argparse
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from statistics import median

from benchmarks import options
from benchmarks.load import KIB, MIB
from benchmarks.report import print_machine, print_table
from benchmarks.targets import Target, allocated_array, array_target, qemu_nbd
from benchmarks.usage import peak_bytes, resident_bytes
from toleraid import coding
from toleraid.bench.fio import Job, run_fio
from toleraid.bench.harness import LocalArray

SIZES = "--bssplit=512/5:4k/50:16k/15:64k/15:384k/10:1m/4:4m/1"
LOAD = [
    Job("randrw", 4 * KIB, depth=16, jobs=3, read_percent=70, options=[SIZES, "--fsync=256"]),
    Job("read", MIB, depth=4),
    Job("write", 128 * KIB, depth=8, options=["--fsync=64"]),
    Job("randtrim", 512 * KIB, options=["--rate_iops=5"]),
]
# Each array's name, and how long it bears with its hung member: None for as long as the default.
HUNG = {"One member hung until it fails": None, "One member hung throughout": "1000h"}
HUNG_SLOT = 3
PARTS = 5
SAMPLES_PER_PART = 60


@dataclass
class Subject:
    name: str
    target: Target
    array: LocalArray | None = None
    hangs: bool = False
    samples: list[int] = field(default_factory=list)

    def hang(self, hung: bool) -> None:
        if self.array and self.hangs:
            self.array.emulate(self.array.members[HUNG_SLOT], hung=hung)

    def requests(self) -> int:
        counters = self.array.status()["counters"] if self.array else {}
        return int(counters.get("reads", 0) + counters.get("writes", 0))

    def member_state(self) -> str:
        members = self.array.status()["members"] if self.array and self.hangs else []
        return next((member["state"] for member in members if member["slot"] == HUNG_SLOT), "")


@contextmanager
def served(name: str, consistency: str, span_mib: int) -> Iterator[Subject]:
    with allocated_array(span_mib, consistency) as array:
        if timeout := HUNG.get(name):
            array.configure("recovery", member_timeout=timeout)
        with array.serving(*["--emulate"] * (name in HUNG)):
            yield Subject(name, array_target(array, span_mib), array, hangs=name in HUNG)


def sample(subjects: Sequence[Subject], seconds: float) -> None:
    began = time.monotonic()
    for number in range(1, SAMPLES_PER_PART + 1):
        time.sleep(max(0, began + seconds * number / SAMPLES_PER_PART - time.monotonic()))
        for subject in subjects:
            subject.samples.append(resident_bytes(subject.target.pids))


def row(subject: Subject, idle_bytes: int, requests_before: int, part_seconds: float) -> list[str]:
    first, last = median(subject.samples[:SAMPLES_PER_PART]), median(subject.samples[-SAMPLES_PER_PART:])
    peak = max(peak_bytes(subject.target.pids), *subject.samples)
    # Memory would also be flat if the array had stopped answering.
    rate = f"{(subject.requests() - requests_before) / part_seconds:.0f}" if subject.array else ""
    sizes = [f"{size / MIB:.1f}" for size in (idle_bytes, peak, first, last)]
    return [subject.name, *sizes, f"{(last - first) / MIB:+.1f}", rate, subject.member_state()]


def measure(subjects: Sequence[Subject], seconds: float) -> list[list[str]]:
    idle = [resident_bytes(subject.target.pids) for subject in subjects]
    with ThreadPoolExecutor(len(subjects) * len(LOAD)) as pool:
        loads = [
            pool.submit(run_fio, replace(job, seconds=seconds, span_bytes=target.span_bytes), target.address)
            for target in (subject.target for subject in subjects)
            for job in LOAD
        ]
        try:
            # The hang must catch operations in flight: they are what holds buffers.
            time.sleep(lead_seconds := min(1, seconds / 4))
            for subject in subjects:
                subject.hang(True)
            part_seconds = (seconds - lead_seconds) / PARTS
            for _ in range(PARTS):
                before = [subject.requests() for subject in subjects]
                sample(subjects, part_seconds)
                for load in loads:
                    if load.done():
                        load.result()
            rows = [row(*each, part_seconds) for each in zip(subjects, idle, before, strict=True)]
        finally:
            for subject in subjects:
                subject.hang(False)
        for load in loads:
            load.result()
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=options.seconds, default=600.0, help="of load")
    parser.add_argument("--consistency", choices=["journal", "bitmap"], default="journal")
    options.add_span(parser)
    arguments = parser.parse_args()
    coding.self_test()
    print_machine()

    with ExitStack() as stack:
        subjects = [
            stack.enter_context(served(name, arguments.consistency, arguments.mib))
            for name in ("Healthy", *HUNG)
        ]
        subjects.append(Subject("qemu-nbd", stack.enter_context(qemu_nbd(arguments.mib))))
        rows = measure(subjects, arguments.seconds)
    print_table(
        f"Resident MiB of each server's processes. 6+2 in {arguments.consistency} mode, all at once, "
        f"each under {arguments.seconds:g} s of reads, writes, flushes and trims on "
        f"{sum(job.jobs for job in LOAD)} connections. A fifth's figure is the median of its samples:",
        [
            "",
            "Idle",
            "Peak",
            "First fifth",
            "Last fifth",
            "Growth",
            "Final requests/s",
            "Hung member",
        ],
        rows,
    )


if __name__ == "__main__":
    main()
