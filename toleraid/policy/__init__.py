"""When not to wait for a member. Latencies in, decisions out, and no I/O."""

from .copying import CopyPace, CopyTiming
from .cost import Estimates
from .hedging import Hedging
from .lateness import WriteLateness, WritePace
from .pace import Pace
from .read_plan import Attempt, Candidate, ReadPlan
from .settings import Policy, ReadSettings

__all__ = [
    "Attempt",
    "Candidate",
    "CopyPace",
    "CopyTiming",
    "Estimates",
    "Hedging",
    "Pace",
    "Policy",
    "ReadPlan",
    "ReadSettings",
    "WriteLateness",
    "WritePace",
]
