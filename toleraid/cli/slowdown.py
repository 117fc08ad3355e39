import math
from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated, Any

import typer

from toleraid.advisor.slowdown.options import GroupBy, Headings, Options
from toleraid.daemon.common.errors import UsageError
from toleraid.daemon.common.text import counted, format_duration, parse_duration

from .analysis import Decimal, Order, Plot, advising, drawing
from .arguments import Json, parsed
from .output import print_json, print_table, say, warn

if TYPE_CHECKING:
    from toleraid.advisor.slowdown.report import Report

_LONGEST_SECONDS = 366 * 86400
_MOST_THRESHOLD = 1e6
_MOST_ROWS = 16
_MOST_WARNINGS = 12


def _heading(what: str) -> Any:
    return typer.Option(metavar="HEADING", help=f"A table's column of {what}.")


def _devices(text: str) -> Any:
    return typer.Option(metavar="NAMES", help=f"{text}: names or patterns, with commas between.")


def slowdown(
    files: Annotated[
        list[str],
        typer.Argument(
            metavar="FILE...",
            help="The daemon's history, iostat -x, sar -d, sadf or CSV: files, folders, or - for a pipe.",
        ),
    ],
    window: Annotated[str, typer.Option(metavar="TIME", help="Latency is averaged over this long.")] = "1h",
    threshold: Annotated[float, typer.Option(help="A drive is slow from this many times the median.")] = 2.0,
    drives: Annotated[list[str] | None, _devices("Compare only these, such as 'sd[b-g]'")] = None,
    exclude: Annotated[list[str] | None, _devices("Leave these out")] = None,
    group_by: Annotated[
        GroupBy,
        typer.Option(case_sensitive=False, help="Who are peers. With no host named, a folder is one."),
    ] = GroupBy.HOST,
    interval: Annotated[
        str | None, typer.Option(metavar="TIME", help="Between iostat's reports, if they have no times.")
    ] = None,
    keep_first_report: Annotated[
        bool, typer.Option("--keep-first-report", help="For iostat -y, whose first is not since boot.")
    ] = False,
    wide: Annotated[
        bool, typer.Option("--wide", help="A table has a column for each drive, whatever the headings.")
    ] = False,
    time_column: Annotated[str | None, _heading("times")] = None,
    drive_column: Annotated[str | None, _heading("drives")] = None,
    latency_column: Annotated[str | None, _heading("latencies")] = None,
    host_column: Annotated[str | None, _heading("hosts or arrays")] = None,
    rate_column: Annotated[str | None, _heading("operations a second")] = None,
    size_column: Annotated[str | None, _heading("request sizes")] = None,
    throughput_column: Annotated[str | None, _heading("bytes a second")] = None,
    date_order: Order = None,
    decimal: Decimal = None,
    plot: Plot = None,
    as_json: Json = False,
) -> None:
    """Find the drives that are slower than their peers, in latency logs."""
    if not (math.isfinite(threshold) and 1 < threshold <= _MOST_THRESHOLD):
        raise UsageError(f"--threshold is a ratio above 1 and up to a million, not {threshold:g}.")
    options = Options(
        window_seconds=_seconds("--window", window),
        threshold=threshold,
        drives=_patterns(drives),
        exclude=_patterns(exclude),
        group_by=group_by,
        interval_seconds=None if interval is None else _seconds("--interval", interval),
        keep_first_report=keep_first_report,
        wide=wide,
        headings=Headings(
            time_column,
            drive_column,
            latency_column,
            host_column,
            rate_column,
            size_column,
            throughput_column,
        ),
        date_order=date_order,
        decimal=decimal,
    )
    with advising("slowdown", plot):
        from toleraid.advisor.slowdown.conclusion import conclude
        from toleraid.advisor.slowdown.report import measure, summarise

        warnings: list[str] = []
        try:
            groups = measure(files, options, warnings)
            if max(group.span_seconds for group in groups) < options.window_seconds:
                warnings.append("The log is no longer than one window. A shorter --window shows more.")
        finally:
            _warn(warnings)
        report = summarise(groups, options)
        if plot:
            from toleraid.advisor.slowdown.plot import draw

            with drawing(plot, 13, 6) as figure:
                draw(figure, groups, report, options)
        if as_json:
            print_json(asdict(report) | {"conclusion": conclude(report), "warnings": warnings})
        else:
            _show(report)
            say("")
            say(conclude(report))


def _seconds(option: str, text: str) -> float:
    if not 1 <= (seconds := parsed(option, parse_duration, text)) <= _LONGEST_SECONDS:
        raise UsageError(f"{option} is 1s to 366d, not {text}.")
    return seconds


def _patterns(given: list[str] | None) -> list[str]:
    return [pattern.strip() for text in given or () for pattern in text.split(",") if pattern.strip()]


def _warn(warnings: list[str]) -> None:
    for warning in warnings[:_MOST_WARNINGS]:
        warn(warning)
    if len(warnings) > _MOST_WARNINGS:
        warn(f"There are {len(warnings) - _MOST_WARNINGS} more warnings, which --json lists.")


def _show(report: "Report") -> None:
    from toleraid.advisor.slowdown.conclusion import worst_first
    from toleraid.advisor.slowdown.ratios import by_reason

    groups = f" in {len(report.groups)} groups" if len(report.groups) > 1 else ""
    say(
        f"{len(report.drives)} drives{groups}, {counted(report.windows, 'window')} of"
        f" {_time(report.window_seconds)}. Slow is {report.threshold:g} times the median latency, or more."
    )
    if report.left_out:
        say(f"Left out: {by_reason({each.name: each.reason for each in report.left_out})}.")
    if report.skipped_windows:
        say(f"Skipped: {counted(report.skipped_windows, 'window')} with too few busy drives.")

    shown = worst_first(report)[:_MOST_ROWS]
    has_latency = all(drive.mean_latency_ms is not None for drive in shown)
    has_kinds = all(drive.slow_read_windows is not None for drive in shown)
    rows = [
        (
            *(drive.name, f"{drive.slow_windows} of {drive.windows}"),
            *([drive.slow_read_windows, drive.slow_write_windows] if has_kinds else []),
            *(f"{drive.median_slowdown:.2f}", f"{drive.max_slowdown:.2f}"),
            *([f"{drive.mean_latency_ms:.2f}"] if has_latency else []),
        )
        for drive in shown
    ]
    say("")
    headings = [
        "Drive",
        "Slow windows",
        *["On reads", "On writes"] * has_kinds,
        "Median slowdown",
        "Worst",
        *["Latency, ms"] * has_latency,
    ]
    print_table(headings, rows, numbers_from=1)
    if len(shown) < len(report.drives):
        say(f"--json has the other {len(report.drives) - len(shown)}.")

    say("")
    hedging = "Slowest, not hedged", "Second, with 1 parity", "Third, with 2 parities"
    tails = [
        (
            *(label, f"{tail.tail_windows} of {report.windows}"),
            *(f"{tail.mean_slowdown:.2f}", f"{tail.max_slowdown:.2f}", f"{tail.time_saved_percent:.0f}%"),
        )
        for label, tail in zip(hedging, report.tails, strict=False)
    ]
    first = "Tail of reads" if has_kinds else "Tail"
    print_table([first, "Tail windows", "Mean slowdown", "Worst", "Time saved"], tails, numbers_from=1)
    if report.slow_windows:
        say("")
        say(_timing(report))
        say(_load(report))


def _timing(report: "Report") -> str:
    episodes = report.episodes
    lasted = counted(episodes.longest_windows or 0, "window")
    if episodes.count > 1:
        lasted = f"{lasted} at most and {episodes.median_windows:g} at the median"
    cut = f" ({episodes.cut_short} cut short by the log)" if episodes.cut_short else ""
    again = "None came back after a recovery"
    if episodes.median_recurrence_seconds is not None:
        again = (
            f"{episodes.recurrences} came after a recovery, {episodes.recurrences_within_day} within a day;"
            f" the median pause was {_time(episodes.median_recurrence_seconds)}"
        )
    return f"{counted(episodes.count, 'slowdown')} lasted {lasted}{cut}. {again}."


def _load(report: "Report") -> str:
    counts = [
        f"by {what} {found.slow_and_imbalanced_windows} of {found.slow_windows}"
        for what, found in report.imbalance.items()
        if found
    ]
    if not counts:
        return "The log has no rates or sizes, so it cannot show whether load is the cause."
    return f"Slow windows with {report.threshold:g} times the peers' load too: {', '.join(counts)}."


def _time(seconds: float) -> str:
    return format_duration(seconds).removesuffix(" 0 min").removesuffix(" 0 s")
