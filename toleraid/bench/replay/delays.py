"""Percentiles of any number of delays, to within 1%, in bounded memory."""

from collections import defaultdict

from toleraid.bench.histogram import Histogram

_SIGNIFICANT_BITS = 8
PERCENTS = {"p50_ms": 50, "p99_ms": 99, "p999_ms": 99.9, "max_ms": 100}


class Delays:
    def __init__(self) -> None:
        self.count = 0
        self._max_ns = 0
        self._by_upper_edge: defaultdict[float, int] = defaultdict(int)

    def add(self, ns: int) -> None:
        self.count += 1
        self._by_upper_edge[ns | ((1 << ns.bit_length()) - 1) >> _SIGNIFICANT_BITS] += 1
        if ns > self._max_ns:
            self._max_ns = ns

    def in_seconds(self) -> Histogram:
        return Histogram({min(ns, self._max_ns) / 1e9: count for ns, count in self._by_upper_edge.items()})

    def percentiles(self) -> dict[str, float | None]:
        """Never under the true figures. All None if it is empty."""
        histogram = Histogram(self._by_upper_edge)
        return {
            name: min(histogram.percentile(percent), self._max_ns) / 1e6 if self.count else None
            for name, percent in PERCENTS.items()
        }
