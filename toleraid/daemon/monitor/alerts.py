"""Running the operator's command on each piece of news. It has a thread, and nothing waits for it."""

import os
import signal
import socket
import subprocess
import sys
import threading
import time
from collections import deque
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Literal, NamedTuple

from ..common.clock import ends_within, within
from ..common.errors import OperatorError
from ..common.location import Location
from ..common.log import log
from ..common.messages import Message, encode
from ..common.text import printable
from .episodes import LONGEST_CALM_SECONDS, Episodes, kept_bytes, troubles_in
from .verdict import headline, is_damaged, next_steps, troubles

Severity = Literal["ok", "warning", "critical"]

_STARTER = Path(__file__).parents[1] / "alert_main.py"
_MOST_WAITING = 32
"""Beyond that the oldest are dropped, so the last alert is always the present health."""
_CLOSING_SECONDS = 5.0
_FIRST_RETRY_SECONDS = 2.0
_MOST_TRIES = 14
"""The pause between them doubles, so the last comes four and a half hours after the first."""
_MOST_UNSENT_LISTED = 8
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
        except (OSError, UnicodeError) as error:
            raise OperatorError(f"{name} could not be started: {error}.") from None
        if not within(self.seconds, partial(_has_exited, process)):
            with suppress(OSError):
                os.killpg(process.pid, signal.SIGKILL)
            threading.Thread(target=process.wait, daemon=True).start()  # A hung drive may keep it.
            raise OperatorError(f"{name} was killed after {self.seconds:g} s. See alerts.timeout.")
        if code := process.returncode:
            raise OperatorError(f"{name} {f'exited {code}' if code > 0 else f'got signal {-code}'}.")


def _has_exited(process: "subprocess.Popen[bytes]", seconds: float) -> bool:
    with suppress(subprocess.TimeoutExpired):
        process.wait(seconds)
    return process.returncode is not None


def facts_of_event(location: Location, event: str, severity: Severity, summary: str) -> Message:
    about = {"event": event, "array": location.name, "host": socket.gethostname(), "time": time.time()}
    return about | {"severity": severity, "summary": summary, "details": [], "status": None}


def facts_of_status(location: Location, event: str, status: Message) -> Message:
    members = [_without_measurements(member) for member in status["members"]]
    details = [*troubles(status), *filter(None, [status["note"]]), *next_steps(status, location.argument)]
    facts = facts_of_event(location, event, _severity(status), headline(status))
    return facts | {"details": details, "status": _without_measurements(status) | {"members": members}}


@dataclass(eq=False)
class _Alert:
    facts: Message
    tries: int = 0
    due: float = 0.0
    unsent: list[str] = field(default_factory=list)
    """A sentence for each earlier alert that failed, and whose place this one took."""

    def replace(self, failed: "_Alert") -> None:
        when = time.strftime("%Y-%m-%d %H:%M:%S", time.localtime(failed.facts["time"]))
        line = f"The alert of {when} could not be sent: {failed.facts['summary']}"
        self.unsent = [*failed.unsent, line][-_MOST_UNSENT_LISTED:]


class Alerts:
    def __init__(self, location: Location, command: AlertCommand) -> None:
        self.command = command
        self._location = location
        self._refusal_file = location.control_socket.with_suffix(".refused")
        self._health, self._crashes = Episodes(), Episodes()
        self._has_started = False
        self._waiting: deque[_Alert] = deque(maxlen=_MOST_WAITING)
        self._changed = threading.Condition()
        self._closing = False
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def note(self, status: Message) -> None:
        """A sound array starts without an alert, unless the last one said that it was not served."""
        is_news = self._health.is_news(troubles_in(status), time.monotonic())
        if not self._has_started:
            self._has_started, is_news = True, _severity(status) != "ok"
            with suppress(OSError):
                self._refusal_file.unlink()
                is_news = True
        if is_news:
            self._send(facts_of_status(self._location, "health", status))

    def note_crash(self, message: str) -> None:
        now = time.monotonic()
        self._crashes.is_news({}, now)  # The end of a run of crashes is not told.
        if self._crashes.is_news({"crash": LONGEST_CALM_SECONDS}, now):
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

    def use(self, command: AlertCommand) -> None:
        """Alerts that have failed are tried again at once, since the config may have been mended."""
        with self._changed:
            self.command = command
            for alert in self._waiting:
                alert.due = 0.0
            self._changed.notify()

    def close(self) -> None:
        """Each waiting alert gets one more try."""
        self._closing = True
        self.use(self.command)
        ends_within(_CLOSING_SECONDS, self._thread)

    def _send(self, facts: Message) -> None:
        if self.command.words:
            with self._changed:
                self._waiting.append(_Alert(facts))
                self._changed.notify()

    def _run(self) -> None:
        while alert := self._next():
            facts, alert.tries = alert.facts, alert.tries + 1
            if not self.command.words:
                continue
            pause_seconds = _FIRST_RETRY_SECONDS * 2 ** (alert.tries - 1)
            is_last = alert.tries >= _MOST_TRIES or self._closing
            outlook = "The alert is given up." if is_last else f"It is tried again in {pause_seconds:g} s."
            if not (self._deliver(facts | {"details": facts["details"] + alert.unsent}, outlook) or is_last):
                alert.due = time.monotonic() + pause_seconds
                with self._changed:
                    if len(self._waiting) < _MOST_WAITING:
                        self._waiting.appendleft(alert)

    def _next(self) -> _Alert | None:
        """A failed alert gives way to the next of its event, so it neither delays that nor follows it."""
        with self._changed:
            while self._waiting or not self._closing:
                for failed in [alert for alert in self._waiting if alert.tries]:
                    alike = (a for a in self._waiting if a.facts["event"] == failed.facts["event"])
                    if newer := next((alert for alert in alike if not alert.tries), None):
                        newer.replace(failed)
                        self._waiting.remove(failed)
                first = min(self._waiting, key=lambda alert: alert.due, default=None)
                if first and (self._closing or first.due <= time.monotonic()):
                    self._waiting.remove(first)
                    return first
                self._changed.wait(first.due - time.monotonic() if first else None)
        return None

    def _deliver(self, facts: Message, outlook: str = "") -> bool:
        try:
            self.command.run(facts)
        except OperatorError as error:
            log("error", f"{error} The array is unaffected. {outlook}".rstrip())
            return False
        return True


def _severity(status: Message) -> Severity:
    if status["state"] == "failed" or status["redundancy"] <= 0 or is_damaged(status):
        return "critical"
    in_trouble = status["redundancy"] < status["parity"] or any(troubles(status)) or kept_bytes(status)
    return "warning" if in_trouble else "ok"


def _without_measurements(fields: Message) -> Message:
    return {key: value for key, value in fields.items() if key not in _ONLY_OF_SNAPSHOTS}
