"""From runs to figures. The names of the fields are the keys of the JSON."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import count
from statistics import median

from toleraid.bench.fio import Totals
from toleraid.bench.histogram import Histogram

from .measuring import Measured, Run
from .plan import Case, Plan
from .statistics import (
    FEWEST_RUNS,
    Spread,
    apart,
    ks_range,
    pearson,
    pearson_interval,
    relative_range,
    supported_percentile,
    window_sums,
)

OPERATIONS = "read", "write"


@dataclass(frozen=True)
class Latency:
    """Of all runs together. A percentile is None if too few requests lie beyond it."""

    requests: int
    p50_seconds: float | None
    p99_seconds: float | None
    p999_seconds: float | None
    max_seconds: float
    run_p99_seconds: Spread | None
    ks_distance: float


@dataclass(frozen=True)
class Window:
    """Throughput-N. Each position of the window has a relative range across the runs."""

    seconds: float
    median_relative_range: float
    max_relative_range: float


@dataclass(frozen=True)
class Row:
    case: Case
    iops: Spread
    bytes_per_second: float
    extra_read_ratio: float | None
    latency: dict[str, Latency]
    """By operation."""
    windows: list[Window]


@dataclass(frozen=True)
class Ratio:
    median: float
    """Of the rounds' ratios."""
    conclusive: bool


@dataclass(frozen=True)
class Comparison:
    case: Case
    baseline: Case
    iops_ratio: Ratio
    p99_ratio: dict[str, Ratio]


@dataclass(frozen=True)
class Correlation:
    """Over the cases, between an operation's K-S distance and the relative range of throughput."""

    cases: int
    pearson: float
    interval: tuple[float, float]


@dataclass(frozen=True)
class Report:
    rows: list[Row]
    comparisons: list[Comparison]
    correlations: dict[str, Correlation]

    @property
    def operations(self) -> list[str]:
        return [name for name in OPERATIONS if any(name in row.latency for row in self.rows)]


def analyse(plan: Plan, measured: Measured) -> Report:
    rows = {case: _row(plan, case, runs) for case, runs in measured.items()}
    comparisons = [_compare(rows[case], rows[baseline]) for case, baseline in _pairs(plan, list(rows))]
    correlations = {name: found for name in OPERATIONS if (found := _correlate(list(rows.values()), name))}
    return Report(list(rows.values()), comparisons, correlations)


def totals_of(runs: Sequence[Run], operation: str) -> list[Totals]:
    """Of the runs that had any such request."""
    return [totals for run in runs if (totals := getattr(run.fio, operation)).requests]


def window_requests(run: Run) -> list[int]:
    pairs = zip(run.fio.read.window_requests, run.fio.write.window_requests, strict=True)
    return [reads + writes for reads, writes in pairs]


def _row(plan: Plan, case: Case, runs: Sequence[Run]) -> Row:
    iops = Spread.of([run.fio.read.iops + run.fio.write.iops for run in runs])
    read_bytes = sum(run.read_bytes for run in runs)
    return Row(
        case=case,
        iops=iops,
        # After a warm-up, fio's own bandwidth also counts what was in flight when it ended.
        bytes_per_second=iops.median * plan.block_bytes,
        extra_read_ratio=sum(run.extra_read_bytes for run in runs) / read_bytes if read_bytes else None,
        latency={name: _latency(found, len(runs)) for name in OPERATIONS if (found := totals_of(runs, name))},
        windows=list(_windows(plan, [window_requests(run) for run in runs])),
    )


def _latency(runs: Sequence[Totals], rounds: int) -> Latency:
    each = [run.latencies for run in runs]
    pooled = Histogram.merged(each)
    p99s = [p99 for latencies in each if (p99 := supported_percentile(latencies, 99)) is not None]
    return Latency(
        requests=pooled.count,
        p50_seconds=supported_percentile(pooled, 50),
        p99_seconds=supported_percentile(pooled, 99),
        p999_seconds=supported_percentile(pooled, 99.9),
        max_seconds=max(run.worst_seconds for run in runs),
        run_p99_seconds=Spread.of(p99s) if len(p99s) == rounds else None,
        ks_distance=ks_range(each),
    )


def _windows(plan: Plan, runs: Sequence[Sequence[int]]) -> Iterator[Window]:
    """Of 1, 2, 5, 10, 20 and so on times the plan's window."""
    for width in (step * 10**power for power in count() for step in (1, 2, 5)):
        positions = zip(*(window_sums(run, width) for run in runs), strict=True)
        if not (ranges := [relative_range(position) for position in positions]):
            return
        yield Window(round(width * plan.window_seconds, 3), median(ranges), max(ranges))


def _pairs(plan: Plan, cases: Sequence[Case]) -> list[tuple[Case, Case]]:
    """What a slow drive costs each policy, then each policy beside the first."""
    pairs = [(case, replace(case, drives="healthy")) for case in cases]
    pairs += [(case, replace(case, policy=plan.policies[0])) for case in cases]
    return [(case, baseline) for case, baseline in pairs if baseline != case and baseline in cases]


def _compare(row: Row, baseline: Row) -> Comparison:
    p99_ratio = {}
    for name in (name for name in row.latency if name in baseline.latency):
        ours, theirs = row.latency[name].run_p99_seconds, baseline.latency[name].run_p99_seconds
        if ours and theirs:
            p99_ratio[name] = _ratio(ours, theirs)
    return Comparison(row.case, baseline.case, _ratio(row.iops, baseline.iops), p99_ratio)


def _ratio(ours: Spread, theirs: Spread) -> Ratio:
    ratios = [our / their for our, their in zip(ours.runs, theirs.runs, strict=True)]
    return Ratio(median(ratios), len(ratios) >= FEWEST_RUNS and apart(ours.runs, theirs.runs))


def _correlate(rows: Sequence[Row], operation: str) -> Correlation | None:
    rows = [row for row in rows if operation in row.latency]
    distances = [row.latency[operation].ks_distance for row in rows]
    if (coefficient := pearson(distances, [row.iops.relative_range for row in rows])) is None:
        return None
    return Correlation(len(rows), coefficient, pearson_interval(coefficient, len(rows)))
