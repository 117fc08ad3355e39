"""A latency histogram that is cheap enough to feed with every operation."""

_BUCKETS = 21
_TICKS_PER_SECOND = 15625  # 64 microseconds.

LATENCY_BOUNDS_SECONDS = tuple(2**bucket / _TICKS_PER_SECOND for bucket in range(_BUCKETS))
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


def latencies_by_kind() -> dict[str, Latencies]:
    return {kind: Latencies() for kind in ("read", "write", "flush")}
