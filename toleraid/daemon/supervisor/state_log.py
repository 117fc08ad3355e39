"""Log lines for what shows only from one snapshot to the next. The engine logs its own decisions."""

import time

from toleraid.engine import Level

from ..common.log import log
from ..common.messages import Message
from ..monitor.episodes import CALM_SECONDS
from ..systemd.notify import notify


class StateLog:
    def __init__(self) -> None:
        self._state: str | None = None
        self._last_slow: dict[str, float] = {}

    def note(self, snapshot: Message) -> None:
        now, state = time.monotonic(), snapshot["state"]
        if self._state not in (None, state):
            level: Level = "error" if state == "failed" else "warning" if state == "degraded" else "info"
            log(level, f"Array {snapshot['name']} is now {state}.")
            notify(f"STATUS=The array is {state}.")
        self._state = state
        active = {member["uuid"]: member for member in snapshot["members"] if member["state"] == "active"}
        self._last_slow = {uuid: at for uuid, at in self._last_slow.items() if uuid in active}
        for uuid, member in active.items():
            if member["slow"]:
                if uuid not in self._last_slow:
                    log("warning", f"{name_of(member)} is slow to read.")
                self._last_slow[uuid] = now
            elif now - self._last_slow.get(uuid, now) > CALM_SECONDS:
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
