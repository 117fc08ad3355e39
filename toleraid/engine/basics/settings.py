from dataclasses import dataclass, field

from toleraid.policy import ReadSettings


@dataclass(frozen=True)
class Settings:
    reads: ReadSettings = field(default_factory=ReadSettings)
    stage: bool = True
    """Whether a write in journal mode may be acknowledged from copies, before it is in place."""
    max_lagging: int = 1
    """How many slow members writes may go on without."""
    lag_threshold: float = 5.0
    """A write is late once it has taken this many times its peers' median."""
    lag_after_seconds: float = 0.2
    """How long a member may keep writes waiting before they go on without it."""
    member_timeout_seconds: float = 30.0
    """A member that holds an operation this long has failed."""
    outwait_kernel: bool = True
    """But not before the kernel has had the time to recover it."""
    spare_delay_seconds: float = 900.0
    """How long a member that is merely absent has to return, before a spare takes its place."""
    background_bytes_per_second: int = 0
    """Limits sync, rebuild and scrub, in bytes of each member. 0 is no limit."""
    least_background_bytes_per_second: int = 0
    """Below this, that work takes more of the drives' time from clients."""
    read_only: bool = False
    force: bool = False
    """Trust doubtful parity, as of a bitmap array that is both dirty and degraded."""


class LiveSettings:
    """Shared by the parts of one run, so that all of them see a reload."""

    def __init__(self, current: Settings) -> None:
        self.current = current
