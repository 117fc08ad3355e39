"""Log lines for what shows only from one snapshot to the next. The engine logs its own decisions."""

import time
from collections.abc import Collection

from toleraid.engine import Level

from ..common.log import log
from ..common.messages import Message
from ..systemd.notify import notify

_CALM_SECONDS = 60.0
"""A member that comes and goes as suspect is one episode, until it has been quick for this long."""


class StateLog:
    def __init__(self) -> None:
        self._state: str | None = None
        self._last_slow: dict[str, float] = {}

    @property
    def slow(self) -> Collection[str]:
        """The UUIDs of the members that are in such an episode."""
        return self._last_slow.keys()

    def note(self, snapshot: Message) -> None:
        now, state = time.monotonic(), snapshot["state"]
        if self._state not in (None, state):
            level: Level = "error" if state == "failed" else "warning" if state == "degraded" else "info"
            log(level, f"Array {snapshot['name']} is now {state}.")
            notify(f"STATUS=The array is {state}.")
        self._state = state
        for member in snapshot["members"]:
            uuid = member["uuid"]
            if member["state"] != "active":
                self._last_slow.pop(uuid, None)
            elif member["slow"]:
                if uuid not in self._last_slow:
                    log("warning", f"{name_of(member)} is slow to read.")
                self._last_slow[uuid] = now
            elif now - self._last_slow.get(uuid, now) > _CALM_SECONDS:
                del self._last_slow[uuid]
                log("info", f"{name_of(member)} reads at its peers' pace again.")


def name_of(member: Message) -> str:
    drive = member["drive"] or {}
    facts = [
        f"slot {member['slot']}",
        drive.get("model"),
        drive.get("serial") and f"serial {drive['serial']}",
    ]
    return f"{member['path']} ({', '.join(filter(None, facts))})"
