"""Tails under slow drives, as ratios to a healthy array that waits for them."""

import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from itertools import count
from statistics import median

from benchmarks.load import KIB, STRIPE_BYTES, drive, p99, six_plus_two
from benchmarks.report import print_machine
from toleraid import coding
from toleraid.bench.fio import Job, Totals
from toleraid.bench.harness import LocalArray

HEALTHY = {"latency": "2ms", "width": 4}
SHAPES = [(4 * KIB, 4), (STRIPE_BYTES, 1)]
SATURATING = [(4 * KIB, 128), (STRIPE_BYTES, 32)]
ROUNDS = 3

Fault = Callable[[LocalArray], AbstractContextManager[None]]


@contextmanager
def lasting(members: list[int] | None, keys: dict[str, object], array: LocalArray) -> Iterator[None]:
    for member in [None] if members is None else [array.members[slot] for slot in members]:
        array.emulate(member, **HEALTHY, **keys)
    try:
        yield
    finally:
        array.emulate(None, **HEALTHY)


@contextmanager
def moving(array: LocalArray) -> Iterator[None]:
    ended = threading.Event()

    def move() -> None:
        for turn in count():
            with lasting([turn * 3 % 8], {"slowdown": 20}, array):
                if ended.wait(0.5):
                    return

    mover = threading.Thread(target=move)
    mover.start()
    try:
        yield
    finally:
        ended.set()
        mover.join()


FAULTS: dict[str, Fault] = {
    "healthy": partial(lasting, [], {}),
    "one drive 20x slower": partial(lasting, [3], {"slowdown": 20}),
    "two drives 20x slower": partial(lasting, [3, 6], {"slowdown": 20}),
    "one drive hung": partial(lasting, [3], {"hung": True}),
    "2% of reads stall 100 ms": partial(lasting, None, {"stall_chance": 0.02, "stall": "100ms"}),
    "another drive slow every 0.5 s": moving,
}


def measure(array: LocalArray, policy: str, fault: Fault, size: int, depth: int) -> tuple[Totals, float]:
    """The result, and the extra bytes read as a share of those asked for."""
    with array.serving("--emulate", "--policy", policy):
        array.emulate(None, **HEALTHY)
        drive(Job("randread", size, depth, seconds=0.3), array.uri)
        before = array.status()["counters"]["extra_read_bytes"]
        with fault(array):
            result = drive(Job("randread", size, depth, seconds=2), array.uri)
        return result, (array.status()["counters"]["extra_read_bytes"] - before) / result.total_bytes


def small_writes(array: LocalArray, max_lagging: int, fault: Fault) -> Totals:
    array.configure("writes", max_lagging=max_lagging, stage=False)
    with array.serving("--emulate"):
        array.emulate(None, **HEALTHY)
        drive(Job("randwrite", 4 * KIB, depth=4, seconds=1), array.uri)
        with fault(array):
            result = drive(Job("randwrite", 4 * KIB, depth=4, seconds=4, options=["--fsync=32"]), array.uri)
        array.run("wait")
        return result


def compare_writes(array: LocalArray) -> None:
    print("4k write p99 at depth 4, no stage, over healthy: max_lagging 0, max_lagging 1 (its slowest write)")
    healthy = median(p99(small_writes(array, 0, FAULTS["healthy"])) for _ in range(ROUNDS))
    for name in "one drive 20x slower", "one drive hung":
        plain = "waits" if "hung" in name else f"{p99(small_writes(array, 0, FAULTS[name])) / healthy:.1f}"
        lagged = [small_writes(array, 1, FAULTS[name]) for _ in range(ROUNDS)]
        ratio, worst = median(p99(r) for r in lagged) / healthy, max(r.worst_seconds for r in lagged)
        print(f"  {name:31} {plain:>6} {ratio:5.2f} ({worst * 1000:.0f} ms)", flush=True)


def main() -> None:
    coding.self_test()
    print_machine()
    with six_plus_two("64m") as array:
        compare_writes(array)
        print("Read p99 over healthy `none`: none, adaptive (its extra bytes read)")
        for size, depth in SHAPES:
            healthy = median(p99(measure(array, "none", FAULTS["healthy"], size, depth)[0]) for _ in range(3))
            for name, fault in FAULTS.items():
                hedged = [measure(array, "adaptive", fault, size, depth) for _ in range(ROUNDS)]
                ratio, extra = (
                    median(p99(r) for r, _ in hedged) / healthy,
                    median(e for _, e in hedged),
                )
                plain = "waits"
                if "hung" not in name:
                    plain = f"{p99(measure(array, 'none', fault, size, depth)[0]) / healthy:.1f}"
                print(
                    f"  {size // KIB:3}k depth {depth}  {name:31} {plain:>6} {ratio:5.2f} ({extra:+.1%})",
                    flush=True,
                )

        print("Throughput with every drive saturated: adaptive over none")
        for size, depth in SATURATING:
            pairs = [
                [
                    measure(array, policy, FAULTS["healthy"], size, depth)[0].iops
                    for policy in ("adaptive", "none")
                ]
                for _ in range(ROUNDS)
            ]
            print(
                f"  {size // KIB:3}k depth {depth:<3} {median(ours / plain for ours, plain in pairs):.2f}",
                flush=True,
            )


if __name__ == "__main__":
    main()
