"""The RAID engine. It is handed its loop and its drives, and makes no system call of its own.

This folder is the face: `Array` keeps one `Run` after another on the drives, `Volume` takes requests, and
`Commands` the operator's. Beneath it are floors, each using only those after it here: `upkeep`, `requests`,
`rows`, `records`, `members`, `basics`. docs/internals/code.md defines our words, and follows a read
and a write.
"""

from .array import Array
from .basics.reports import (
    ArrayError,
    ArrayState,
    Counters,
    Damage,
    Level,
    MemberState,
    MemberStatus,
    Progress,
    Report,
    ScrubResult,
    StageStatus,
    Status,
)
from .basics.settings import Settings
from .basics.tasks import Future, Signal, run_to_end, sleep, spawn, together
from .commands import Commands
from .members.assembly import NOT_FOUND, Muster, assemble, muster
from .members.restart_state import Continuity, RestartState
from .members.sighting import Sighting, read_backup, sight
from .status import stopped_damage, stopped_status
from .volume import Volume

__all__ = [
    "NOT_FOUND",
    "Array",
    "ArrayError",
    "ArrayState",
    "Commands",
    "Continuity",
    "Counters",
    "Damage",
    "Future",
    "Level",
    "MemberState",
    "MemberStatus",
    "Muster",
    "Progress",
    "Report",
    "RestartState",
    "ScrubResult",
    "Settings",
    "Sighting",
    "Signal",
    "StageStatus",
    "Status",
    "Volume",
    "assemble",
    "muster",
    "read_backup",
    "run_to_end",
    "sight",
    "sleep",
    "spawn",
    "stopped_damage",
    "stopped_status",
    "together",
]
