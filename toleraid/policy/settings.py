from dataclasses import dataclass
from enum import StrEnum


class Policy(StrEnum):
    NONE = "none"
    REACTIVE = "reactive"
    PROACTIVE = "proactive"
    ADAPTIVE = "adaptive"
    COST = "cost"
    ASSISTED = "assisted"


@dataclass(frozen=True)
class ReadSettings:
    policy: Policy = Policy.ADAPTIVE
    slowdown_threshold: float = 2.0
    """A read is late once it has taken this many times its peers' median."""
    slowdown_repeats: int = 3
    """Late reads in a row that make a member suspect, and timely ones that clear it."""
    extra_reads: int = 1
    """Parity shards that `proactive` reads at once."""
    hedge_floor_seconds: float = 0.0005
    """No read is late sooner than this."""
    decode_early: bool = True
    """A system-assisted read decodes as soon as it can, not only after a miss. Off only in experiments."""
    remove_queued: bool = True
    """It then removes its sub-requests that are still queued. Likewise."""
