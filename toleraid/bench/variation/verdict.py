"""The page's first line. It claims a difference only where the runs bear one out."""

from collections.abc import Sequence

from .labels import figure
from .opening import Stalls, stalls_cautions
from .report import Comparison, Report


def verdict(report: Report, stalled: Stalls | None = None) -> str:
    if stalled and not any(stalls_cautions(stalled)):
        # Writes, since about 1% of reads meet a stall, which leaves their p99 to chance.
        healthy, waiting, ours = (figure(1000 * row.write.p99_seconds) for row in stalled.rows)
        return (
            f"With one emulated drive stalling, write p99 was {ours} ms, against {waiting} ms when waiting "
            f"for it and {healthy} ms when healthy."
        )
    policies = [each for each in report.comparisons if each.case.policy != each.baseline.policy]
    if slowed := [each for each in policies if each.case.drives == "one slow"]:
        return f"With one slow drive, {_compared(slowed, report.operations[0])}."
    if policies:
        return f"On healthy drives, {_compared(policies, report.operations[0])}."
    if report.comparisons:
        return f"With one slow drive, {_compared(report.comparisons, report.operations[0])}."
    return f"Nothing was compared: the array served {_span([row.iops.median for row in report.rows])} IOPS."


def _compared(comparisons: Sequence[Comparison], operation: str) -> str:
    ours = " or ".join(dict.fromkeys(each.case.policy for each in comparisons))
    case, baseline = comparisons[0].case, comparisons[0].baseline
    theirs = "healthy drives" if case.policy == baseline.policy else f"policy {baseline.policy}"
    what = f"{operation} p99"
    ratios = [each.p99_ratio[operation] for each in comparisons if operation in each.p99_ratio]
    # In an open loop the throughput is that of the arrivals.
    if len(ratios) < len(comparisons) and not case.rate:
        what, ratios = "throughput", [each.iops_ratio for each in comparisons]
    if not (firm := [ratio.median for ratio in ratios if ratio.conclusive]):
        return f"these runs cannot tell {what} under {ours} from that with {theirs}"
    rest = len(comparisons) - len(firm)
    unclear = f"; {rest} of {len(comparisons)} comparisons were inconclusive" if rest else ""
    return f"{what} under {ours} was {_span(firm)} times that with {theirs}{unclear}"


def _span(values: Sequence[float]) -> str:
    return " to ".join(dict.fromkeys((figure(min(values)), figure(max(values)))))
