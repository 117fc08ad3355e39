"""fio as the benchmarks' client, and the array they share."""

import json
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from toleraid.bench.harness import LocalArray


class Result(NamedTuple):
    iops: float
    total_bytes: int
    bytes_per_second: float
    p99_seconds: float
    worst_seconds: float


def fio(mode: str, size: str, depth: int, *options: str) -> Result:
    """Raises CalledProcessError, which has what fio complained of."""
    if not shutil.which("fio"):
        sys.exit("This benchmark needs fio: apt-get install fio")
    job = [f"--rw={mode}", f"--bs={size}", f"--iodepth={depth}", "--randrepeat=0", "--lat_percentiles=1"]
    argv = ["fio", "--name=job", *job, *options, "--output-format=json"]
    printed = subprocess.check_output(argv, stderr=subprocess.PIPE, text=True)
    totals = json.loads(printed[printed.index("{") :])["jobs"][0]["write" if "write" in mode else "read"]
    latency = totals["lat_ns"]
    p99 = latency["percentile"]["99.000000"]
    return Result(totals["iops"], totals["io_bytes"], totals["bw_bytes"], p99 / 1e9, latency["max"] / 1e9)


def drive(array: LocalArray, mode: str, size: str, depth: int, seconds: float, *options: str) -> Result:
    timing = [f"--runtime={int(seconds * 1000)}ms", "--time_based"] if seconds else []
    return fio(mode, size, depth, "--ioengine=nbd", f"--uri={array.uri}", *timing, *options)


@contextmanager
def six_plus_two(member_size: str, *flags: str, filled: bool = True) -> Iterator[LocalArray]:
    """On files under /var/tmp, which is less often a RAM disk than /tmp."""
    with tempfile.TemporaryDirectory(dir="/var/tmp", prefix="toleraid-") as folder:
        array = LocalArray(Path(folder), members=8).create(*flags, size=member_size)
        if filled:
            with array.serving():
                drive(array, "write", "384k", 8, 0)
        yield array
