"""The page's charts. A policy has one colour throughout, and a slow drive is dashed or hollow."""

import math
from collections.abc import Callable, Sequence
from statistics import fmean

from toleraid.bench.histogram import Histogram

from .charts import Axis, Chart, Point
from .labels import Labels, figure, percent
from .measuring import Measured, Run
from .plan import Case, Plan
from .report import Report, Row, totals_of, window_requests
from .statistics import SAMPLES_BEYOND, window_sums

_MOST_POSITIONS = 200


def style_of(case: Case) -> str:
    return f"{case.policy} slow" if case.drives == "one slow" else case.policy


def tail_axes(measured: Measured, operation: str) -> tuple[Axis, Axis]:
    """For all cases, so that charts side by side can be compared."""
    pooled = [Histogram.merged(each) for runs in measured.values() if (each := _latencies(runs, operation))]
    lowest = min(each.percentile(1) for each in pooled)
    highest = max(_tail(each)[-1][0] for each in pooled)
    nines = max(1, math.ceil(math.log10(max(each.count for each in pooled) / SAMPLES_BEYOND)))
    shares = [10.0**-power for power in range(nines + 1)]
    ticks = sorted([(share, f"p{100 - 100 * share:.10g}") for share in (*shares, 0.5)], reverse=True)
    return (
        Axis.log(f"{operation.title()} latency, ms", 1000 * lowest, max(highest, 1000 * lowest)),
        Axis("Percentile", ticks, logarithmic=True),
    )


def tails(measured: Measured, operation: str, axes: tuple[Axis, Axis], labels: Labels) -> Chart:
    chart = Chart(*axes)
    for case, runs in measured.items():
        if each := _latencies(runs, operation):
            for number, latencies in enumerate(each, 1):
                chart.line(_tail(latencies), f"run {case.policy}", f"{labels.name(case)}, run {number}")
            chart.line(_tail(Histogram.merged(each)), style_of(case), labels.name(case))
    return chart


def throughput_axes(plan: Plan, measured: Measured) -> tuple[Axis, Axis]:
    highest = max(iops for runs in measured.values() for _, iops in _over_time(plan, runs, max))
    return Axis.linear("Seconds into the run", plan.run_seconds), Axis.linear("IOPS", highest)


def throughput(plan: Plan, measured: Measured, axes: tuple[Axis, Axis], labels: Labels) -> Chart:
    chart = Chart(*axes)
    for case, runs in measured.items():
        chart.band(_over_time(plan, runs, min), _over_time(plan, runs, max), case.policy, labels.name(case))
        chart.line(_over_time(plan, runs, fmean), style_of(case), labels.name(case))
    return chart


def p99_axes(rows: Sequence[Row], operation: str) -> tuple[Axis, Axis]:
    rates, p99s = zip(*_p99s(rows, operation).values(), strict=True)
    return (
        Axis.linear("Requests a second", max(rates)),
        Axis.log(f"{operation.title()} p99, ms", min(p99s), max(p99s)),
    )


def p99_by_rate(rows: Sequence[Row], operation: str, axes: tuple[Axis, Axis], labels: Labels) -> Chart:
    chart, points = Chart(*axes), _p99s(rows, operation)
    for style, policy in {style_of(case): case.policy for case in points}.items():
        chart.line(sorted(point for case, point in points.items() if case.policy == policy), style, policy)
    for case, point in points.items():
        chart.dot(point, style_of(case), f"{labels.name(case)}: {figure(point[1])} ms")
    return chart


def has_p99_by_rate(row: Row, operation: str) -> bool:
    return bool(_p99s([row], operation))


def range_by_window(report: Report, labels: Labels) -> Chart:
    lengths = [window.seconds for window in report.rows[0].windows]
    highest = max(window.median_relative_range for row in report.rows for window in row.windows)
    chart = Chart(Axis.log("Window, seconds", lengths[0], lengths[-1]), _range_axis(highest))
    for row in report.rows:
        points = [(window.seconds, window.median_relative_range) for window in row.windows]
        chart.line(points, style_of(row.case), labels.name(row.case))
        for point in points:
            chart.dot(point, style_of(row.case), f"{labels.name(row.case)}: {percent(point[1])}")
    return chart


def range_by_distance(report: Report, operation: str, labels: Labels) -> Chart:
    points = {
        row.case: (row.latency[operation].ks_distance, row.iops.relative_range)
        for row in report.rows
        if operation in row.latency
    }
    distances, ranges = zip(*points.values(), strict=True)
    chart = Chart(Axis.linear(f"K-S distance of {operation}s", max(distances)), _range_axis(max(ranges)))
    for case, point in points.items():
        chart.dot(point, style_of(case), labels.name(case))
    return chart


def _p99s(rows: Sequence[Row], operation: str) -> dict[Case, Point]:
    return {
        row.case: (row.case.rate, 1000 * latency.p99_seconds)
        for row in rows
        if row.case.rate and (latency := row.latency.get(operation)) and latency.p99_seconds
    }


def _range_axis(highest: float) -> Axis:
    return Axis.linear("Range of throughput", highest, lambda ratio: f"{100 * ratio:g}%")


def _latencies(runs: list[Run], operation: str) -> list[Histogram]:
    return [totals.latencies for totals in totals_of(runs, operation)]


def _tail(latencies: Histogram) -> list[Point]:
    """Milliseconds, and the share of requests that took longer. It ends where too few did."""
    floor = min(SAMPLES_BEYOND, latencies.count) / latencies.count
    points: list[Point] = []
    beyond = 1.0
    for seconds, share in zip(latencies.counts, latencies.share_up_to(latencies.values), strict=True):
        points.append((1000 * seconds, beyond))
        beyond = max(floor, 1 - float(share))
        points.append((1000 * seconds, beyond))
        if beyond == floor:
            break
    return points


def _over_time(plan: Plan, runs: list[Run], pick: Callable[[Sequence[int]], float]) -> list[Point]:
    """IOPS at the end of each window, picked from those of the runs."""
    width = math.ceil(plan.run_seconds / plan.window_seconds / _MOST_POSITIONS)
    seconds = width * plan.window_seconds
    positions = zip(*(window_sums(window_requests(run), width) for run in runs), strict=True)
    return [(number * seconds, pick(position) / seconds) for number, position in enumerate(positions, 1)]
