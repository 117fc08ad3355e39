"""When not to wait for a member. Latencies in, decisions out, and no I/O."""

from .cost import Estimates
from .hedging import Hedging, Pace
from .lateness import WriteLateness, WritePace
from .settings import Policy, ReadSettings

__all__ = ["Estimates", "Hedging", "Pace", "Policy", "ReadSettings", "WriteLateness", "WritePace"]
