"""A report as tables of text."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

from .labels import Labels, figure, percent, seconds
from .report import Comparison, Ratio, Report
from .statistics import SAMPLES_BEYOND

_NOTHING = "-"
_GAP = 2
_STRONG_CORRELATION = 0.7


@dataclass(frozen=True)
class Table:
    title: str
    headings: list[str]
    numbers_from: int
    rows: list[list[str]]
    notes: list[str]

    def fitted(self, columns: int) -> Iterator["Table"]:
        """Pieces that fit a terminal that wide, each with the labels and some of the numbers."""
        lines = [self.headings, *self.rows]
        widths = [max(map(len, cells)) + _GAP for cells in zip(*lines, strict=True)]
        start = labels = self.numbers_from
        while start < len(widths):
            end = start + 1
            while end < len(widths) and sum(widths[:labels] + widths[start : end + 1]) - _GAP <= columns:
                end += 1
            headings, *rows = (line[:labels] + line[start:end] for line in lines)
            yield replace(self, headings=headings, rows=rows)
            start = end


def tables(report: Report) -> Iterator[Table]:
    labels = Labels(row.case for row in report.rows)
    yield _throughput(report, labels)
    yield from (_latency(report, labels, operation) for operation in report.operations)
    yield _windows(report, labels)
    if report.comparisons:
        yield _comparisons(report, labels)


def _throughput(report: Report, labels: Labels) -> Table:
    rows = [
        [
            *labels.cells(row.case),
            *map(figure, (row.iops.median, row.bytes_per_second / (1 << 20))),
            *map(percent, (row.iops.relative_range, row.iops.rsd)),
            _NOTHING if row.extra_read_ratio is None else f"{row.extra_read_ratio:.0%}",
        ]
        for row in report.rows
    ]
    headings = [*labels.headings, "IOPS", "MiB/s", "Range", "RSD", "Extra reads"]
    note = "Medians of the runs. Range is the best run less the worst, over their mean."
    return Table("Throughput", headings, len(labels.headings), rows, [note])


def _latency(report: Report, labels: Labels, operation: str) -> Table:
    rows = []
    for row in report.rows:
        if latency := row.latency.get(operation):
            times = latency.p50_seconds, latency.p99_seconds, latency.p999_seconds, latency.max_seconds
            rows.append(
                [
                    *labels.cells(row.case),
                    str(latency.requests),
                    *(_NOTHING if time is None else figure(1000 * time) for time in times),
                    percent(p99.relative_range) if (p99 := latency.run_p99_seconds) else _NOTHING,
                    f"{latency.ks_distance:.3f}",
                ]
            )
    notes = ["K-S is the greatest distance between two runs' distributions, from 0 to 1."]
    if found := report.correlations.get(operation):
        low, high = found.interval
        verdict = "strong" if low > _STRONG_CORRELATION else "positive" if low > 0 else "not established"
        notes.append(
            f"Its correlation with throughput's range is {'negative' if high < 0 else verdict}: "
            f"{found.pearson:.2f} over {found.cases} cases (95% interval {low:.2f} to {high:.2f})."
        )
    if any(_NOTHING in row for row in rows):
        notes.append(f"A percentile is left out unless {SAMPLES_BEYOND} requests lie beyond it.")
    headings = [*labels.headings, "Requests", "p50", "p99", "p99.9", "Max", "p99 range", "K-S"]
    return Table(f"{operation.title()} latency, ms", headings, len(labels.headings), rows, notes)


def _windows(report: Report, labels: Labels) -> Table:
    rows = [
        [*labels.cells(row.case), *(percent(window.median_relative_range) for window in row.windows)]
        for row in report.rows
    ]
    headings = [*labels.headings, *(seconds(window.seconds) for window in report.rows[0].windows)]
    note = "The median range across runs of the throughput within a window of each length."
    return Table("Throughput-N", headings, len(labels.headings), rows, [note])


def _comparisons(report: Report, labels: Labels) -> Table:
    rows = [
        [
            *labels.cells(each.case),
            _baseline(each),
            _ratio(each.iops_ratio),
            *(_ratio(each.p99_ratio.get(operation)) for operation in report.operations),
        ]
        for each in report.comparisons
    ]
    headings = [*labels.headings, "Over", "IOPS", *(f"{name.title()} p99" for name in report.operations)]
    note = "Medians of each round's ratio. ~ marks one that the runs cannot tell from 1."
    return Table("Ratios", headings, len(labels.headings) + 1, rows, [note])


def _baseline(comparison: Comparison) -> str:
    case, baseline = comparison.case, comparison.baseline
    return baseline.drives if baseline.policy == case.policy else f"policy {baseline.policy}"


def _ratio(ratio: Ratio | None) -> str:
    return _NOTHING if ratio is None else f"{'' if ratio.conclusive else '~'}{figure(ratio.median)}"
