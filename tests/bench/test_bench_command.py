"""`toleraid bench` as it is typed, with the real fio and the real daemon."""

import json
import re
import shutil
import signal
import subprocess
import time
from pathlib import Path

import pytest

from tests.system.tools import MIB, PATIENCE_SECONDS, assert_holds, assert_refused, fill
from toleraid.bench.harness import run_toleraid
from toleraid.cli import build_app
from toleraid.daemon.common.errors import UsageError
from toleraid.daemon.common.launch import module_command, module_environment

pytestmark = pytest.mark.skipif(not shutil.which("fio"), reason="needs fio, which scripts/test installs")

MANUAL = (Path(__file__).parents[2] / "docs/using/bench.md").read_text()
BRIEFLY = "--runs", 2, "--duration", "100ms", "--size", "2m"


def keys_of(value):
    if isinstance(value, dict):
        return {*value, *(key for each in value.values() for key in keys_of(each))}
    return {key for each in value for key in keys_of(each)} if isinstance(value, list) else set()


def processes_naming(text):
    found = []
    for file in Path("/proc").glob("[0-9]*/cmdline"):
        try:
            words = file.read_bytes().split(b"\0")
        except OSError:
            continue
        if any(str(text).encode() in word for word in words):
            found.append(words)
    return found


def fio_is_using(folder):
    return any(words[0] == b"fio" and b"--rw=randread" in words for words in processes_naming(folder))


@pytest.fixture
def interrupt(cleanup):
    """Starts a long benchmark, and signals it once `ready` holds."""

    def run(number, ready, *words):
        argv = [*module_command("toleraid"), "bench", "--duration=30s", "--size=2m", *map(str, words)]
        bench = subprocess.Popen(argv, env=module_environment(), stderr=subprocess.PIPE, text=True)
        cleanup.enter_context(bench)
        cleanup.callback(bench.terminate)
        deadline = time.monotonic() + PATIENCE_SECONDS
        while not ready():
            assert bench.poll() is None and time.monotonic() < deadline, bench.poll() and bench.stderr.read()
            time.sleep(0.02)
        bench.send_signal(number)
        assert bench.wait(PATIENCE_SECONDS) == 128 + number
        assert "Traceback" not in bench.stderr.read()

    return run


def test_a_temporary_array_is_filled_slowed_and_removed(folder):
    (where := folder / f"a:$pagesize ${{HOME}},{'long' * 25}").mkdir()
    page = folder / "page.html"
    done = run_toleraid(
        "bench", *BRIEFLY, "--duration=200ms", "--members=4", "--folder", where, "--html", page, "--json"
    )
    report = json.loads(done.stdout)

    rows = {(row["case"]["policy"], row["case"]["drives"]): row for row in report["rows"]}
    assert list(rows) == [
        (policy, drives) for policy in ("none", "adaptive") for drives in ("healthy", "one slow")
    ]
    # Emulation never ends an operation early, so these floors hold on any machine.
    assert rows["none", "healthy"]["latency"]["read"]["p50_seconds"] > 0.0014
    assert rows["none", "one slow"]["latency"]["read"]["max_seconds"] > 0.029
    assert (
        rows["none", "one slow"]["extra_read_ratio"] == 0 < rows["adaptive", "one slow"]["extra_read_ratio"]
    )
    healthy, waiting, ours = report["stalls"]["rows"]
    assert [(row["drives"], row["mode"]) for row in (healthy, waiting, ours)] == [
        ("healthy", "toleraid"),
        ("one stalls", "waiting"),
        ("one stalls", "toleraid"),
    ]
    assert [report["stalls"][key] for key in ("rate", "stall_chance", "stall_seconds")] == [300, 0.05, 0.08]
    assert healthy["write"]["requests"] == waiting["write"]["requests"] == ours["write"]["requests"] > 20
    assert ours["read"]["p99_over_healthy"] == ours["read"]["p99_seconds"] / healthy["read"]["p99_seconds"]
    assert "too few for a firm p99" in report["warnings"][0]
    assert all(len(row["iops"]["runs"]) == 2 for row in rows.values())
    assert [f"toleraid: warning: {warning}" for warning in report["warnings"]] == done.stderr.splitlines()
    assert [key for key in keys_of(report) if f"`{key}`" not in MANUAL] == []
    assert list(where.iterdir()) == [] and processes_naming(where) == []

    html = page.read_text()
    assert html.count("<figure>") == 6 and "<title>adaptive, one slow, run 2</title>" in html
    assert html.index("A mixed load on a stalling drive") < html.index("<figure>")
    assert not re.search(r"<script|<link|src=|href=|url\(|@import|https?:", html)


def test_rates_are_kept_in_an_open_loop_and_plotted(folder):
    page = folder / "page.html"
    words = (
        "--rate=600,1200",
        "--members=4",
        "--width=1",
        "--latency=1ms",
        "--slowdown=10",
        "--duration=1s",
        "--html",
        page,
    )
    report = json.loads(run_toleraid("bench", *BRIEFLY, *words, "--policy=none", "--json").stdout)
    rows = {(row["case"]["rate"], row["case"]["drives"]): row for row in report["rows"]}
    for (rate, _), row in rows.items():
        assert row["latency"]["read"]["requests"] == pytest.approx(2 * rate, rel=0.2)
    # The slow drive does 100 a second, of the 300 that arrive for it. A closed loop would have waited.
    assert len(rows) == 4 and rows[1200, "one slow"]["latency"]["read"]["p99_seconds"] > 1
    assert any("did not keep up" in warning for warning in report["warnings"])
    assert "Read p99 against load" in page.read_text() and report["stalls"] is None


@pytest.mark.parametrize(
    ("words", "reason"),
    [
        (["--rate=100", "--depth=4"], "Leave out --depth"),
        (["--rate=0"], "whole number"),
        (["--rate=900000"], "at most 1,000,000"),
    ],
)
def test_a_bad_rate_is_refused(words, reason):
    done = run_toleraid("bench", *words, check=False)
    assert done.returncode == 2 and reason in done.stderr


def test_a_sweep_makes_an_array_of_each_shape(folder):
    words = "--sweep=2", "--members=4", "--slowdown=1", "--latency=0", "--pattern=randrw", "--folder", folder
    report = json.loads(run_toleraid("bench", *BRIEFLY, *words, "--json").stdout)
    first, second = (row["case"] for row in report["rows"])
    assert all(first[key] != second[key] for key in ("chunk_bytes", "parity", "policy", "depth"))
    assert all(list(row["latency"]) == ["read", "write"] for row in report["rows"])


def test_a_served_array_is_only_read_and_keeps_its_policy(make_array, folder):
    page = folder / "page.html"
    with make_array(name="<b>&").serving("--policy", "reactive") as array:
        data = fill(array, MIB)
        writes = array.status()["counters"]["writes"]
        assert_refused(array.run("bench", "--pattern=randrw", check=False), "--overwrite", code=2)
        assert_refused(array.run("bench", "--slowdown=20", check=False), "--emulate")
        assert_refused(array.run("bench", "--size=1t", check=False), "has only 59 MiB", code=2)
        assert_refused(array.run("bench", "--html", array.members[0], check=False), "left alone", code=2)

        done = array.run("bench", *BRIEFLY, "--html", page)
        assert "No drive is slowed" in done.stdout and re.search(
            r"adaptive +healthy +policy none", done.stdout
        )
        assert "of sampled blocks are zeros" in done.stderr
        assert "&lt;b&gt;&amp;" in page.read_text() and "<b>" not in page.read_text()
        assert (array.status()["policy"], array.status()["counters"]["writes"]) == ("reactive", writes)
        assert_holds(array, data)

        array.run("bench", *BRIEFLY, "--pattern=write", "--overwrite", "--policy=none", "--html", page)
        assert array.status()["counters"]["writes"] > writes
        assert "Write tails" in page.read_text()


def test_ctrl_c_puts_the_policy_back(array, folder, interrupt):
    with array.serving():
        interrupt(signal.SIGINT, lambda: fio_is_using(folder), array.config, "--policy=proactive")
        assert array.status()["policy"] == "adaptive" and not fio_is_using(folder)


def test_a_slowed_member_gets_its_own_emulation_back(array, interrupt):
    def emulation():
        return array.request("emulation", device=str(array.members[0]))

    with array.serving("--emulate"):
        array.emulate(latency="1ms")
        array.emulate(array.members[0], slowdown=1.5, width=8)
        before = emulation()
        assert before["own"] == {"slowdown": 1.5, "width": 8} and before["effective"]["latency"] == 0.001

        words = array.config, "--policy=none", "--duration=1s", "--runs=100"
        interrupt(signal.SIGTERM, lambda: emulation()["own"] == {"slowdown": 30, "width": 8}, *words)
        assert (emulation(), array.status()["policy"]) == (before, "adaptive")

        array.emulate(latency="1s")
        assert_refused(
            array.run("bench", "--size=1m", "--pattern=write", "--overwrite", check=False), "Lower"
        )

        array.emulate()
        interrupt(signal.SIGINT, lambda: emulation()["effective"]["latency"] > 0, *words)
        assert emulation()["own"] == {}


def test_a_signal_removes_the_temporary_array(folder, interrupt):
    interrupt(signal.SIGTERM, lambda: fio_is_using(folder), "--members=3", "--no-stalls", "--folder", folder)
    assert list(folder.iterdir()) == [] and processes_naming(folder) == []


def test_a_signal_removes_the_array_of_the_mixed_load(folder, interrupt):
    def is_measuring():
        return any("Reloaded" in log.read_text() for log in folder.glob("*/bench.log"))

    interrupt(signal.SIGTERM, is_measuring, "--members=3", "--folder", folder)
    assert list(folder.iterdir()) == [] and processes_naming(folder) == []


def test_a_failure_of_fio_puts_the_policy_back(array, folder):
    with array.serving():
        array.socket.rename(folder / "moved")
        done = array.run("bench", *BRIEFLY, "--policy=none", "--pattern=write", "--overwrite", check=False)
        assert_refused(done, "fio failed", "No such file")
        assert array.status()["policy"] == "adaptive"


def test_without_fio_it_says_how_to_get_it(folder):
    done = run_toleraid("bench", env=module_environment() | {"PATH": str(folder)}, check=False)
    assert_refused(done, "apt-get install fio")


@pytest.mark.parametrize(
    "words, phrase",
    [
        (["--policy=none,quick"], "'quick' is not one of"),
        (["--depth=4,0"], "--depth"),
        (["--chunk=48k"], "power of two"),
        (["--slowdown=nan"], "--slowdown"),
        (["--window=5s"], "--window"),
        (["--block-size=1000"], "multiple of 512"),
        (["--latency=2"], "as in 2ms"),
        (["./tank.toml", "--parity=3"], "temporary array"),
        (["./tank.toml", "--stalls"], "temporary array"),
        (["--stalls", "--latency=0"], "above 0"),
        (["--stalls", "--latency=1s"], "up to 50 ms"),
    ],
    ids=lambda value: value[-1] if isinstance(value, list) else "",
)
def test_misuse_is_named(words, phrase):
    with pytest.raises(UsageError, match=phrase):
        build_app(["bench"])(["bench", *words])


def test_the_manual_has_every_option():
    options = re.findall(r"^  (--[a-z-]+)", run_toleraid("bench", "--help").stdout, re.MULTILINE)
    assert len(options) > 15 and [option for option in options if f"`{option}" not in MANUAL] == []
