"""A latency histogram that is cheap enough to feed with every operation."""

from typing import Final

_BUCKETS: Final = 21
_TICKS_PER_SECOND: Final = 15625  # 64 microseconds.

LATENCY_BOUNDS_SECONDS: Final = tuple(2**bucket / _TICKS_PER_SECOND for bucket in range(_BUCKETS))
"""Each bucket's upper bound, up to 67 s. One more bucket takes the rest."""


class Latencies:
    def __init__(self) -> None:
        self.counts = [0] * (_BUCKETS + 1)
        self.seconds = 0.0
        self.bytes = 0

    def record(self, seconds: float, length: int) -> None:
        bucket = int(seconds * _TICKS_PER_SECOND).bit_length()
        self.counts[bucket if bucket < _BUCKETS else _BUCKETS] += 1
        self.seconds += seconds
        self.bytes += length

    def summary(self) -> dict[str, object]:
        return {"counts": self.counts, "seconds": self.seconds, "bytes": self.bytes}


def latencies_by_kind() -> dict[str, Latencies]:
    return {kind: Latencies() for kind in ("read", "write", "flush")}


def summaries(by_kind: dict[str, Latencies]) -> dict[str, object]:
    return {kind: latencies.summary() for kind, latencies in by_kind.items()}
