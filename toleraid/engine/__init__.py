"""The RAID engine. It is handed its loop and its drives, and makes no system call of its own.

This folder is the face: `Array` keeps one `Run` after another on the drives, `Volume` takes requests, and
`Commands` the operator's. Beneath it are floors, each using only those after it here: `upkeep`, `requests`,
`rows`, `records`, `members`, `basics`. docs/internals.md defines our words, and follows a read and a write.
"""

from .array import Array
from .basics.reports import (
    ArrayError,
    ArrayState,
    Counters,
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
from .members.restart_state import Continuity, RestartState
from .status import stopped_status
from .volume import Volume

__all__ = [
    "Array",
    "ArrayError",
    "ArrayState",
    "Commands",
    "Continuity",
    "Counters",
    "Future",
    "Level",
    "MemberState",
    "MemberStatus",
    "Progress",
    "Report",
    "RestartState",
    "ScrubResult",
    "Settings",
    "Signal",
    "StageStatus",
    "Status",
    "Volume",
    "run_to_end",
    "sleep",
    "spawn",
    "stopped_status",
    "together",
]
