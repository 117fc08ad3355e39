"""When not to wait for a member. Latencies in, decisions out, and no I/O."""

from .hedging import Hedging, Pace
from .lateness import WriteLateness, WritePace
from .settings import Policy, ReadSettings

__all__ = ["Hedging", "Pace", "Policy", "ReadSettings", "WriteLateness", "WritePace"]
