"""Percentiles of any number of latencies, to within 1%, in bounded memory."""

from collections import defaultdict

_SIGNIFICANT_BITS = 8
_PER_MILLE = {"p50_ms": 500, "p99_ms": 990, "p999_ms": 999, "max_ms": 1000}


class Histogram:
    def __init__(self) -> None:
        self.count = 0
        self._max_ns = 0
        self._by_upper_edge: defaultdict[int, int] = defaultdict(int)

    def add(self, ns: int) -> None:
        self.count += 1
        self._by_upper_edge[ns | ((1 << ns.bit_length()) - 1) >> _SIGNIFICANT_BITS] += 1
        if ns > self._max_ns:
            self._max_ns = ns

    def percentiles(self) -> dict[str, float | None]:
        """By nearest rank, and never under the true figure. All None if it is empty."""
        return {name: self._quantile_ms(per_mille) for name, per_mille in _PER_MILLE.items()}

    def _quantile_ms(self, per_mille: int) -> float | None:
        seen = 0
        for edge, count in sorted(self._by_upper_edge.items()):
            seen += count
            if 1000 * seen >= per_mille * self.count:
                return min(edge, self._max_ns) / 1e6
        return None
