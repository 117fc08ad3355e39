"""Real arrays, loop devices and small file systems, all made for one test and removed after it."""

import itertools
import os
import signal
import subprocess
import tempfile
from contextlib import ExitStack
from pathlib import Path

import pytest

from toleraid.bench.harness import LocalArray

# A shell's background job, as this may be, would hand an ignored SIGINT down to what the tests interrupt.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture
def cleanup():
    """Undoes in reverse, so a daemon ends before its loop devices go, and they before their files."""
    with ExitStack() as stack:
        yield stack


@pytest.fixture
def folder(cleanup):
    """Shorter than tmp_path, which can be too long for a client's socket address."""
    return Path(cleanup.enter_context(tempfile.TemporaryDirectory(prefix="toleraid-"))).resolve()


@pytest.fixture
def make_array(folder, cleanup):
    """`make_array("--parity", 1, members=4)` runs `create`. Serve it with `with array.serving():`."""

    def make(*flags, members=6, size="16m", name="array", where=folder):
        array = LocalArray(where, members, name)
        cleanup.callback(array.kill)
        return array.create(*flags, size=size)

    return make


@pytest.fixture
def array(make_array):
    """4+2 on files, not yet served."""
    return make_array()


@pytest.fixture
def make_file(folder):
    numbers = itertools.count()

    def make(mib=16, content=b""):
        path = folder / f"file{next(numbers)}"
        path.write_bytes(content)
        os.truncate(path, mib << 20)
        return path

    return make


@pytest.fixture
def attach_loop(cleanup):
    def attach(file, *options):
        device = Path(_as_root("loop devices", "losetup", "--find", "--show", *options, file))
        cleanup.callback(subprocess.run, ["losetup", "--detach", device], check=True)
        return device

    return attach


@pytest.fixture
def mount(folder, cleanup):
    """Takes mount(8)'s arguments but for the last, and returns the mount point."""

    def make(*arguments):
        point = Path(tempfile.mkdtemp(dir=folder, prefix="mount"))
        _as_root("mounts", "mount", *arguments, point)
        cleanup.callback(subprocess.run, ["umount", "--lazy", point], check=True)
        return point

    return make


def _as_root(what, *argv):
    if os.geteuid() != 0:
        pytest.skip(f"{what} need root")
    done = subprocess.run(list(map(str, argv)), capture_output=True, text=True)
    if done.returncode:
        pytest.skip(f"{what} are refused here: {done.stderr.strip()}")
    return done.stdout.strip()
