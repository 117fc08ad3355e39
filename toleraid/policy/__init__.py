"""When not to wait for a member. Latencies in, decisions out, and no I/O."""

from .copying import CopyPace, CopyTiming
from .cost import Estimates
from .hedging import Hedging
from .lateness import Race, WriteLateness, WritePace
from .pace import SILENT_SECONDS, SPIN_UP_SECONDS, STANDBY_SECONDS, Pace
from .past import Past
from .read_plan import Attempt, Candidate, ReadPlan
from .settings import Policy, ReadSettings

__all__ = [
    "SILENT_SECONDS",
    "SPIN_UP_SECONDS",
    "STANDBY_SECONDS",
    "Attempt",
    "Candidate",
    "CopyPace",
    "CopyTiming",
    "Estimates",
    "Hedging",
    "Pace",
    "Past",
    "Policy",
    "Race",
    "ReadPlan",
    "ReadSettings",
    "WriteLateness",
    "WritePace",
]
