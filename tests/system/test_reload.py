"""Changing the config of a running daemon, and what it tells systemd."""

import os
import signal
import socket
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.system.tools import (
    PATIENCE_SECONDS,
    assert_holds,
    assert_refused,
    eventually,
    fill,
    fio_verify,
)
from toleraid.daemon.common.launch import module_environment
from toleraid.daemon.common.reclaim import may_lock_memory


def test_policies_change_under_load_without_dropping_a_request(array):
    array.configure("emulation", latency="200us", stall_chance=0.02, stall="5ms")
    with array.serving(), ThreadPoolExecutor(1) as pool:
        load = pool.submit(
            fio_verify, array, "--bsrange=4k-64k", "--size=8m", "--verify_backlog=16", "--loops=3"
        )
        turns = 0
        while turns < 6 or not load.done():
            policy = ["none", "Proactive", "COST", "assisted", "reactive", "adaptive"][turns % 6]
            array.configure("reads", policy=policy, slowdown_threshold=2 + turns % 2)
            array.configure("writes", max_lagging=turns % 2)
            assert f"reads.policy to {policy.lower()}" in array.request("reload")
            assert array.status()["policy"] == policy.lower()
            turns += 1
        load.result()


def test_the_stage_is_turned_off_and_on_while_serving(array):
    assert array.json("check-config")["settings"]["writes"]["stage"] is True
    with array.serving():
        data = fill(array, 4096)
        for seed, (wanted, said) in enumerate([(False, "false"), (True, "true")], 1):
            array.configure("writes", stage=wanted)
            assert array.json("check-config")["settings"]["writes"]["stage"] is wanted
            assert array.request("reload") == f"Changed writes.stage to {said}."
            before = array.request("wait")
            data = fill(array, 4096, seed=seed) + data[4096:]
            staged = array.status()["counters"]["staged_writes"] - before["counters"]["staged_writes"]
            assert (before["stage"]["enabled"], staged) == (wanted, wanted)
            assert_holds(array, data)


def test_a_rate_limit_is_lifted_by_sighup(array, make_file):
    array.configure("recovery", rate_limit=1)
    with array.serving():
        data = fill(array)
        array.run("replace", array.members[0], make_file())
        assert array.status()["state"] == "recovering"
        array.configure("recovery", rate_limit=0)
        array.daemon.send_signal(signal.SIGHUP)
        array.run("wait")
        assert_holds(array, data)


def test_a_bad_file_is_named_and_changes_nothing(array):
    with array.serving():
        array.configure("reads", policy="none", slowdown_treshold=3)
        for command in "check-config", "reload":
            assert_refused(array.run(command, check=False), "reads.slowdown_treshold", "slowdown_threshold?")
        array.daemon.send_signal(signal.SIGHUP)
        eventually(lambda: "runs on with its old settings" in array.log)
        assert array.status()["policy"] == "adaptive"


def test_what_takes_a_restart_is_said_and_left_and_options_still_win(array):
    with array.serving("--policy", "none"):
        array.configure("reads", policy="reactive")
        array.configure("array", read_only=True)
        array.configure("io", backend="threads")
        said = array.run("reload").stdout
        assert "No running setting changed" in said and "needed for array.read_only, io.backend" in said
        assert_holds(array, fill(array))
        assert array.status()["policy"] == "none"
        array.configure("array", uuid="0" * 32)
        assert_refused(array.run("reload", check=False), "another array")


def test_check_config_reads_a_file_from_windows_and_warns_of_what_matches_nothing(array):
    text = array.config.read_text().replace("# read_only = false", "read_only = TRUE # for now")
    array.config.write_bytes(text.replace("\n", "\r\n").encode("utf-8-sig"))
    array.members[0].unlink()
    report = array.json("check-config")
    assert report["settings"]["array"]["read_only"] is True
    assert report["warnings"] == [f"{array.members[0]}, in array.members, matches nothing now."]


def test_each_change_of_state_is_logged_once(array):
    with array.serving("--emulate"):
        fill(array)
        array.emulate(latency="1ms")
        array.emulate(array.members[1], slowdown=40)
        with array.client() as client:
            eventually(
                lambda: [client.read(at << 16, 4096) for at in range(32)] and "slow to read" in array.log
            )
        array.emulate()
        array.run("fail", array.members[0])
        eventually(lambda: "is now degraded" in array.log)
        array.run("add", array.members[0])
        array.run("wait")
        eventually(lambda: "is now clean" in array.log)
    assert array.log.count(f"{array.members[1]} (slot 1) is slow to read") == 1
    assert array.log.count("is now degraded") == array.log.count("is now clean") == 1


def test_systemd_hears_of_readiness_and_of_life_only_while_the_engine_answers(array, folder):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind(address := str(folder / "notify"))

        def hear(word):
            manager.settimeout(PATIENCE_SECONDS)
            while word not in manager.recv(4096).decode().split("\n"):
                pass

        def falls_silent():
            manager.settimeout(1)
            try:
                manager.recv(4096)
            except TimeoutError:
                return True
            return False

        with array.serving(env=module_environment() | {"NOTIFY_SOCKET": address, "WATCHDOG_USEC": "400000"}):
            hear("READY=1")
            hear("WATCHDOG=1")
            os.kill(engine := array.status()["daemon"]["engine_pid"], signal.SIGSTOP)
            eventually(falls_silent)
            os.kill(engine, signal.SIGCONT)
            hear("WATCHDOG=1")
        hear("STOPPING=1")


@pytest.mark.skipif(not may_lock_memory(), reason="needs CAP_IPC_LOCK, or no memlock limit")
@pytest.mark.parametrize("wanted", [True, False])
def test_the_engines_buffers_are_allocated_and_locked(array, wanted):
    array.configure("io", lock_memory=wanted)
    with array.serving(), open(f"/proc/{array.status()['daemon']['engine_pid']}/status") as status:
        kib = {line.split(":")[0]: int(line.split()[1]) for line in status if line.startswith("Vm")}
    assert (min(kib["VmLck"], kib["VmRSS"]) >= 128 << 10) == wanted
