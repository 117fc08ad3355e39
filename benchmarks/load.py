"""fio as the benchmarks' client, and the array they share."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path

from toleraid.bench.fio import Job, Totals, run_fio
from toleraid.bench.harness import LocalArray
from toleraid.bench.stalls import Drives

KIB = 1 << 10
MIB = 1 << 20
STRIPE_BYTES = 6 * 64 * KIB
STALLING_DRIVES = Drives(latency_seconds=0.004, width=4)


def drive(job: Job, target: str | list[Path]) -> Totals:
    """For a job that only reads or only writes."""
    with nullcontext() if isinstance(target, str) else _huge_pages():
        result = run_fio(job, target)
    return result.write if job.writes else result.read


@contextmanager
def _huge_pages() -> Iterator[None]:
    """Gives fio's buffers huge pages, as the engine's have. Without them large direct I/O is far slower."""
    before = os.environ.get("GLIBC_TUNABLES", "")
    os.environ["GLIBC_TUNABLES"] = "glibc.malloc.hugetlb=1"
    try:
        yield
    finally:
        os.environ["GLIBC_TUNABLES"] = before


def p99(totals: Totals) -> float:
    return totals.percentile_seconds(99)


@contextmanager
def scratch_folder() -> Iterator[Path]:
    """Under $TMPDIR or else /var/tmp, which is less often a RAM disk than /tmp."""
    with tempfile.TemporaryDirectory(dir=os.environ.get("TMPDIR", "/var/tmp"), prefix="toleraid-") as folder:
        yield Path(folder)


@contextmanager
def six_plus_two(member_size: str, *flags: str, filled: bool = True) -> Iterator[LocalArray]:
    """On files that start sparse."""
    with scratch_folder() as folder:
        array = LocalArray(folder, members=8).create(*flags, size=member_size)
        if filled:
            with array.serving():
                drive(Job("write", STRIPE_BYTES, depth=8), array.uri)
        yield array
