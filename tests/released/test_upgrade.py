"""The package is replaced under a release's running processes, as `pip install` does it."""

import os
import shutil
import signal
from contextlib import suppress
from pathlib import Path

import pytest

from tests.system.tools import (
    MIB,
    PATIENCE_SECONDS,
    assert_holds,
    assert_holds_without,
    assert_refused,
    digests,
    eventually,
    fill,
    has_ended,
    states,
)
from toleraid.bench import harness
from toleraid.daemon.storage.offline import examine

TODAY = Path(__file__).parents[2] / "toleraid"


class Installation:
    """Every command and daemon of the test runs from it."""

    def __init__(self, folder, release_environment):
        self._package = folder / "toleraid"
        self.environment = release_environment | {"PYTHONPATH": str(folder)}
        self._copy(Path(release_environment["PYTHONPATH"], "toleraid"))

    def upgrade(self):
        shutil.rmtree(self._package)
        self._copy(TODAY)

    def _copy(self, source):
        shutil.copytree(source, self._package, ignore=shutil.ignore_patterns("__pycache__"))


@pytest.fixture
def installation(release_environment, folder, monkeypatch):
    made = Installation(folder / "installed", release_environment)
    monkeypatch.setattr(harness, "module_environment", lambda: made.environment)
    return made


def kill_engine(array):
    os.kill(array.status()["daemon"]["engine_pid"], signal.SIGKILL)


def upgrade_the_engine_alone(installation, array):
    """Returns what the array holds."""
    data = fill(array)
    installation.upgrade()
    assert "undiscarded_bytes" not in array.json("status"), "the engine should still be the release's"
    assert "keep all data" in array.run("status").stdout
    kill_engine(array)
    eventually(lambda: "is served again" in array.log or array.daemon.poll() is not None)
    assert array.daemon.poll() is None, array.log
    status = array.json("status")
    assert "undiscarded_bytes" in status and status["daemon"]["pid"] == array.daemon.pid
    assert_holds(array, data)
    data = fill(array, MIB, seed=1) + data[MIB:]
    assert examine(str(array.members[0])).version == 3
    return data


def test_its_supervisor_starts_todays_engine_and_answers_todays_commands(installation, array, make_file):
    new, spare = make_file(), make_file()
    with array.serving():
        data = upgrade_the_engine_alone(installation, array)
        for command in (
            ("wait",),
            ("fail", array.members[0]),
            ("add", array.members[0]),
            ("wait",),
            ("replace", array.members[1], new),
            ("wait",),
            ("add", spare),
            ("remove", spare),
            ("reload",),
            ("top", "--once"),
            ("scrub", "--wait"),
        ):
            array.run(*command)
        assert states(array) == dict.fromkeys([array.members[0], new, *array.members[2:]], "active")
    assert_holds_without(array, data, *array.members[2:4])


def test_its_supervisor_leaves_upgraded_members_to_a_fresh_daemon(installation, array):
    array.start()
    data = upgrade_the_engine_alone(installation, array)
    array.run("fail", array.members[0])
    array.run("remove", array.members[0])
    assert_refused(array.run("add", array.members[0], check=False), "cannot read", "Nothing was written")

    engine = array.status()["daemon"]["engine_pid"]
    array.daemon.send_signal(signal.SIGSTOP)
    os.kill(engine, signal.SIGKILL)
    eventually(lambda: has_ended(engine))
    before = digests(*array.members)
    array.daemon.send_signal(signal.SIGCONT)
    assert array.daemon.wait(PATIENCE_SECONDS) == 1
    assert "No member was touched. Upgrade toleraid." in array.log
    assert digests(*array.members) == before

    array.kill()
    with array.serving():
        assert_holds(array, data)


PRETEND_KERNEL = '''
"""This folder is /sys/block, /dev and /run. Each link that is offered is noted as "KEEPER DAEMON"."""
import importlib, importlib.util, os, shutil, socket, struct
from pathlib import Path

try:
    from toleraid.nbd import kernel
    home = importlib.util.find_spec("toleraid.daemon.attach") or importlib.util.find_spec("toleraid.daemon")
    device = importlib.import_module(f"{home.name}.kernel_device")
except Exception as error:  # Python would only warn, and go on to the real kernel.
    raise SystemExit(repr(error))
HERE = Path(__file__).parent
kernel.SYS_BLOCK, device.DEV, device.RUN_FOLDER = HERE / "sys", HERE, HERE

class Driver:
    def __enter__(self): return self
    def __exit__(self, *_): pass
    def disconnect(self, _): shutil.rmtree(HERE / "sys/nbd7")
    def connect(self, link, size_bytes, flags, backend, patience_seconds, sector_bytes=None):
        (HERE / "sys/nbd7").mkdir(parents=True)
        (HERE / "nbd7").touch()
        for name, value in {"backend": backend, "size": size_bytes // 512, "ro": 0}.items():
            (HERE / "sys/nbd7" / name).write_text(str(value))
        return 7
    def offer(self, index, backend, link, patience_seconds=None):
        server, _, _ = struct.unpack("3i", link.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12))
        (HERE / f"{os.getpid()} {os.getpgid(server)}").touch()

kernel.Driver = Driver
os.geteuid = lambda: 0
'''


def test_its_keeper_is_recognised_and_reconnects_to_todays_daemon(installation, array, folder, cleanup):
    (kernel := folder / "kernel").mkdir()
    (kernel / "sitecustomize.py").write_text(PRETEND_KERNEL)
    env = installation.environment | {"PYTHONPATH": f"{kernel}:{installation.environment['PYTHONPATH']}"}
    cleanup.callback((kernel / "nbd7.keeper").unlink, missing_ok=True)  # That dismisses any keeper.

    def keepers():
        found = []
        for file in Path("/proc").glob("[0-9]*/cmdline"):
            with suppress(OSError):
                if f"toleraid.daemon.keeper\0{array.config}\0".encode() in file.read_bytes():
                    found.append(int(file.parent.name))
        return found

    with array.serving():
        harness.run_toleraid("attach", array.config, env=env)
        (old,) = keepers()
        installation.upgrade()
        harness.run_toleraid("attach", array.config, env=env)
        assert keepers() == [old]
    with array.serving():
        eventually((kernel / f"{old} {array.daemon.pid}").exists)
        harness.run_toleraid("detach", array.config, env=env)
        eventually(lambda: has_ended(old))

        harness.run_toleraid("attach", array.config, env=env)
        (new,) = keepers()
        eventually((kernel / f"{new} {array.daemon.pid}").exists)
        harness.run_toleraid("detach", array.config, env=env)
        eventually(lambda: has_ended(new))
