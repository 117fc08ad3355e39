"""An engine ends while a member hangs, so that the kernel keeps it, with its sockets and its drives."""

import os
import resource
import select
import signal
import socket
import subprocess
import sys
import threading
from contextlib import suppress
from pathlib import Path

import pytest

from tests.system.test_crashes import BLOCK, BLOCKS, WRITERS, assert_nothing_lost, content
from tests.system.tools import PATIENCE_SECONDS, assert_holds, eventually, fill, overwrite, states, tool
from toleraid.daemon.common.launch import module_environment
from toleraid.daemon.common.location import locate
from toleraid.daemon.config.schema import load_config
from toleraid.daemon.supervisor import takeover
from toleraid.drives import DriveError, open_drive
from toleraid.nbd.client import negotiate


class Freezer:
    """A file system of the test's own. While it is frozen, every write to `file` hangs."""

    def __init__(self, point):
        self.point, self.file, self.frozen = point, point / "disk", False
        self.file.touch()
        os.truncate(self.file, 16 << 20)

    def freeze(self):
        assert self.point.is_mount()
        self.frozen = True
        tool("fsfreeze", "--freeze", self.point)

    def thaw(self):
        if self.frozen:
            tool("fsfreeze", "--unfreeze", self.point)
            self.frozen = False


@pytest.fixture
def freezer(make_file, mount):
    image = make_file(48)
    tool("mkfs.ext4", "-q", image)
    return Freezer(mount("-o", "loop", image))


@pytest.fixture
def serve(freezer, make_file, attach_loop, make_array, cleanup):
    """4+2 whose first member the freezer can hang."""

    def start(backend, devices=True, timeout="1s", stage=True, **nbd):
        members = [freezer.file, *(make_file() for _ in range(5))]
        members = list(map(attach_loop, members)) if devices else members
        array = make_array("--assume-clean", members=members)
        cleanup.callback(freezer.thaw)
        array.configure("io", backend=backend)
        array.configure("recovery", member_timeout=timeout)
        array.configure("nbd", **nbd)
        array.configure("writes", stage=stage)
        array.start()
        return array

    return start


def engine(array):
    return array.status()["daemon"]["engine_pid"]


def hang_and_fail(array, freezer):
    """Returns what the array then holds."""
    freezer.freeze()
    data = fill(array, seed=1)
    array.request("fail", device=str(array.members[0]))
    return data


def stuck_engine(serve, freezer):
    """Without the stage a run's first write begins with a flush, and it is a flush that keeps a process."""
    array = serve("io_uring", stage=False)
    hang_and_fail(array, freezer)
    array.kill()
    return array


def takeover_of(array, cleanup):
    location = locate(str(array.config))
    made = takeover.Takeover(location, load_config(location).array.uuid)
    cleanup.callback(os.close, made.mark)
    return made


def connect(array, cleanup):
    client = cleanup.enter_context(socket.socket(socket.AF_UNIX))
    client.connect(str(array.socket))
    return client


def is_hung_up_on(client):
    watch = select.poll()
    watch.register(client, select.POLLRDHUP)
    return bool(watch.poll(PATIENCE_SECONDS * 1000))


def is_free(member):
    with suppress(DriveError):
        open_drive(str(member), writable=False).close()
        return True
    return False


def assert_left_out(array):
    assert f"{array.members[0]} is left out" in array.log
    assert "no answer" not in array.log
    assert [states(array)[member] for member in array.members[1:]] == ["active"] * 5


def assert_rejoins(array, freezer, data):
    """The dead engine's writes land, and its claims pass to the living one alone."""
    freezer.thaw()
    eventually(lambda: is_free(array.members[0]))
    assert not any(map(is_free, array.members[1:]))
    array.request("add", device=str(array.members[0]), force=False)
    assert array.request("wait")["state"] == "clean"
    assert array.request("scrub", repair=False, wait=True)["mismatches"] == 0
    assert_holds(array, data)
    assert array.stop() == 0


@pytest.mark.parametrize(
    ("backend", "devices", "number"),
    [
        ("io_uring", True, signal.SIGSEGV),
        ("io_uring", False, signal.SIGKILL),
        ("threads", False, signal.SIGKILL),
    ],
)
def test_a_dead_engine_is_replaced(serve, freezer, cleanup, backend, devices, number):
    array = serve(backend, devices)
    hang_and_fail(array, freezer)
    client, first = connect(array, cleanup), engine(array)
    negotiate(client)
    resource.prlimit(first, resource.RLIMIT_CORE, (0, 0))
    os.kill(first, number)
    assert is_hung_up_on(client)
    eventually(lambda: "served again" in array.log)
    assert f"was killed ({signal.strsignal(number)})" in array.log
    assert_left_out(array)
    assert_rejoins(array, freezer, fill(array, seed=2))


@pytest.mark.parametrize("backend", ["io_uring", "threads"])
def test_a_member_that_hangs_under_writes_and_has_yet_to_fail_is_left_out(serve, freezer, backend):
    array, acknowledged = serve(backend, timeout="10m"), [0] * BLOCKS

    def write(blocks):
        with suppress(OSError), array.client() as client:
            for block in list(blocks) * 1000:
                client.write(block * BLOCK, content(block, acknowledged[block] + 1))
                acknowledged[block] += 1

    writers = [threading.Thread(target=write, args=[range(n, BLOCKS, WRITERS)]) for n in range(WRITERS)]
    for writer in writers:
        writer.start()
    eventually(lambda: sum(acknowledged) > 200)
    freezer.freeze()
    in_flight = Path("/sys/block", array.members[0].name, "inflight")
    eventually(lambda: in_flight.read_text().split() != ["0", "0"])
    os.kill(engine(array), signal.SIGKILL)
    for writer in writers:
        writer.join()
    eventually(lambda: "served again" in array.log)
    assert_left_out(array)
    assert_nothing_lost(array, acknowledged)
    assert_rejoins(array, freezer, fill(array))


@pytest.mark.parametrize("backend", ["io_uring", "threads"])
def test_members_that_are_all_busy_are_waited_for(
    freezer, make_file, attach_loop, make_array, cleanup, backend
):
    files = [freezer.file, *(freezer.point / name for name in "bc")]
    for file in files:
        file.touch()
        os.truncate(file, 16 << 20)
    *members, spare = map(attach_loop, [*files, make_file()])
    array = make_array("--assume-clean", "--parity", 1, members=members)
    cleanup.callback(freezer.thaw)
    array.configure("io", backend=backend)
    array.start()
    array.request("add", device=str(spare), force=False)  # Idle, and knows of no other member.
    data, first = fill(array, 1 << 20), engine(array)
    freezer.freeze()

    def write():
        with suppress(OSError), array.client() as client:
            client.write(2 << 20, bytes(range(256)) * 4096)

    threading.Thread(target=write).start()
    counts = [Path("/sys/block", member.name, "inflight") for member in members]
    eventually(lambda: sum(file.read_text().split() != ["0", "0"] for file in counts) >= 2)
    os.kill(first, signal.SIGKILL)
    eventually(lambda: "Waiting for earlier I/O" in array.log)
    assert "served again" not in array.log
    freezer.thaw()
    eventually(lambda: "served again" in array.log)
    assert "left out" not in array.log and array.request("wait")["state"] == "clean"
    assert array.request("scrub", repair=False, wait=True)["mismatches"] == 0
    assert_holds(array, data)


@pytest.mark.parametrize(("backend", "kills"), [("io_uring", 2), ("threads", 1)])
def test_a_fresh_serve_follows_kill_9(serve, freezer, cleanup, backend, kills):
    with socket.create_server(("127.0.0.1", 0)) as spare:
        address = spare.getsockname()
    array = serve(backend, tcp=f"127.0.0.1:{address[1]}")
    data = hang_and_fail(array, freezer)
    for seed in range(kills):
        clients = [connect(array, cleanup), cleanup.enter_context(socket.create_connection(address))]
        for client in clients:
            negotiate(client)
        array.kill()
        with suppress(OSError):  # It may be left in the queue of a dead engine's listener.
            clients.append(connect(array, cleanup))
        array.start()
        assert all(map(is_hung_up_on, clients))
        assert_left_out(array)
        assert_holds(array, data)
        data = fill(array, seed=seed)
    assert_rejoins(array, freezer, data)


def test_a_fresh_serve_follows_sigterm(serve, freezer):
    array = serve("io_uring")
    data = hang_and_fail(array, freezer)
    assert array.stop() == 0
    array.start()
    assert_left_out(array)
    assert_holds(array, data)


def test_nothing_is_taken_from_a_dead_engine_while_another_lives(serve, freezer, cleanup, monkeypatch):
    """That one may have taken the same drives, and outlived its supervisor."""
    array = stuck_engine(serve, freezer)
    monkeypatch.setattr(takeover, "_DRAIN_SECONDS", 1)
    ours = takeover_of(array, cleanup)
    with subprocess.Popen(["cat"], stdin=subprocess.PIPE, pass_fds=[ours.mark]):
        assert ours.take_over(os.getpid()) == []
    drives = ours.take_over(os.getpid())
    for fd in drives:
        cleanup.callback(os.close, fd)
    assert {Path(f"/proc/self/fd/{fd}").readlink() for fd in drives} == set(array.members)


def test_where_the_system_refuses_it_says_so_and_waits_for_the_drive(serve, freezer, cleanup, monkeypatch):
    array, said = stuck_engine(serve, freezer), []

    def refuse(pidfd, fd):
        raise PermissionError(1, "pidfd_getfd: Operation not permitted")

    monkeypatch.setattr(takeover, "copy_descriptor", refuse)
    monkeypatch.setattr(takeover, "log", lambda _, line: (said.append(line), freezer.thaw()))
    assert takeover_of(array, cleanup).take_over(os.getpid()) == []
    assert len(said) == 1 and "pidfd_getfd: Operation not permitted" in said[0]
    eventually(lambda: all(map(is_free, array.members)))


TWO_WRITES = """
import mmap, sys
from toleraid.drives import ZEROS, Kind, Op, open_drive, ring
ring._MAX_WORKERS = 1  # As when the process dies before a second worker has woken.
loop, buffer = ring.RingLoop(), mmap.mmap(-1, 4096, mmap.MAP_PRIVATE)
buffer.write(b"x" * 4096)
buffers = {"data": [memoryview(buffer)], "zeros": [ZEROS[:4096]], "unmap": []}[sys.argv[1]]
for path in sys.argv[2:]:  # Reaching past the end of a file takes a worker.
    op = Op(Kind.WRITE if buffers else Kind.UNMAP, 16 << 20, 4096, buffers)
    loop.device(open_drive(path, writable=True)).start(op, print)
    loop.call_later(0.2, lambda: None)
    loop.run_once()
print(flush=True)
sys.stdin.read()
"""


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGSEGV])
@pytest.mark.parametrize("kind", ["data", "zeros", "unmap"])
def test_a_write_queued_behind_a_hung_drive_never_lands(array, freezer, make_file, cleanup, kind, number):
    ours, sound = takeover_of(array, cleanup), make_file(16)
    overwrite(sound, 16 << 20, b"kept")
    cleanup.callback(freezer.thaw)
    freezer.freeze()
    argv = [sys.executable, "-c", TWO_WRITES, kind, freezer.file, sound]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(argv, env=module_environment(), pass_fds=[ours.mark], **pipes) as writer:
        try:
            assert writer.stdout.readline() == b"\n"
            resource.prlimit(writer.pid, resource.RLIMIT_CORE, (0, 0))
            writer.send_signal(number)
            for fd in ours.take_over(os.getpid()):
                os.close(fd)
        finally:
            freezer.thaw()
    assert sound.read_bytes()[16 << 20 :] == b"kept"
