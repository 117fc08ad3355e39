"""Tails under slow drives, as ratios to a healthy array that waits for them. See docs/performance.md."""

import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from itertools import count
from statistics import median

from benchmarks.load import Result, drive, six_plus_two
from toleraid.bench.harness import LocalArray

HEALTHY = {"latency": "2ms", "width": 4}
SHAPES = [("4k", 4), ("384k", 1)]
SATURATING = [("4k", 128), ("384k", 32)]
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


def measure(array: LocalArray, policy: str, fault: Fault, size: str, depth: int) -> tuple[Result, float]:
    """The result, and the extra bytes read as a share of those asked for."""
    with array.serving("--emulate", "--policy", policy):
        array.emulate(None, **HEALTHY)
        drive(array, "randread", size, depth, 0.3)
        before = array.status()["counters"]["extra_read_bytes"]
        with fault(array):
            result = drive(array, "randread", size, depth, 2)
        return result, (array.status()["counters"]["extra_read_bytes"] - before) / result.total_bytes


def write_p99(array: LocalArray, max_lagging: int, fault: Fault) -> Result:
    array.configure("writes", max_lagging=max_lagging)
    with array.serving("--emulate"):
        array.emulate(None, **HEALTHY)
        drive(array, "randwrite", "4k", 4, 1)
        with fault(array):
            result = drive(array, "randwrite", "4k", 4, 4, "--fsync=32")
        array.run("wait")
        return result


def compare_writes(array: LocalArray) -> None:
    print("4k write p99 at depth 4, over healthy: max_lagging 0, max_lagging 1 (its slowest write)")
    healthy = median(write_p99(array, 0, FAULTS["healthy"]).p99_seconds for _ in range(ROUNDS))
    for name in "one drive 20x slower", "one drive hung":
        plain = (
            "waits" if "hung" in name else f"{write_p99(array, 0, FAULTS[name]).p99_seconds / healthy:.1f}"
        )
        lagged = [write_p99(array, 1, FAULTS[name]) for _ in range(ROUNDS)]
        ratio, worst = median(r.p99_seconds for r in lagged) / healthy, max(r.worst_seconds for r in lagged)
        print(f"  {name:31} {plain:>6} {ratio:5.2f} ({worst * 1000:.0f} ms)", flush=True)


def main() -> None:
    with six_plus_two("64m") as array:
        compare_writes(array)
        print("Read p99 over healthy `none`: none, adaptive (its extra bytes read)")
        for size, depth in SHAPES:
            healthy = median(
                measure(array, "none", FAULTS["healthy"], size, depth)[0].p99_seconds for _ in range(3)
            )
            for name, fault in FAULTS.items():
                hedged = [measure(array, "adaptive", fault, size, depth) for _ in range(ROUNDS)]
                ratio, extra = (
                    median(r.p99_seconds for r, _ in hedged) / healthy,
                    median(e for _, e in hedged),
                )
                plain = "waits"
                if "hung" not in name:
                    plain = f"{measure(array, 'none', fault, size, depth)[0].p99_seconds / healthy:.1f}"
                print(
                    f"  {size:>4} depth {depth}  {name:31} {plain:>6} {ratio:5.2f} ({extra:+.1%})", flush=True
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
                f"  {size:>4} depth {depth:<3} {median(ours / plain for ours, plain in pairs):.2f}",
                flush=True,
            )


if __name__ == "__main__":
    main()
