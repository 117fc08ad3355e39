"""How long the supervisor waits: for busy members, across its own pauses, and for clients that have left."""

import os
import socket
import threading
import time
from pathlib import Path
from uuid import uuid4

import pytest

from tests.system.tools import eventually, fill
from toleraid.daemon.common import clock
from toleraid.daemon.common.location import locate
from toleraid.daemon.common.messages import encode
from toleraid.daemon.monitor.alerts import AlertCommand, facts_of_event
from toleraid.daemon.storage import discovery, inflight, udev
from toleraid.daemon.storage.backing import Identity
from toleraid.daemon.storage.choice import Patience
from toleraid.daemon.supervisor.member_paths import MemberPaths

HUNG = 10_000


@pytest.mark.parametrize(
    ("busy_for", "waited"),
    [
        ([HUNG], 2),
        ([5] * 6, 6),
        ([20, 20, 22, 24, 28, 32], 32),
        ([9] * 5 + [HUNG], 16),
        ([99] * 5 + [HUNG], 114),
        ([9, 9], 10),
        ([HUNG] * 2, 16),
        ([HUNG] * 3, 180),
    ],
)
def test_how_long_a_start_of_4_and_2_waits_for_busy_members(busy_for, waited):
    patience = Patience(180)
    for seconds in range(2, HUNG, 2):
        busy = sum(end > seconds for end in busy_for)
        if not patience.lasts(seconds, busy, is_short=busy > 2):
            break
    assert seconds == waited


def test_the_gap_between_two_discards_is_not_their_end(monkeypatch):
    idle, later = inflight._Traffic(0, 5, 0, 0), inflight._Traffic(0, 6, 0, 0)
    counts = iter([idle, idle._replace(writing=1), idle, later, later, later])
    monkeypatch.setattr(inflight, "_traffic", lambda _: next(counts))
    assert [inflight._is_quiet(Identity(0, None)) for _ in range(3)] == [False, False, True]


@pytest.fixture
def pause_soon(monkeypatch):
    """In a moment an hour passes, as it does for a process that is stopped."""
    plain, paused_at = time.monotonic, time.monotonic() + 0.1
    monkeypatch.setattr(time, "monotonic", lambda: (now := plain()) + 3600 * (now > paused_at))


def test_a_drive_is_not_silent_for_our_pause(pause_soon):
    assert discovery.ask_each(lambda path: time.sleep(float(path)), ["0.3", "0.6"]) == {
        "0.3": None,
        "0.6": None,
    }


def test_an_alert_is_not_killed_for_our_pause(pause_soon, folder):
    facts = facts_of_event(locate(f"{folder}/tank.toml"), "test", "ok", "")
    AlertCommand(["sh", "-c", 'sleep 0.5; touch "$0"', f"{folder}/sent"], 60).run(facts)
    assert (folder / "sent").exists()


def test_a_limit_still_runs_out_after_a_pause(pause_soon):
    looks = []
    assert not clock.within(1, lambda seconds: looks.append(seconds) or threading.Event().wait(seconds))
    assert len(looks) >= 2 and sum(looks) < 1


def test_clients_that_give_up_waiting_leave_no_threads(array):
    def threads():
        return len(os.listdir(Path("/proc", str(array.daemon.pid), "task")))

    array.configure("recovery", rate_limit="64k")
    with array.serving():
        fill(array)
        array.request("fail", device=str(array.members[0]))
        fill(array, seed=1)
        array.request("add", device=str(array.members[0]), force=False)
        before = threads()
        for _ in range(20):
            with socket.socket(socket.AF_UNIX) as client:
                client.connect(str(locate(str(array.config)).control_socket))
                client.sendall(encode({"command": "wait", "arguments": {}}))
        assert array.status()["state"] == "recovering"
        eventually(lambda: threads() <= before)
        assert array.status()["state"] == "recovering"
        array.configure("recovery", rate_limit=0)
        array.request("reload")
        assert array.request("wait")["state"] == "clean"


def test_paths_that_are_no_members_are_forgotten(folder, monkeypatch):
    monkeypatch.setattr(udev, "describe", lambda _: None)
    paths = MemberPaths(locate(f"{folder}/tank.toml"), uuid4())
    paths.note_opened("member")
    paths.on_members([{"uuid": "a", "path": "member", "state": "active"}])
    tried = [f"{folder}/{number}" for number in range(2000)]
    for path in tried:
        paths.note_opened(path)
    assert paths.was_opened("member") and paths.was_opened(tried[-1])
    assert sum(map(paths.was_opened, tried)) <= 256
