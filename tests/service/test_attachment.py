"""attach and detach with a real daemon, and folders in place of the kernel's /sys and /dev.

scripts/kernel-tests has the real kernel.
"""

import errno
import os
import shutil
import subprocess
import sys

import pytest

from tests.system.tools import assert_refused
from toleraid.bench.harness import run_toleraid
from toleraid.daemon.attach import attachment, kernel_device
from toleraid.daemon.attach.kernel_device import device_name
from toleraid.daemon.attach.kernel_link import open_link
from toleraid.daemon.common.errors import OperatorError
from toleraid.daemon.common.location import locate
from toleraid.nbd import kernel, wire


class PretendDriver:
    def __init__(self):
        self.calls = []

    def __enter__(self):
        return self

    def __exit__(self, *_):
        pass

    def connect(self, link, size_bytes, flags, backend, patience_seconds, sector_bytes=4096):
        self.calls.append(("connect", patience_seconds))
        (kernel.SYS_BLOCK / "nbd7/queue").mkdir(parents=True)
        for name, value in {"backend": backend, "size": size_bytes // 512, "ro": 0, "dev": "43:999"}.items():
            (kernel.SYS_BLOCK / "nbd7" / name).write_text(f"{value}\n")
        (kernel_device.DEV / "nbd7").touch()
        return 7

    def offer(self, index, backend, link, patience_seconds=None):
        self.calls.append(("offer", patience_seconds))

    def disconnect(self, index):
        self.calls.append(("disconnect", index))
        shutil.rmtree(kernel.SYS_BLOCK / "nbd7")


@pytest.fixture
def driver(folder, monkeypatch):
    for module, name in (kernel, "SYS_BLOCK"), (kernel_device, "DEV"), (kernel_device, "RUN_FOLDER"):
        (folder / name).mkdir()
        monkeypatch.setattr(module, name, folder / name)
    pretend = PretendDriver()
    monkeypatch.setattr(kernel, "Driver", lambda: pretend)
    monkeypatch.setattr(os, "geteuid", lambda: 0)
    monkeypatch.setattr(attachment, "_BRIEF_USE_SECONDS", 0)
    return pretend


def test_from_attach_to_detach(array, driver):
    location = locate(str(array.config))
    with pytest.raises(OperatorError, match="toleraid serve"):
        attachment.attach(location, None)
    with array.serving():
        device = attachment.attach(location, None)
        assert attachment.attach(location, 30) == device
        assert device.identity.path.resolve() == device.node
        with device.node.open(), pytest.raises(OperatorError, match=f"open in process {os.getpid()}"):
            attachment.detach(location, force=False)

        link = open_link(location)
        link.socket.close()
        for change, words in [
            ({"status": {"uuid": "other"}}, "another array"),
            ({"size_bytes": 4096}, "4096 bytes"),
            ({"flags": wire.READ_ONLY}, "read-only"),
        ]:
            with pytest.raises(OperatorError, match=words):
                attachment.check_fit(device, link._replace(**change))

    array.config.unlink()  # It takes neither a daemon nor a config.
    assert attachment.detach(location, force=False) == device
    assert not os.path.lexists(device.identity.path)
    assert driver.calls == [("connect", 600), ("offer", 30), ("disconnect", 7)]


@pytest.mark.parametrize(
    ("stripe_kib", "file", "usual", "request_kib", "writes"),
    [
        (8, "iosched/async_depth", 256, 1024, 64),
        (384, "iosched/async_depth", 256, 768, 64),
        (384, "async_depth", 256, 768, 64),
        (384, "iosched/async_depth", 192, 768, 192),
        (1536, "iosched/async_depth", 256, 1536, 32),
        (30720, "iosched/async_depth", 256, 4096, 16),
    ],
)
def test_the_kernel_gets_no_more_writes_than_the_server_can_take_in(
    driver, stripe_kib, file, usual, request_kib, writes
):
    queue = kernel.SYS_BLOCK / "nbd7/queue"
    (queue / "iosched").mkdir(parents=True)
    (queue / file).write_text(f"{usual}\n")
    kernel.tune(7, stripe_kib << 10)
    assert (queue / "scheduler").read_text() == "mq-deadline"
    assert [int((queue / name).read_text()) for name in ("max_sectors_kb", file)] == [request_kib, writes]


def test_two_arrays_cannot_share_a_name(array, driver):
    driver.connect(None, 4096, 0, "toleraid other-uuid array 00000000", 1)
    location = locate(str(array.config))
    with array.serving(), pytest.raises(OperatorError, match="belongs to another array"):
        attachment.attach(location, None)
    assert attachment.detach(location, force=True) is None
    assert len(driver.calls) == 1


def test_without_root(driver, folder, monkeypatch):
    monkeypatch.setattr(os, "geteuid", lambda: 1000)
    (config := folder / "my tank.toml").touch()
    for command in attachment.attach, attachment.detach:
        with pytest.raises(OperatorError, match=f"sudo toleraid {command.__name__} '{config}'"):
            command(locate(str(config)), False)


def test_without_the_module(folder, monkeypatch):
    def missing():
        raise kernel.NoDriverError(errno.ENOENT, "no such family")

    monkeypatch.setattr(kernel, "Driver", missing)
    monkeypatch.setenv("PATH", str(folder))  # So there is no modprobe to run.
    with pytest.raises(OperatorError, match="modprobe nbd"):
        attachment.open_driver()


@pytest.mark.parametrize("timeout", ["0", "soon", "9999d"])
def test_a_bad_timeout(folder, timeout):
    done = run_toleraid("attach", folder / "none.toml", "--timeout", timeout, check=False)
    assert_refused(done, "--timeout", code=2)


@pytest.mark.parametrize(
    ("name", "spelled"),
    [("my-tank_2.a", "my-tank_2.a"), ("a b\n", "a+20b+0a"), ("..", "+2e."), ("+$é", "+2b+24+c3+a9")],
)
def test_a_name_becomes_one_plain_word(name, spelled):
    assert device_name(name) == spelled


def test_the_server_does_not_load_netlink():
    script = "import sys, toleraid.nbd, toleraid.cli.attach; print('pyroute2' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "False\n"
