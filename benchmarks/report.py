"""What every benchmark prints: the machine, and Markdown tables."""

import os
import platform
from collections.abc import Iterable, Sequence
from pathlib import Path
from statistics import median

from toleraid import coding


def print_machine() -> None:
    """The parity kernel is the one in use, so call `coding.self_test` first to name the daemon's."""
    pairs = (line.partition(":") for line in Path("/proc/cpuinfo").read_text().splitlines())
    model = next((value.strip() for key, _, value in pairs if key.strip() == "model name"), "CPU")
    cores = len(os.sched_getaffinity(0))
    print(
        f"{cores} cores of {model} ({platform.machine()}), Linux {platform.release()}, "
        f"Python {platform.python_version()}, parity kernel {coding.kernel_name()}.",
        flush=True,
    )


def print_table(caption: str, heads: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Each row appears as soon as `rows` yields it."""
    print(f"\n{caption}\n\n| {' | '.join(heads)} |\n{'|---' * len(heads)}|", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)


def spread(values: Iterable[float], digits: int = 2) -> str:
    """The median, and the range."""
    ordered = sorted(values)
    return f"{median(ordered):.{digits}f} ({ordered[0]:.{digits}f} to {ordered[-1]:.{digits}f})"
