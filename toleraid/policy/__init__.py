"""When to read parity in place of waiting. Latencies in, decisions out, and no I/O."""

from .hedging import Hedging, Pace
from .settings import Policy, ReadSettings

__all__ = ["Hedging", "Pace", "Policy", "ReadSettings"]
