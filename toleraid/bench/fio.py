"""Running fio, and reading what it reports.

For instance:

    run_fio(Job("randread", 4096, depth=32, seconds=5), array.uri).read.iops
    run_fio(Job("write", 1 << 20, depth=8), array.members).write.bytes_per_second
"""

import json
import os
import shutil
import subprocess
import tempfile
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from toleraid.daemon.common.errors import OperatorError

from .histogram import Histogram

_INSTALL = "On Debian: apt-get install fio"
_CHATTER = "fio: connected to NBD server"
_DIRECTIONS = "read", "write"  # In the order of fio's numbers for them.


@dataclass(frozen=True)
class Job:
    pattern: str
    """fio's `rw`: read, write, randread, randwrite, rw or randrw."""
    block_bytes: int
    depth: int = 1
    """Requests in flight, for each of `jobs`."""
    seconds: float = 0.0
    """0 makes one pass."""
    warm_up_seconds: float = 0.0
    """Before `seconds`, and left out of the result."""
    jobs: int = 1
    """fio's `numjobs`. Each has its own connection, and the result is their sum."""
    read_percent: int = 50
    """Of the patterns that mix."""
    span_bytes: int | None = None
    """How much of the target to use, from its start. Files share it equally."""
    seed: int | None = None
    """Of the offsets. Without it, each run has others."""
    window_seconds: float = 0.0
    """Also counts the requests completed in each window this long."""
    options: Sequence[str] = ()
    """More of fio's own, such as "--fsync=1". They override the rest."""

    @property
    def writes(self) -> bool:
        return self.pattern not in ("read", "randread")


@dataclass(frozen=True)
class Totals:
    """Of the reads, or of the writes. Latency runs from submission to completion."""

    iops: float
    total_bytes: int
    bytes_per_second: float
    worst_seconds: float
    latencies: Histogram
    window_requests: Sequence[int]
    """Empty unless the job has `window_seconds`."""

    @property
    def requests(self) -> int:
        return self.latencies.count

    def percentile_seconds(self, percent: float) -> float:
        """Within 1%. Raises ValueError if there were no requests."""
        return self.latencies.percentile(percent)


@dataclass(frozen=True)
class Result:
    read: Totals
    write: Totals


def require_fio(engine: str = "nbd") -> str:
    """Returns its version. Raises OperatorError if it is missing, or lacks that engine."""
    if not shutil.which("fio"):
        raise OperatorError(f"This needs fio, which is not on the PATH. {_INSTALL}")
    if subprocess.run(["fio", f"--enghelp={engine}"], capture_output=True).returncode:
        raise OperatorError(f"{shutil.which('fio')} was built without the {engine} engine. {_INSTALL}")
    return subprocess.run(["fio", "--version"], capture_output=True, text=True).stdout.strip()


def run_fio(job: Job, target: str | Sequence[Path]) -> Result:
    """`target` is an NBD URI, or existing files or devices to use with io_uring and direct I/O.

    Raises OperatorError with what fio complained of.
    """
    with tempfile.TemporaryDirectory(prefix="toleraid-fio-") as name:
        scratch = Path(name)
        argv = ["fio", "--output-format=json+", "--output=report", *([] if job.writes else ["--readonly"])]
        argv += ["--name=job", *_target_options(target, scratch), *_job_options(job), *job.options]
        try:
            # In its own session Ctrl-C reaches only us, and `run` then kills it. It has threads, no children.
            done = subprocess.run(
                argv, cwd=scratch, stdin=subprocess.DEVNULL, capture_output=True, start_new_session=True
            )
        except FileNotFoundError:
            require_fio()
            raise
        report = scratch / "report"
        printed = report.read_text(errors="replace") if report.exists() else ""
        remarks, brace, rest = printed.partition("{\n")
        if done.returncode or not brace:
            require_fio("nbd" if isinstance(target, str) else "io_uring")
            raise OperatorError(_complaint(done.returncode, done.stderr.decode(errors="replace") + remarks))
        group = json.JSONDecoder().raw_decode(brace + rest)[0]["jobs"][0]
        return Result(*map(_totals, (group[each] for each in _DIRECTIONS), _windows(job, scratch)))


def _target_options(target: str | Sequence[Path], scratch: Path) -> list[str]:
    """fio splits names at ":" and expands "$", with no escape for the latter, so it is shown neither."""
    if isinstance(target, str):
        return ["--ioengine=nbd", f"--uri={target.replace('$', '%24')}"]
    for number, path in enumerate(target):
        (scratch / f"file{number}").symlink_to(os.path.realpath(path, strict=True))
    names = ":".join(f"file{number}" for number in range(len(target)))
    return ["--ioengine=io_uring", "--direct=1", "--allow_file_create=0", f"--filename={names}"]


def _job_options(job: Job) -> Iterator[str]:
    yield from (f"--rw={job.pattern}", f"--bs={job.block_bytes}", f"--iodepth={job.depth}")
    yield from (f"--numjobs={job.jobs}", "--thread", "--group_reporting", "--lat_percentiles=1")
    yield "--randrepeat=0" if job.seed is None else f"--randseed={job.seed}"
    if job.pattern.endswith("rw"):
        yield f"--rwmixread={job.read_percent}"
    if job.seconds:
        yield from ("--time_based", f"--runtime={_milliseconds(job.seconds)}ms", "--norandommap")
    if job.warm_up_seconds:
        yield f"--ramp_time={_milliseconds(job.warm_up_seconds)}ms"
    if job.span_bytes:
        yield f"--size={job.span_bytes}"
    if job.window_seconds:
        # Whenever its log must grow, fio lets the queue run dry.
        yield from ("--write_iops_log=log", f"--log_entries={1 << 20}")


def _milliseconds(seconds: float) -> int:
    return max(1, round(seconds * 1000))


def _complaint(exit_code: int, printed: str) -> str:
    lines = dict.fromkeys(line.strip() for line in printed.splitlines())
    reasons = [line.removeprefix("fio: ") for line in lines if line and line != _CHATTER]
    return f"fio failed: {'; '.join(reasons[:3]) or f'it exited {exit_code}'}."


def _windows(job: Job, scratch: Path) -> list[list[int]]:
    """For each direction. fio's own averaging skips a window in which nothing completes, and then drifts."""
    if not job.window_seconds:
        return [[] for _ in _DIRECTIONS]
    width_ms = _milliseconds(job.window_seconds)
    completed: list[Counter[int]] = [Counter() for _ in _DIRECTIONS]
    for log in scratch.glob("log_iops.*.log"):
        with log.open("rb") as lines:
            for line in lines:
                at_ms, _, direction, _ = line.split(b",", 3)
                completed[int(direction)][int(at_ms) // width_ms] += 1
    whole_windows = range(_milliseconds(job.seconds) // width_ms)
    return [[counts[window] for window in whole_windows] for counts in completed]


def _totals(reported: Any, window_requests: Sequence[int]) -> Totals:
    latency = reported["lat_ns"]
    bins = {int(nanoseconds) / 1e9: count for nanoseconds, count in latency.get("bins", {}).items()}
    return Totals(
        iops=reported["iops"],
        total_bytes=reported["io_bytes"],
        bytes_per_second=reported["bw_bytes"],
        worst_seconds=latency["max"] / 1e9,
        latencies=Histogram(bins),
        window_requests=window_requests,
    )
