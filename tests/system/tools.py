"""Outside programs, and small steps that tests of the real daemon share."""

import hashlib
import os
import shutil
import subprocess
import time
from contextlib import contextmanager
from pathlib import Path
from random import Random

import pytest

from toleraid.daemon.storage.offline import examine

KIB, MIB = 1 << 10, 1 << 20
PATIENCE_SECONDS = 60


def tool(program, *arguments, **options):
    """Runs a program that must succeed, and returns what it printed."""
    if not (path := shutil.which(program, path=f"{os.environ['PATH']}:/usr/sbin:/sbin")):
        pytest.skip(f"needs {program}, which scripts/test installs")
    argv = [path, *map(str, arguments)]
    done = subprocess.run(argv, capture_output=True, text=True, timeout=4 * PATIENCE_SECONDS, **options)
    assert done.returncode == 0, f"{program} exited {done.returncode}: {done.stdout}{done.stderr}"
    return done.stdout


def libnbd(uri, script):
    """Runs Python with `h` connected. The binding is Debian's, so it needs Debian's interpreter."""
    if subprocess.run(["sh", "-c", "/usr/bin/python3 -c 'import nbd'"], capture_output=True).returncode:
        pytest.skip("needs python3-libnbd, which scripts/test installs")
    return tool("/usr/bin/python3", "-m", "nbd", "--uri", uri, "--command", script)


def fio_verify(array, *options):
    """Writes at random with checksums, then reads it all back."""
    job = ["--name=verify", "--ioengine=nbd", f"--uri={array.uri}", "--rw=randwrite", "--iodepth=16"]
    tool("fio", *job, "--verify=crc32c", "--verify_fatal=1", "--verify_state_save=0", *options)


def fill(array, length=4 * MIB, seed=0):
    data = Random(seed).randbytes(length)
    with array.client() as client:
        client.write(0, data)
        client.flush()
    return data


def assert_holds(array, data):
    with array.client() as client:
        got = client.read(0, len(data))
    wrong = [at for at in range(0, len(data), 512) if got[at : at + 512] != data[at : at + 512]]
    assert not wrong, f"{len(wrong)} sectors are wrong, the first at byte {wrong[0]}"


def assert_holds_without(array, data, *members):
    """Proves the other members' parity, since the lost ones' data can come from nowhere else."""
    with absent(*members), array.serving("--read-only"):
        assert_holds(array, data)


def assert_refused(done, *phrases, code=1):
    assert done.returncode == code, done.stdout + done.stderr
    assert "Traceback" not in done.stderr and "Internal error" not in done.stderr, done.stderr
    for phrase in phrases:
        assert str(phrase) in done.stderr


@contextmanager
def absent(*members):
    for member in members:
        member.rename(f"{member}.away")
    try:
        yield
    finally:
        for member in members:
            Path(f"{member}.away").rename(member)


def states(array):
    return {Path(m["path"]): m["state"] for m in array.status()["members"] if m["path"]}


def digests(*paths):
    return {path: hashlib.sha256(path.read_bytes()).hexdigest() for path in paths}


def overwrite(path, offset, data):
    with path.open("r+b") as file:
        file.seek(offset)
        file.write(data)


def data_offset(member):
    return examine(str(member)).geometry.data_offset_bytes


def data_area(member):
    geometry = examine(str(member)).geometry
    return member.read_bytes()[geometry.data_offset_bytes : geometry.member_bytes]


def eventually(holds):
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not holds():
        assert time.monotonic() < deadline, f"not so after {PATIENCE_SECONDS} s"
        time.sleep(0.02)


def has_ended(pid):
    """An orphan stays a zombie where nothing reaps it, as in many containers."""
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] == "Z"
    except (FileNotFoundError, ProcessLookupError):
        return True
