"""The RAID engine. It is handed its loop and its drives, and makes no system call of its own.

Start with `volume.py` for what it offers, `gather.py` for a read and `change.py` for a write.
"""

from .memory import Memory, Recollection
from .reports import ArrayError, Counters, MemberStatus, Progress, Report, ScrubResult, Status
from .settings import Settings
from .status import stopped_status
from .tasks import run, spawn
from .volume import Volume

__all__ = [
    "ArrayError",
    "Counters",
    "MemberStatus",
    "Memory",
    "Progress",
    "Recollection",
    "Report",
    "ScrubResult",
    "Settings",
    "Status",
    "Volume",
    "run",
    "spawn",
    "stopped_status",
]
