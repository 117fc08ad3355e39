"""The two processes: starting, signals, dying, and their sockets."""

import os
import signal
import socket
import stat
import subprocess
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import pytest

from tests.system.tools import (
    PATIENCE_SECONDS,
    assert_holds,
    assert_refused,
    digests,
    eventually,
    fill,
    has_ended,
    tool,
)
from toleraid.bench.harness import run_toleraid
from toleraid.daemon.common.errors import OperatorError
from toleraid.daemon.common.launch import module_environment
from toleraid.daemon.storage.offline import examine


def is_dirty(array):
    return examine(str(array.members[0])).dirty


def sockets_in(folder):
    return sorted(path.name for path in folder.iterdir() if path.is_socket())


def open_files(pid):
    names = set()
    for link in Path(f"/proc/{pid}/fd").iterdir():
        with suppress(FileNotFoundError):
            names.add(link.readlink())
    return names


def holds_signals(pid):
    blocked = Path(f"/proc/{pid}/status").read_text().partition("SigBlk:")[2].split()[0]
    return int(blocked, 16) >> (signal.SIGTERM - 1) & 1


@pytest.mark.parametrize(
    ("target", "number"),
    [
        ("supervisor", signal.SIGTERM),
        ("group", signal.SIGTERM),
        ("group", signal.SIGINT),
        ("engine", signal.SIGTERM),
    ],
)
def test_a_signal_drains_and_exits_0(array, target, number):
    array.start()
    daemon = array.status()["daemon"]
    fill(array)
    assert is_dirty(array)
    with array.client():
        os.kill(
            {"supervisor": daemon["pid"], "group": -daemon["pid"], "engine": daemon["engine_pid"]}[target],
            number,
        )
        assert array.daemon.wait(PATIENCE_SECONDS) == 0, array.log
    assert not is_dirty(array)
    assert sockets_in(array.folder) == []
    assert "Traceback" not in array.log


def test_a_write_in_flight_is_answered_before_the_stop(array):
    array.start("--emulate")
    fill(array)
    array.emulate(latency="200ms")
    with array.client() as client, ThreadPoolExecutor() as threads:
        before = array.status()["counters"]["writes"]
        write = threads.submit(client.write, 0, b"late" * 1024)
        eventually(lambda: array.status()["counters"]["writes"] > before)
        assert array.stop() == 0
        write.result()
    with array.serving():
        assert_holds(array, b"late" * 1024)


@pytest.mark.parametrize("moment", ["importing", "finding members", "assembling"])
def test_a_signal_during_start_up_exits_0(array, moment):
    array.configure("emulation", latency="100ms")
    daemon = array.spawn()
    reached = {
        "importing": lambda: holds_signals(daemon.pid),
        "finding members": lambda: sockets_in(array.folder),
        "assembling": lambda: "EMULATED" in array.log,
    }
    eventually(reached[moment])
    os.killpg(daemon.pid, signal.SIGTERM)
    assert daemon.wait(PATIENCE_SECONDS) == 0, array.log
    assert sockets_in(array.folder) == []
    assert "Traceback" not in array.log


def test_an_orphaned_engine_drains_and_stops(array):
    array.start()
    data, engine = fill(array), array.status()["daemon"]["engine_pid"]
    array.daemon.kill()
    eventually(lambda: has_ended(engine))
    assert not is_dirty(array)
    array.kill()
    assert array.json("status")["state"] == "stopped"
    with array.serving():
        assert_holds(array, data)


def test_a_dead_engine_is_replaced_and_loses_no_acknowledged_write(array):
    with array.serving():
        with array.client() as client:
            client.write(0, data := b"never flushed" * 10000)
        first = array.status()["daemon"]["engine_pid"]
        os.kill(first, signal.SIGKILL)
        eventually(lambda: has_ended(first))
        assert_holds(array, data)
        assert array.status()["daemon"]["engine_pid"] != first
    assert array.log.count("engine process was killed") == 1


def test_serve_exits_1_when_the_engine_keeps_dying(array):
    array.start()
    for crashes in range(1, 7):
        os.kill(array.status()["daemon"]["engine_pid"], signal.SIGKILL)
        eventually(lambda crashes=crashes: array.log.count("engine process was killed") == crashes)
    assert array.daemon.wait(PATIENCE_SECONDS) == 1
    assert sockets_in(array.folder) == []


def test_the_engine_serves_on_while_the_supervisor_is_stuck(array):
    with array.serving():
        array.daemon.send_signal(signal.SIGSTOP)
        try:
            assert_holds(array, fill(array))
        finally:
            array.daemon.send_signal(signal.SIGCONT)


def test_a_hang_up_and_a_closed_log_stop_nothing(array):
    with array.serving(stderr=subprocess.PIPE):
        array.daemon.stderr.close()
        os.killpg(array.daemon.pid, signal.SIGHUP)
        array.run("fail", array.members[0])
        assert_holds(array, fill(array))


def test_only_the_engine_holds_members_and_it_loads_no_config_library(array):
    with array.serving():
        daemon = array.status()["daemon"]
        assert set(array.members) <= open_files(daemon["engine_pid"])
        assert not set(array.members) & open_files(daemon["pid"])
        assert "pydantic" not in Path(f"/proc/{daemon['engine_pid']}/maps").read_text()


def test_sockets_are_private_whatever_the_umask(array):
    with array.serving(umask=0):
        modes = {
            name: stat.S_IMODE((array.folder / name).stat().st_mode) for name in sockets_in(array.folder)
        }
    assert modes == {"array.control": 0o600, "array.sock": 0o600}


def test_a_second_serve_is_refused_and_harms_nothing(array):
    copy = array.folder / "copy.toml"
    copy.write_bytes(array.config.read_bytes())
    with array.serving():
        data = fill(array)
        assert_refused(array.run("serve", check=False), "already being served")
        assert_refused(run_toleraid("serve", copy, check=False), "in use")
        assert array.status()["state"] == "clean"
        assert_holds(array, data)


def test_a_file_at_the_socket_path_is_refused_before_any_member_is_touched(array):
    array.socket.write_text("notes")
    before = digests(array.socket, *array.members)
    assert_refused(array.run("serve", check=False), "not a socket")
    assert digests(array.socket, *array.members) == before


def test_the_daemon_is_found_from_array_alone_in_a_deep_folder(make_array, folder):
    deep = folder / ("d" * 100) / ("e" * 100)
    deep.mkdir(parents=True)
    array = make_array(where=deep)
    array.socket = folder / "elsewhere"
    (folder / "link.toml").symlink_to(array.config)
    with array.serving(cwd="/", env={**module_environment(), "XDG_RUNTIME_DIR": str(folder)}):
        for spelling, cwd in ("array.toml", deep), ("./link.toml", folder):
            assert "elsewhere" in run_toleraid("status", spelling, cwd=cwd).stdout


def test_tcp_on_loopback(array):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        array.configure("nbd", tcp=f"127.0.0.1:{port}")
        assert_refused(array.run("serve", check=False), "already in use", "nbd.tcp")
    with array.serving():
        assert int(tool("nbdinfo", "--size", f"nbd://127.0.0.1:{port}")) == array.status()["size_bytes"]


def test_a_metrics_port_in_use_gets_a_warning_and_the_array_serves(array):
    with (
        socket.create_server(("127.0.0.1", 0)) as taken,
        array.serving("--metrics", f"127.0.0.1:{taken.getsockname()[1]}"),
    ):
        assert array.status()["state"] == "clean"
    assert array.log.count("served without metrics") == 1


def test_bad_control_requests_get_an_error_and_the_array_serves_on(array):
    with array.serving():
        for garbage in b"\xff\n", b"[]\n", b'{"command": "start", "arguments": {}}\n', b"[" * 60_000 + b"\n":
            with socket.socket(socket.AF_UNIX) as connection:
                connection.connect(str(array.folder / "array.control"))
                connection.sendall(garbage)
                assert b"error" in connection.recv(4096)
        with pytest.raises(OperatorError, match="policy"):
            array.set_reads(policy="hasty")
        with pytest.raises(OperatorError, match="--emulate"):
            array.emulate(latency="1ms")
        array.set_reads(policy="Proactive")
        assert array.status()["policy"] == "proactive"
