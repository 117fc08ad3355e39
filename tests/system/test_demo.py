import os
import signal
import subprocess

import pytest

from tests.system.tools import PATIENCE_SECONDS, eventually, has_ended
from toleraid.bench.harness import LocalArray, run_toleraid
from toleraid.daemon.common.launch import module_command, module_environment


def test_the_demo_shows_each_policy_and_leaves_nothing_behind(folder):
    # With nothing on the PATH it cannot be leaning on fio.
    shown = run_toleraid("demo", env={**module_environment(), "TMPDIR": str(folder), "PATH": ""}).stdout
    rows = [line.split()[2:] for line in shown.splitlines() if line.startswith("one slow")]
    assert [row[0] for row in rows] == ["none", "reactive", "proactive", "adaptive"]
    assert [row[-1] == "0%" for row in rows] == [True, False, False, False]
    mixed = [line.split() for line in shown.splitlines() if line.startswith("one stalls")]
    assert [row[2] for row in mixed] == ["waiting", "toleraid"]
    assert float(mixed[0][4]) >= 80  # Emulation never ends a stall early.
    assert shown.index("Write p99") < shown.index("p99.9")
    assert "p99.9" in shown and "--ioengine=nbd" in shown
    assert list(folder.iterdir()) == []


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupted_demo_cleans_up(folder, number):
    with subprocess.Popen(
        [*module_command("toleraid"), "demo"],
        env={**module_environment(), "TMPDIR": str(folder)},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    ) as demo:
        assert any(line.startswith("Emulating") for line in demo.stdout)
        daemon = LocalArray(next(folder.iterdir()), name="demo").status()["daemon"]
        os.killpg(demo.pid, number)
        _, errors = demo.communicate(timeout=PATIENCE_SECONDS)
    assert demo.returncode != 0
    assert "Traceback" not in errors
    eventually(lambda: has_ended(daemon["pid"]) and has_ended(daemon["engine_pid"]))
    assert list(folder.iterdir()) == []
