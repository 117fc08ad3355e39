"""Why a report may not bear a conclusion."""

from collections import Counter
from collections.abc import Iterator, Sequence

from .labels import Labels, percent
from .measuring import Measured
from .plan import Plan
from .report import Report, Row
from .statistics import FEWEST_RUNS, SAMPLES_BEYOND

_TAIL_ALLOWANCE = 5
"""A p99 rests on a hundredth of the requests, so it varies more than throughput on the quietest machine."""

_KEEPS_UP = 0.85
_REMEDY = "Quieten the machine, or raise --duration."


def cautions(plan: Plan, measured: Measured, report: Report) -> Iterator[str]:
    labels = Labels(row.case for row in report.rows)

    def varying(what: str, ranges: Sequence[tuple[float, Row]], limit: float) -> Iterator[str]:
        if over := [pair for pair in ranges if pair[0] > limit]:
            worst, row = max(over, key=lambda pair: pair[0])
            yield (
                f"Runs vary too much to conclude from small differences: {what} ranges over more than "
                f"{limit * 100:g}% in {len(over)} of {len(report.rows)} cases, and up to {percent(worst)} "
                f"({labels.name(row.case)}). {_REMEDY}"
            )

    limit = plan.max_relative_range
    # In an open loop the throughput is that of the arrivals, which vary by design.
    closed = [row for row in report.rows if not row.case.rate]
    yield from varying("throughput", [(row.iops.relative_range, row) for row in closed], limit)
    if swamped := [row for row in report.rows if row.iops.median < _KEEPS_UP * (row.case.rate or 0)]:
        yield (
            f"The array did not keep up with the rate in {len(swamped)} of {len(report.rows)} cases, such as "
            f"{labels.name(swamped[0].case)}. Their latencies would grow with --duration."
        )
    for name in report.operations:
        p99s = [(row.latency[name].run_p99_seconds, row) for row in report.rows if name in row.latency]
        ranges = [(p99.relative_range, row) for p99, row in p99s if p99]
        yield from varying(f"the {name} p99", ranges, limit * _TAIL_ALLOWANCE)
        if short := len(report.rows) - len(ranges):
            yield (
                f"In {short} of {len(report.rows)} cases a run had under {100 * SAMPLES_BEYOND} {name}s, too "
                "few for a p99, so their tails are not compared. Raise --duration."
            )
    states = Counter(run.state for runs in measured.values() for run in runs)
    if len(states) > 1:
        tally = ", ".join(f"{count} {state}" for state, count in states.items())
        yield f"The runs found the array in different states ({tally}), so they are not alike."
    if plan.runs < FEWEST_RUNS:
        yield f"{plan.runs} runs cannot tell a difference from chance. Use --runs {FEWEST_RUNS} or more."
