"""How much the server holds for its clients, and how long it waits for them."""

from dataclasses import dataclass, fields

KERNEL_WRITE_BYTES = 64 << 20
"""The most that `attach` lets the kernel have in flight in writes."""

_LEAST_PAYLOAD_BYTES = 72 << 20


@dataclass(frozen=True, kw_only=True)
class Limits:
    connections: int = 128
    payload_bytes: int = 96 << 20
    """Over all connections: half for reads, half for everything else."""
    requests: int = 6144
    """Over all connections, halved likewise: a request counts as at least payload_bytes / requests."""
    connection_bytes: int = 16 << 20
    """A connection with this much in reads starts no more of them; likewise writes."""
    extra_write_bytes: int = KERNEL_WRITE_BYTES - (15 << 20)
    """Writes get this much more under both limits. One that is left in the socket holds up the reads behind
    it, so all of the kernel's must fit."""
    connection_requests: int = 512
    negotiation_seconds: float = 30.0
    stall_seconds: float = 2.0
    progress_bytes: int = 2 << 20
    """A client that keeps a payload waiting, and moves less than this in stall_seconds, has stalled."""
    drain_seconds: float = 2.0

    def __post_init__(self) -> None:
        for field in fields(self):
            if getattr(self, field.name) <= 0:
                raise ValueError(f"the limit {field.name} must be positive")
        if self.payload_bytes < _LEAST_PAYLOAD_BYTES:
            raise ValueError(
                f"payload_bytes must be at least {_LEAST_PAYLOAD_BYTES >> 20} MiB, "
                "to fit the largest read and the largest write with small requests beside them"
            )
        if not 64 <= self.requests <= self.payload_bytes:
            raise ValueError("requests must be between 64 and payload_bytes")
