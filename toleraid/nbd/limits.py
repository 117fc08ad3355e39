"""How much the server holds for its clients, and how long it waits for them."""

from dataclasses import dataclass, fields

KERNEL_WRITE_BYTES = 64 << 20
"""The most that `attach` lets the kernel have in flight in writes."""

_LEAST_BUDGET_BYTES = 36 << 20


@dataclass(frozen=True, kw_only=True)
class Limits:
    connections: int = 128
    read_bytes: int = 48 << 20
    """Over all connections."""
    write_bytes: int = 96 << 20
    """Over all connections, for every command but reads."""
    least_request_bytes: int = 16 << 10
    """A request counts as at least this, which bounds their number."""
    connection_read_bytes: int = 16 << 20
    """A connection with this much in reads starts no more of them."""
    connection_write_bytes: int = KERNEL_WRITE_BYTES + (1 << 20)
    """A write that is left in the socket holds up the reads behind it, so all of the kernel's must fit."""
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
        if min(self.read_bytes, self.write_bytes) < _LEAST_BUDGET_BYTES:
            raise ValueError(
                f"read_bytes and write_bytes must be at least {_LEAST_BUDGET_BYTES >> 20} MiB, "
                "to fit the largest request with small ones beside it"
            )
