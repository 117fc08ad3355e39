"""ext4 on a served array."""

import os
import shutil
import signal
import subprocess
from contextlib import ExitStack
from pathlib import Path

from benchmarks.pgbench.lifetime import comes_up, run, start
from toleraid.bench.harness import LocalArray
from toleraid.bench.variation.served import uninterrupted
from toleraid.daemon.attach.attachment import open_driver
from toleraid.daemon.common.errors import OperatorError

KERNEL, FUSE = "the kernel's nbd", "nbdfuse and a loop device"


def choose_route() -> str:
    """Raises OperatorError if the machine has neither."""
    if os.geteuid():
        raise OperatorError("This benchmark mounts a file system, so it needs root.")
    try:
        with open_driver():
            return KERNEL
    except OperatorError:
        if shutil.which("nbdfuse") and all(map(os.path.exists, ("/dev/fuse", "/dev/loop-control"))):
            return FUSE
    raise OperatorError(
        "This benchmark needs the kernel's nbd, or else FUSE, loop devices and nbdfuse: "
        "apt-get install libnbd-bin"
    )


def mount_ext4(stack: ExitStack, array: LocalArray, route: str) -> Path:
    """Returns the mount point. The stack takes everything down."""
    device = _attach(stack, array) if route == KERNEL else _loop(stack, _fuse(stack, array))
    # Or the kernel would go on writing the tables during the runs.
    run("mkfs.ext4", "-q", "-E", "nodiscard,lazy_itable_init=0,lazy_journal_init=0", device)
    (point := array.folder / "ext4").mkdir()
    with uninterrupted():
        run("mount", "-t", "ext4", device, point)
        stack.callback(_unmount, point)
    return point


def _attach(stack: ExitStack, array: LocalArray) -> str:
    stack.callback(array.run, "detach", "--force")
    return str(array.json("attach")["device"])


def _fuse(stack: ExitStack, array: LocalArray) -> Path:
    (point := array.folder / "fuse").mkdir()
    ready, log = array.folder / "nbdfuse.pid", array.folder / "nbdfuse.log"
    stack.callback(_unmount, point)  # If nbdfuse dies, its mount stays.
    with log.open("wb") as errors:
        words = "nbdfuse", "--pidfile", ready, point / "array", "--unix", array.socket
        server = start(stack, signal.SIGTERM, *words, stdout=errors, stderr=errors)
    stack.callback(_unmount, point)
    if not comes_up(server, ready.exists):
        raise OperatorError(f"nbdfuse did not start: {log.read_text().strip()}")
    return point / "array"


def _loop(stack: ExitStack, file: Path) -> str:
    with uninterrupted():
        device = run("losetup", "--find", "--show", "--direct-io=on", "--sector-size=4096", file)
        stack.callback(run, "losetup", "--detach", device)
    if run("losetup", "--noheadings", "--output=DIO", device) != "1":
        raise OperatorError(f"{device} has no direct I/O, so a cache would stand before the array.")
    return device


def _unmount(point: Path) -> None:
    """A dead FUSE mount cannot be asked whether it is one, so this goes by the mount table."""
    find = "findmnt", "--nocanonicalize", "--mountpoint", point.parent.resolve() / point.name
    if subprocess.run(find, capture_output=True).returncode == 0:
        try:
            run("umount", point)
        except OperatorError:  # udev may have the loop device open a moment longer.
            run("umount", "--lazy", point)
