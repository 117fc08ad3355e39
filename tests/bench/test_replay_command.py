"""`toleraid replay` against real daemons. Times are only held to bounds that load cannot break."""

import gzip
import json
import os
import re
import signal
import subprocess
from contextlib import suppress
from pathlib import Path

import pytest

from tests.system.tools import KIB, MIB, assert_holds, assert_refused, eventually, fill, has_ended
from toleraid.bench.harness import LocalArray, run_toleraid
from toleraid.daemon.common.errors import OperatorError
from toleraid.daemon.common.launch import module_command, module_environment

MANUAL = Path(__file__).parents[2] / "docs/using/replay.md"
SMALL = "--members", 4, "--size", "4m"


def iolog(*requests):
    """Each is milliseconds, action, offset and length."""
    lines = [f"{round(ms * 1000)} f {action} {offset} {length}\n" for ms, action, offset, length in requests]
    return "fio version 3 iolog\n" + "".join(lines)


def reads(count, every_ms):
    return iolog(*((index * every_ms, "read", index * 64 * KIB, 4096) for index in range(count)))


def replay(text, *words, code=0):
    done = run_toleraid("replay", "-", *words, "--json", input=text, check=False)
    assert done.returncode == code, done.stderr
    return json.loads(done.stdout)


def keys_of(value):
    if isinstance(value, dict):
        return set(value).union(*map(keys_of, value.values()))
    return set().union(*map(keys_of, value)) if isinstance(value, list) else set()


@pytest.fixture(scope="module")
def daemon(tmp_path_factory):
    array = LocalArray(tmp_path_factory.mktemp("replay")).create(size="16m")
    with array.serving("--emulate", "--policy", "none"):
        yield array


@pytest.fixture
def served(daemon):
    yield daemon
    daemon.emulate()


@pytest.fixture
def start(folder, cleanup):
    def start(text, *words):
        (trace := folder / "trace").write_text(text)
        argv = [*module_command("toleraid"), *map(str, ("replay", trace, *words, "--json"))]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        process = cleanup.enter_context(subprocess.Popen(argv, env=module_environment(), **pipes))
        cleanup.callback(process.terminate)
        return process

    return start


def test_a_served_array_is_not_written_without_the_flag(served):
    data = fill(served)
    text = iolog((0, "write", 0, 4096), (1, "trim", 0, 4 * MIB), (2, "sync", 0, 0), (3, "read", 0, 3 * MIB))
    done = run_toleraid("replay", "-", served.config, input=text)
    assert "skipped: 1 write, 1 flush, 1 trim" in done.stderr
    assert re.findall(r"^none +(\w+) +1 +0 ", done.stdout, re.MULTILINE) == ["read"]
    assert_holds(served, data)


def test_writes_land_where_the_trace_says_or_are_folded_in(served):
    data = fill(served, 8 * MIB)
    extents = (512, 1024), (MIB, 2 * MIB + 512), (400 * MIB + 8192, 4096), (4 * MIB - 512, 1024)
    text = iolog(*((0, "write", *extent) for extent in extents), (1, "sync", 0, 0), (2, "read", 0, 64 * MIB))
    [run] = replay(text, served.config, "--overwrite", "--size", "4m")["runs"]
    assert (run["folded_requests"], run["shortened_requests"], run["errors"]) == (2, 1, 0)
    assert [kind["requests"] for kind in run["kinds"].values()] == [1, 4, 1, 0]
    with served.client() as client:
        after = client.read(0, len(data))
    changed = {at for at in range(0, len(data), 512) if after[at : at + 512] != data[at : at + 512]}
    landed = *extents[:2], (8192, 4096), (4 * MIB - 1024, 1024)
    assert changed == {at for offset, length in landed for at in range(offset, offset + length, 512)}


def test_waiting_for_room_counts_as_latency(served):
    served.emulate(latency="20ms")
    [run] = replay(reads(20, 1), served.config, "--max-in-flight", 1)["runs"]
    assert run["kinds"]["read"]["max_ms"] > run["held"]["max_ms"] >= 200
    assert run["held"]["requests"] == 19


def test_requests_go_without_waiting_for_answers_and_silence_ends_it(served):
    served.emulate(hung=True)
    report = replay(reads(30, 1), served.config, "--timeout", "300ms", code=1)
    assert (report["runs"][0]["unanswered_requests"], report["finished"]) == (30, False)


def test_a_replayer_that_falls_behind_says_so_and_counts_it(served, start):
    before = served.status()["counters"]["reads"]
    process = start(reads(150, 10), served.config)
    eventually(lambda: served.status()["counters"]["reads"] > before)
    process.send_signal(signal.SIGSTOP)
    with suppress(subprocess.TimeoutExpired):
        process.wait(0.3)
    process.send_signal(signal.SIGCONT)
    output, warnings = process.communicate()
    [run] = json.loads(output)["runs"]
    assert run["fell_behind"] and "replayer itself fell behind" in warnings
    assert run["kinds"]["read"]["max_ms"] >= run["replayer_lag"]["max_ms"] >= 200
    assert run["seconds"] >= 1.49


def test_policies_are_compared_on_a_slow_drive(folder):
    (trace := folder / "trace.gz").write_bytes(gzip.compress(reads(60, 5).encode()))
    flags = "--policy", "none,adaptive", "--slowdown", 150, "--folder", folder, "--json"
    report = json.loads(run_toleraid("replay", trace, *SMALL, *flags).stdout)
    waiting, hedging = report["runs"]
    assert (waiting["policy"], waiting["hedges"], hedging["policy"]) == ("none", 0, "adaptive")
    assert waiting["kinds"]["read"]["p99_ms"] >= 150 and hedging["hedges"] > 0
    assert list(folder.iterdir()) == [trace]
    assert [key for key in keys_of(report) if not re.search(rf"[`.]{key}`", MANUAL.read_text())] == []


def test_ctrl_c_reports_and_leaves_nothing(folder, start):
    process = start(reads(3, 3_600_000), *SMALL, "--folder", folder)

    def has_begun():
        with suppress(StopIteration, OperatorError):
            return LocalArray(next(folder.glob("toleraid-*")), name="replay").status()["counters"]["reads"]

    eventually(has_begun)
    children = Path(f"/proc/{process.pid}/task/{process.pid}/children")
    pids = children.read_text().split() if children.exists() else []
    process.send_signal(signal.SIGINT)
    output, warnings = process.communicate()
    assert (process.returncode, json.loads(output)["finished"]) == (130, False)
    assert "will take 2 h" in warnings
    assert os.listdir(folder) == ["trace"] and all(map(has_ended, pids))


def test_errors_and_a_lost_daemon_exit_1_with_the_figures(make_array, start):
    array = make_array("--assume-clean")  # Blank space is read from no drive.
    array.start("--read-only")
    assert_refused(
        run_toleraid("replay", "-", array.config, "--overwrite", input="", check=False), "read-only"
    )
    for member in array.members[:3]:
        os.truncate(member, 0)
    [run] = replay(reads(24, 0), array.config, code=1)["runs"]
    assert 0 < run["errors"] <= run["kinds"]["read"]["requests"] == 24

    before = array.status()["counters"]["reads"]
    process = start(reads(3, 3_600_000), array.config)
    eventually(lambda: array.status()["counters"]["reads"] > before)
    array.kill()
    output, complaint = process.communicate()
    assert (process.returncode, json.loads(output)["finished"]) == (1, False)
    assert "connection to the array was lost" in complaint


def test_a_cut_trace_is_refused_before_anything_is_written(served, folder):
    text = iolog(*((ms, "write", 0, 4096) for ms in range(3000)))
    (trace := folder / "trace.gz").write_bytes(gzip.compress(text.encode())[:-30])
    before = served.status()["counters"]["writes"]
    with trace.open("rb") as pipe:
        done = run_toleraid("replay", "-", served.config, "--overwrite", stdin=pipe, check=False)
    assert_refused(done, "cut short")
    assert served.status()["counters"]["writes"] == before


def test_a_dry_run_of_an_endless_pipe_stops_at_the_limit(cleanup):
    row = "128166400000000000,h,0,Read,0,4096,1"
    endless = cleanup.enter_context(subprocess.Popen(["yes", row], stdout=subprocess.PIPE))
    done = run_toleraid("replay", "-", "--dry-run", "--max-requests", 5, stdin=endless.stdout)
    assert re.search(r"^read +5 +20 KiB +4 KiB$", done.stdout, re.MULTILINE)


@pytest.mark.parametrize(
    "words, phrase",
    [
        (["--speed", "nan"], "--speed"),
        (["--speed", "2", "--rate", "5"], "one of them"),
        (["--policy", "none,adaptive"], "pipe"),
        (["--policy", "fast"], "adaptive"),
        (["--chunk", "5k"], "chunk"),
        (["tank", "--slowdown", "5"], "temporary array"),
    ],
)
def test_misuse(words, phrase):
    assert_refused(run_toleraid("replay", "-", *words, input=reads(1, 1), check=False), phrase, code=2)


def test_the_manual_has_every_option():
    options = re.findall(r"^  (--[a-z-]+)", run_toleraid("replay", "--help").stdout, re.MULTILINE)
    assert {option for option in options if f"`{option}" not in MANUAL.read_text()} == set()
