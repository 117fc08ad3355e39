"""The PostgreSQL benchmark runs, and leaves nothing behind however it ends."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from benchmarks.pgbench.cluster import find_programs, latencies_in
from benchmarks.pgbench.volume import choose_route
from tests.bench.test_benchmarks import cells
from tests.system.tools import PATIENCE_SECONDS, eventually
from toleraid.daemon.common.errors import OperatorError


@pytest.fixture
def start(folder, cleanup):
    try:
        choose_route(), find_programs()
    except OperatorError as error:
        pytest.skip(str(error))
    folder.chmod(0o711)

    def run(*words):
        benchmark = subprocess.Popen(
            [sys.executable, "-m", "benchmarks.pgbench", "--scale=1", "--rounds=1", *words],
            cwd=Path(__file__).parents[2],
            env=os.environ | {"TMPDIR": str(folder)},
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
        )
        cleanup.enter_context(benchmark)
        cleanup.callback(benchmark.terminate)
        return benchmark

    return run


def traces_of(folder):
    """Its files, and the mounts, loop devices and processes that name it."""
    found = list(folder.iterdir())
    loops, processes = Path("/sys/block").glob("*/loop/backing_file"), Path("/proc").glob("[0-9]*/cmdline")
    for file in Path("/proc/self/mounts"), *loops, *processes:
        try:
            if bytes(folder) in file.read_bytes():
                found.append(file)
        except OSError:
            continue
    return found


def test_latency_is_the_third_field_of_the_log():
    log = ["0 1 2500 0 1700000000 100 1500", "3 1 2500 0 1700000000 900 20", "0 2 160000 0 1700000001 5 0"]
    assert latencies_in(log).counts == {0.0025: 2, 0.16: 1}


@pytest.mark.parametrize("log", [[], ["0 1 failed 0 1700000000 100 0"]])
def test_a_log_of_failures_or_of_nothing_is_refused(log):
    with pytest.raises(OperatorError, match="failed, or there were none"):
        latencies_in(log)


def test_it_reports_each_case(start, folder):
    benchmark = start("--seconds=1", "--rate=20")
    shown, errors = benchmark.communicate(timeout=3 * PATIENCE_SECONDS)
    assert (benchmark.returncode, errors) == (0, "")
    _, _, *rows = (cells(line) for line in shown.splitlines() if line.startswith("|"))
    assert [row[:2] for row in rows] == [
        ["healthy", "toleraid"],
        ["one stalls", "waiting"],
        ["one stalls", "toleraid"],
        ["healthy", "waiting"],
    ]
    # No commit is quicker than one operation of an emulated drive.
    assert rows[0][-1] == "1.0" and all(float(row[3]) >= 3 for row in rows)
    assert traces_of(folder) == []


@pytest.mark.parametrize(("number", "code"), [(signal.SIGTERM, 143), (signal.SIGKILL, -9)])
def test_a_signal_leaves_nothing_behind(start, folder, number, code):
    benchmark = start("--seconds=60")
    assert any(line.startswith("PostgreSQL") for line in benchmark.stdout)
    assert Path("/proc/self/mounts") in traces_of(folder)
    benchmark.send_signal(number)
    assert benchmark.wait(PATIENCE_SECONDS) == code
    assert benchmark.stderr.read() == ""
    eventually(lambda: traces_of(folder) == [])
