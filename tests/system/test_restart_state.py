"""Either half of a 2+2 array could be served alone, so only memory can tell that one is out of date."""

import os
import signal

import pytest

from tests.system.tools import PATIENCE_SECONDS, absent, assert_holds, eventually, fill
from toleraid.bench.harness import run_toleraid
from toleraid.daemon.attach.kernel_device import ArrayIdentity
from toleraid.daemon.common.launch import module_environment
from toleraid.daemon.common.location import locate

PRETEND_KERNEL = """
import sys
from pathlib import Path
if "serve" in sys.orig_argv:  # The engine must import nothing before its compiled modules.
    from toleraid.daemon.attach import kernel_device
    kernel_device.RUN_FOLDER = kernel_device.kernel.SYS_BLOCK = Path(__file__).parent
"""


@pytest.fixture
def array(make_array):
    return make_array("--assume-clean", members=4)


def serve_second_half(array, **options):
    """Returns what the first half holds."""
    with array.serving():
        old = fill(array)
    with absent(*array.members[:2]):
        array.start(**options)
    fill(array, seed=1)
    return old


def test_the_next_engine_refuses_a_stale_half(array):
    serve_second_half(array)
    with absent(*array.members[2:]):
        os.kill(array.status()["daemon"]["engine_pid"], signal.SIGKILL)
        assert array.daemon.wait(PATIENCE_SECONDS) == 1
    assert "older" in array.log.splitlines()[-1]


@pytest.mark.parametrize("way_out", ["force", "detach"])
def test_the_next_daemon_refuses_a_stale_half_while_the_array_is_attached(array, folder, way_out):
    backend = folder / "kernel/nbd0/backend"
    backend.parent.mkdir(parents=True)
    (folder / "kernel/sitecustomize.py").write_text(PRETEND_KERNEL)
    env = module_environment()
    env["PYTHONPATH"] = f"{folder / 'kernel'}:{env['PYTHONPATH']}"

    old = serve_second_half(array, env=env)
    backend.write_text(ArrayIdentity.of(locate(str(array.config)), array.status()["uuid"]).backend)
    eventually(lambda: any(folder.glob("kernel/*.restart")))
    array.kill()
    with absent(*array.members[2:]):
        refused = run_toleraid(
            "serve", array.config, "--metrics", "off", check=False, env=env, timeout=PATIENCE_SECONDS
        )
        assert refused.returncode == 1 and "older" in refused.stderr
        if way_out == "detach":
            backend.unlink()
        with array.serving(*["--force"] * (way_out == "force"), env=env):
            assert_holds(array, old)
