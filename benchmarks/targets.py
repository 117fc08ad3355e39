"""What fio is aimed at: a served array, qemu-nbd on one file, or bare files.

All are written in full beforehand. A hole reads as zeros without reaching the drive, and filling one costs
the file system a transaction.
"""

import os
import shutil
import socket
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from benchmarks.load import MIB, drive, scratch_folder
from toleraid.bench.fio import Job
from toleraid.bench.harness import LocalArray
from toleraid.daemon.common.sockets import unix_uri

MOST_CONNECTIONS = 64
_SHAPE = "--parity", "2", "--chunk", "64k"


class Target(NamedTuple):
    address: str | list[Path]
    """An NBD URI, or files."""
    span_bytes: int
    pids: Sequence[int] = ()
    """Of the processes that serve it."""


def allocate(path: Path, mib: int) -> Path:
    with path.open("wb") as file:
        file.writelines([bytes(MIB)] * mib)
        file.flush()
        os.fsync(file.fileno())
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
    return path


def filled(address: str | list[Path], span_mib: int, pids: Sequence[int] = ()) -> Target:
    # In requests larger than any job's: until it has seen one, qemu-nbd maps new memory for each large read.
    drive(Job("write", 2 * MIB, depth=4, span_bytes=span_mib * MIB, options=["--end_fsync=1"]), address)
    return Target(address, span_mib * MIB, pids)


@contextmanager
def allocated_array(span_mib: int, consistency: str, members: int = 8) -> Iterator[LocalArray]:
    """With two parities and 64 KiB chunks, and three times the span's room for data."""
    with scratch_folder() as folder:
        array = LocalArray(folder, members)
        for member in array.members:
            allocate(member, max(16, span_mib * 3 // (members - 2)))
        yield array.create(*_SHAPE, "--consistency", consistency, "--assume-clean")


def array_target(array: LocalArray, span_mib: int) -> Target:
    """The array must be being served."""
    return filled(array.uri, span_mib, _pids(array))


@contextmanager
def blank_target(array: LocalArray, span_mib: int) -> Iterator[Target]:
    """Makes a stopped array anew, with the journal, and serves it. Twice the span is blank."""
    array.config.unlink()
    with array.create(*_SHAPE, "--force").serving():
        warm_up = Job(
            "write", 2 * MIB, 4, span_bytes=span_mib // 4 * MIB, options=[f"--offset={span_mib * 9 // 4}m"]
        )
        drive(warm_up, array.uri)
        yield Target(array.uri, 2 * span_mib * MIB, _pids(array))


def _pids(array: LocalArray) -> list[int]:
    daemon = array.status()["daemon"]
    return [daemon["pid"], daemon["engine_pid"]]


@contextmanager
def bare_files(span_mib: int, count: int) -> Iterator[Target]:
    """fio's own direct I/O, dealt out over the files in turn, with no server and no parity."""
    with scratch_folder() as folder:
        each_mib = span_mib // count
        yield filled([allocate(folder / f"bare{slot}", each_mib) for slot in range(count)], each_mib * count)


@contextmanager
def qemu_nbd(span_mib: int) -> Iterator[Target]:
    if not shutil.which("qemu-nbd"):
        sys.exit("This benchmark needs qemu-nbd: apt-get install qemu-utils")
    with scratch_folder() as folder:
        image, address = allocate(folder / "plain", span_mib), folder / "qemu.sock"
        direct = ["--format=raw", "--cache=none", "--aio=io_uring"]
        listening = ["--persistent", f"--shared={MOST_CONNECTIONS}", f"--socket={address}"]
        # It complains of every client that leaves without a goodbye, as fio's do.
        log = folder / "qemu.log"
        with (
            log.open("wb") as errors,
            subprocess.Popen(["qemu-nbd", *direct, *listening, image], stderr=errors) as server,
        ):
            try:
                while not _accepts(address):
                    if server.poll() is not None:
                        sys.exit(f"qemu-nbd did not start: {log.read_text().strip()}")
                    time.sleep(0.02)
                yield filled(unix_uri(address), span_mib, [server.pid])
            finally:
                server.kill()


def _accepts(address: Path) -> bool:
    with socket.socket(socket.AF_UNIX) as probe:
        return probe.connect_ex(str(address)) == 0
