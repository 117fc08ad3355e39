"""The operator's command, run by a real daemon."""

import json
import os
import signal
import socketserver
import sys
import threading
from email import message_from_bytes, policy
from pathlib import Path

import pytest

from tests.system.tools import absent, assert_holds, assert_refused, eventually, fill, has_ended

MAIL_ALERT = Path(__file__).parents[2] / "monitoring" / "mail-alert"
RECORDER = """
import json, os, signal, sys
facts = json.load(sys.stdin) | {"argv": sys.argv[2:], "variable": os.environ["TOLERAID_SUMMARY"]}
with open(sys.argv[1], "a") as file:
    print(json.dumps(facts | {"blocked": len(signal.pthread_sigmask(signal.SIG_BLOCK, ()))}), file=file)
"""


def record_alerts(array):
    (file := array.folder / "alerts").touch()
    array.configure("alerts", command=[sys.executable, "-c", RECORDER, str(file), "$(touch x); `y`"])
    return lambda: list(map(json.loads, file.read_text().splitlines()))


def test_each_change_of_health_is_told_once_and_as_data(make_array):
    array = make_array(name="it's $HOME; `x`")
    alerts = record_alerts(array)
    with array.serving():
        fill(array)
        array.run("wait")
        array.run("fail", array.members[0])
        eventually(alerts)
        array.run("add", array.members[0])
        eventually(lambda: alerts()[-1]["severity"] == "ok")
    first, *_, last = alerts()
    assert len(alerts()) <= 3
    assert (first["event"], first["severity"], first["status"]["state"]) == ("health", "warning", "degraded")
    assert first["variable"] == first["summary"] and first["summary"].startswith(
        "it's $HOME; `x` is degraded"
    )
    assert first["argv"] == ["$(touch x); `y`"] and not first["blocked"]
    assert f"Slot 0 has failed: {array.members[0]}" in first["details"]
    assert "keep all data" in last["summary"]


def test_a_start_in_trouble_is_told_and_a_refusal_only_once(array):
    alerts = record_alerts(array)
    with absent(*array.members[:3]):
        for _ in range(2):
            array.run("serve", check=False)
    with absent(array.members[0]), array.serving():
        eventually(lambda: len(alerts()) == 2)
        os.kill(array.status()["daemon"]["engine_pid"], signal.SIGKILL)
        eventually(lambda: "is served again" in array.log)
    told = [(alert["event"], alert["severity"]) for alert in alerts()]
    assert told == [("not_served", "critical"), ("health", "warning"), ("engine_died", "warning")]


def test_a_refusal_is_told_again_until_the_command_succeeds(array):
    tries = array.folder / "tries"
    array.configure("alerts", command=["sh", "-c", 'echo >>"$0"; test $(wc -l <"$0") -ge 2', str(tries)])
    with absent(*array.members[:3]):
        for _ in range(3):
            array.run("serve", check=False)
    assert tries.read_text() == "\n\n"


def test_a_degraded_start_is_told_once_the_command_works(array):
    tries = array.folder / "tries"
    array.configure("alerts", command=["sh", "-c", 'cat >>"$0"; test $(wc -l <"$0") -ge 2', str(tries)])
    with absent(array.members[0]), array.serving():
        eventually(lambda: tries.exists() and tries.read_text().count("\n") == 2)
    first, second = map(json.loads, tries.read_text().splitlines())
    assert first["time"] == second["time"] and second["status"]["state"] == "degraded"


def test_a_command_that_hangs_holds_up_nothing_and_is_killed_with_its_children(array):
    child = array.folder / "child"
    array.configure(
        "alerts", command=["sh", "-c", 'sleep 600 & echo $! >"$0"; wait', str(child)], timeout="3s"
    )
    with array.serving():
        array.run("fail", array.members[0])
        eventually(lambda: child.exists() and child.read_text())
        assert_holds(array, fill(array))
        eventually(lambda: "was killed after 3 s" in array.log and has_ended(int(child.read_text())))


@pytest.mark.parametrize(
    ("command", "words"),
    [
        ([], "no `command`"),
        ("false", "exited 1"),
        ("./missing", "exited 127"),
        ("mail -s x root", "give a list"),
    ],
)
def test_a_test_says_why_it_failed(array, command, words):
    array.configure("alerts", command=command)
    assert_refused(array.run("alert", check=False), words)


class MailServer(socketserver.StreamRequestHandler):
    def handle(self):
        self.wfile.write(b"220 ready\r\n")
        for line in self.rfile:
            if line.upper().startswith(b"DATA"):
                self.wfile.write(b"354 go on\r\n")
                text = b"".join(iter(self.rfile.readline, b".\r\n"))
                self.server.mails.append(message_from_bytes(text, policy=policy.default))
            self.wfile.write(b"221 bye\r\n" if line.upper().startswith(b"QUIT") else b"250 ok\r\n")


def test_the_mail_example_sends_a_test_served_or_not(array):
    with socketserver.TCPServer(("127.0.0.1", 0), MailServer) as server:
        server.mails = []
        threading.Thread(target=server.serve_forever, daemon=True).start()
        address = f"127.0.0.1:{server.server_address[1]}"
        array.configure("alerts", command=[str(MAIL_ALERT), "admin@example.org", address])
        array.run("alert")
        with array.serving():
            array.run("alert")
        server.shutdown()
    assert [mail["To"] for mail in server.mails] == ["admin@example.org"] * 2
    assert (
        server.mails[1]["Subject"].startswith("[test]") and "array is clean" in server.mails[1].get_content()
    )
