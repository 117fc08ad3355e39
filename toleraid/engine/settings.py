from dataclasses import dataclass, field

from toleraid.policy import ReadSettings


@dataclass(frozen=True)
class Settings:
    reads: ReadSettings = field(default_factory=ReadSettings)
    member_timeout_seconds: float = 30.0
    """A member that holds an operation this long has failed."""
    spare_delay_seconds: float = 900.0
    """How long a member that is merely absent has to return, before a spare takes its place."""
    background_bytes_per_second: int = 0
    """Limits sync, rebuild and scrub, in bytes of each member. 0 is no limit."""
    read_only: bool = False
    force: bool = False
    """Start a bitmap array that is both dirty and degraded, and trust its parity."""
