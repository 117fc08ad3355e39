"""Running the operator's command on each change of health. It has a thread, and nothing waits for it."""

import os
import signal
import socket
import subprocess
import sys
import threading
import time
from collections import deque
from collections.abc import Collection, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Literal, NamedTuple

from ..common.errors import OperatorError
from ..common.location import Location
from ..common.log import log
from ..common.messages import Message, encode
from ..common.text import printable
from .verdict import headline, is_damaged, next_steps, troubles

Severity = Literal["ok", "warning", "critical"]

_STARTER = Path(__file__).parents[1] / "alert_main.py"
_MOST_WAITING = 32
"""Beyond that the oldest are dropped, so the last alert is always the present health."""
_CLOSING_SECONDS = 5.0
_SOUND = ("active", False, False), ("spare", False, False)
_OF_SYSTEMD = "NOTIFY_SOCKET", "WATCHDOG_USEC", "WATCHDOG_PID"
_ONLY_OF_SNAPSHOTS = "latencies", "waiting", "in_flight"


class AlertCommand(NamedTuple):
    words: Sequence[str]
    seconds: float

    def run(self, facts: Message) -> None:
        """Raises OperatorError. What it prints goes to our standard error."""
        if not self.words:
            raise OperatorError("No alert was sent, because the config has no `command` under [alerts].")
        environment = {name: value for name, value in os.environ.items() if name not in _OF_SYSTEMD}
        for key in "event", "array", "severity", "summary":
            environment[f"TOLERAID_{key.upper()}"] = printable(facts[key])
        name = f"The alert command {self.words[0]}"
        try:
            with open(os.memfd_create("alert"), "r+b") as given:
                given.write(encode(facts))
                given.seek(0)
                argv = [sys.executable, "-IS", str(_STARTER), *self.words]
                process = subprocess.Popen(
                    argv, stdin=given, stdout=2, env=environment, start_new_session=True
                )
            code = process.wait(self.seconds)
        except (OSError, UnicodeError) as error:
            raise OperatorError(f"{name} could not be started: {error}.") from None
        except subprocess.TimeoutExpired:
            with suppress(OSError):
                os.killpg(process.pid, signal.SIGKILL)
            threading.Thread(target=process.wait, daemon=True).start()  # A hung drive may keep it.
            raise OperatorError(f"{name} was killed after {self.seconds:g} s. See alerts.timeout.") from None
        if code:
            raise OperatorError(f"{name} {f'exited {code}' if code > 0 else f'got signal {-code}'}.")


def facts_of_event(location: Location, event: str, severity: Severity, summary: str) -> Message:
    about = {"event": event, "array": location.name, "host": socket.gethostname(), "time": time.time()}
    return about | {"severity": severity, "summary": summary, "details": [], "status": None}


def facts_of_status(location: Location, event: str, status: Message) -> Message:
    members = [_without_measurements(member) for member in status["members"]]
    details = [*troubles(status), *filter(None, [status["note"]]), *next_steps(status, location.argument)]
    facts = facts_of_event(location, event, _severity(status), headline(status))
    return facts | {"details": details, "status": _without_measurements(status) | {"members": members}}


class Alerts:
    def __init__(self, location: Location, command: AlertCommand) -> None:
        self.command = command
        self._location = location
        self._refusal_file = location.control_socket.with_suffix(".refused")
        self._health: object = None
        self._waiting: deque[Message] = deque(maxlen=_MOST_WAITING)
        self._wake = threading.Event()
        self._closing = False
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def note(self, status: Message, slow: Collection[str]) -> None:
        """`slow` has the UUIDs of members that have lately been so. A sound array starts without an alert."""
        members = [member | {"slow": member["uuid"] in slow} for member in status["members"]]
        status = status | {"members": members}
        before, self._health = self._health, _health(status)
        if before is None:
            with suppress(OSError):
                self._refusal_file.unlink()
                before = "refused"
        if self._health != before and (before is not None or _severity(status) != "ok"):
            self._send(facts_of_status(self._location, "health", status))

    def note_crash(self, message: str) -> None:
        self._send(facts_of_event(self._location, "engine_died", "warning", message))

    def tell_of_refusal(self, message: str) -> None:
        """Waits for the command. Until that succeeds once for a cause, though systemd keeps starting us."""
        with suppress(OSError):
            if self._refusal_file.read_bytes() == os.fsencode(message):
                return
        facts = facts_of_event(
            self._location, "not_served", "critical", f"{self._location.name} is not served."
        )
        if self.command.words and self._deliver(facts | {"details": [message]}):
            with suppress(OSError):
                self._refusal_file.write_bytes(os.fsencode(message))

    def close(self) -> None:
        self._closing = True
        self._wake.set()
        self._thread.join(_CLOSING_SECONDS)

    def _send(self, facts: Message) -> None:
        if self.command.words:
            self._waiting.append(facts)
            self._wake.set()

    def _run(self) -> None:
        while self._waiting or not self._closing:
            if not self._waiting:
                self._wake.wait()
                self._wake.clear()
            while self._waiting:
                self._deliver(self._waiting.popleft())

    def _deliver(self, facts: Message) -> bool:
        try:
            self.command.run(facts)
        except OperatorError as error:
            log("error", f"{error} The array is unaffected.")
            return False
        return True


def _health(status: Message) -> object:
    members = {(m["uuid"], m["state"], m["slow"], bool(m["read_errors"])) for m in status["members"]}
    harm = status.get("lost_bytes"), status.get("disputed_bytes"), _kept_bytes(status)
    state = "clean" if status["state"] == "syncing" else status["state"]
    return state, {member for member in members if member[1:] not in _SOUND}, list(map(bool, harm))


def _severity(status: Message) -> Severity:
    if status["state"] == "failed" or status["redundancy"] <= 0 or is_damaged(status):
        return "critical"
    in_trouble = status["redundancy"] < status["parity"] or any(troubles(status)) or _kept_bytes(status)
    return "warning" if in_trouble else "ok"


def _kept_bytes(status: Message) -> int:
    return int((status.get("stage") or {}).get("kept_bytes", 0))


def _without_measurements(fields: Message) -> Message:
    return {key: value for key, value in fields.items() if key not in _ONLY_OF_SNAPSHOTS}
