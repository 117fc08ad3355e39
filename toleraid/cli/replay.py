import math
import sys
from collections.abc import Callable, Sequence
from dataclasses import asdict
from functools import cache
from typing import TYPE_CHECKING, Annotated, Any, TypeVar

import typer

from toleraid.bench.replay.records import Event, Format, SizeUnit, TimeUnit, Units
from toleraid.daemon.common.errors import OperatorError, UsageError
from toleraid.daemon.common.location import absolute, locate
from toleraid.daemon.common.text import counted, format_duration, format_size, parse_duration, parse_size
from toleraid.ondisk import Consistency
from toleraid.policy import Policy

from .analysis import warning_of_files
from .arguments import Json, parsed
from .completion import array_names
from .interruption import interrupt_on_first_signal
from .output import print_fields, print_json, print_table, say, warn

if TYPE_CHECKING:
    from toleraid.bench.replay.outcome import Outcome
    from toleraid.bench.replay.summary import Summary

T = TypeVar("T")

_SLOWED_LATENCY = "2ms"
_LATENCY_KEYS = "p50_ms", "p99_ms", "p999_ms", "max_ms"
_BLOCK_BYTES = 4096
_CLEAR_LINE = "\r\x1b[K"


def _option(metavar: str, help: str, *names: str) -> Any:
    return typer.Option(*names, metavar=metavar, help=help)


def _unit(of: str) -> Any:
    return typer.Option(case_sensitive=False, help=f"Of a table's {of}, if it does not say.")


def replay(
    trace: Annotated[
        str, typer.Argument(metavar="TRACE", help="A file, compressed or not, or - for a pipe.")
    ],
    array: Annotated[
        str | None,
        typer.Argument(
            metavar="[ARRAY]", help="A served array. Without it, a temporary one.", autocompletion=array_names
        ),
    ] = None,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only read and summarise the trace.")] = False,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Send ARRAY the writes too, which destroys its data.")
    ] = False,
    speed: Annotated[float | None, _option("FACTOR", "2 is twice the trace's pace.")] = None,
    rate: Annotated[float | None, _option("N", "Requests a second, in place of the trace's timing.")] = None,
    max_idle: Annotated[str | None, _option("TIME", "Shorten longer pauses to this.")] = None,
    skip: Annotated[str | None, _option("TIME", "Leave out this much of the trace's start.")] = None,
    duration: Annotated[str | None, _option("TIME", "Stop after this much of the replay.")] = None,
    max_requests: Annotated[int | None, typer.Option(min=1, metavar="N", help="Stop after so many.")] = None,
    format: Annotated[
        Format | None, typer.Option(case_sensitive=False, help="By default it is detected.")
    ] = None,
    device: Annotated[
        str | None, _option("NAME", "Only this disk, volume, LUN or file of the trace.")
    ] = None,
    event: Annotated[
        Event | None, typer.Option(case_sensitive=False, help="The blkparse action that is a request.")
    ] = None,
    time_unit: Annotated[TimeUnit | None, _unit("timestamps")] = None,
    offset_unit: Annotated[SizeUnit | None, _unit("offsets")] = None,
    length_unit: Annotated[SizeUnit | None, _unit("request sizes")] = None,
    size: Annotated[
        str | None,
        _option("SIZE", "Fold offsets into this much. By default all of ARRAY, or 256m.", "--size"),
    ] = None,
    max_in_flight: Annotated[
        int, typer.Option(min=1, max=65536, metavar="N", help="Further requests wait, and that counts.")
    ] = 256,
    timeout: Annotated[str, _option("TIME", "Stop if the array is silent this long.")] = "60s",
    policy: Annotated[
        list[str] | None, _option("NAME,...", "Temporary array: one replay under each read policy.")
    ] = None,
    slowdown: Annotated[float | None, _option("FACTOR", "Temporary array: slow one drive down.")] = None,
    latency: Annotated[
        str | None, _option("TIME", f"Temporary array: of every drive. {_SLOWED_LATENCY} with --slowdown.")
    ] = None,
    members: Annotated[
        int | None, typer.Option(min=3, max=32, metavar="N", help="Temporary array: by default 8.")
    ] = None,
    parity: Annotated[int | None, _option("N", "Temporary array: by default 2.")] = None,
    chunk: Annotated[str | None, _option("SIZE", "Temporary array: by default 64k.")] = None,
    consistency: Annotated[
        Consistency | None, typer.Option(case_sensitive=False, help="Temporary array: by default journal.")
    ] = None,
    folder: Annotated[
        str | None, _option("FOLDER", "Temporary array: where its files go.", "--folder")
    ] = None,
    as_json: Json = False,
) -> None:
    """Replay a block trace, and count latency from when each request was due.

    It reads MSR Cambridge, SYSTOR'17, Alibaba and Tencent CSV, blkparse text and fio iologs.
    """
    from toleraid.bench.replay.player import Rules
    from toleraid.bench.replay.reading import Source
    from toleraid.bench.replay.schedule import Pace, summarise
    from toleraid.bench.replay.session import Session
    from toleraid.bench.replay.targets import Temporary

    if speed is not None and rate is not None:
        raise UsageError("--rate replaces the trace's timing, which --speed multiplies. Give one of them.")
    source = Source(trace, format, event, device, Units(time_unit, offset_unit, length_unit))
    pace = Pace(
        **_given(
            speed=_within("--speed", speed, 1e-6, 1e9),
            per_second=_within("--rate", rate, 1e-6, 1e9),
            skip_seconds=_parsed("--skip", parse_duration, skip),
            max_idle_seconds=_parsed("--max-idle", _positive_duration, max_idle),
            duration_seconds=_parsed("--duration", _positive_duration, duration),
            max_requests=max_requests,
        )
    )
    if slowdown is not None and latency is None:
        latency = _SLOWED_LATENCY
    plan = _given(
        members=members,
        parity=parity,
        chunk_bytes=_parsed("--chunk", parse_size, chunk),
        consistency=consistency and consistency.value,
        folder=folder and absolute(folder),
        latency_seconds=_within("--latency", _parsed("--latency", parse_duration, latency), 0, 60),
        slowdown=_within("--slowdown", slowdown, 1, 1e6),
    )
    policies = _policies(policy or [Policy.ADAPTIVE])
    if slowdown is not None and not plan["latency_seconds"]:
        raise UsageError("--slowdown multiplies --latency, which therefore cannot be 0.")
    if array is not None and (plan or policy):
        raise UsageError(
            "Options such as --policy, --slowdown and --chunk describe a temporary array. "
            "Leave out ARRAY, or change that array with toleraid reload or toleraid emulate."
        )
    if len(policies) > 1 and source.is_pipe and not dry_run:
        raise UsageError("A pipe can be replayed under only one --policy. Save the trace to a file.")

    warn_once = cache(warn)
    size_bytes = _parsed("--size", _whole_blocks, size)
    temporary = None if dry_run or array is not None else Temporary(**plan, **_given(size_bytes=size_bytes))
    rules = Rules(
        writes=overwrite or array is None,
        max_in_flight=max_in_flight,
        timeout_seconds=parsed("--timeout", _positive_duration, timeout),
        size_bytes=temporary.size_bytes if temporary else size_bytes,
    )
    outcomes: list[Outcome] = []
    with warning_of_files():
        if dry_run:
            summary, _ = summarise(source, pace)
        else:
            interrupt_on_first_signal()
            session = Session(
                source, pace, rules, (lambda _: None) if as_json else say, warn_once, _show_progress
            )
            if temporary:
                summary, outcomes = session.on_temporary(temporary, policies)
            else:
                summary, outcomes = session.on_served(locate(str(array)))
            _on_terminal(_CLEAR_LINE)

    warnings = [*summary.warnings(), *(line for outcome in outcomes for line in outcome.warnings())]
    for warning in warnings:
        warn_once(warning)
    if as_json:
        print_json(
            {
                "trace": asdict(summary),
                "temporary_array": temporary and asdict(temporary),
                "runs": [outcome.report() for outcome in outcomes],
                "finished": not any(outcome.interrupted or outcome.failure for outcome in outcomes),
                "warnings": list(dict.fromkeys(warnings)),
            }
        )
    elif dry_run:
        _show_summary(summary)
    else:
        _show_runs([outcome.report() for outcome in outcomes])
    _raise_if_unsuccessful(outcomes)


def _given(**values: object) -> dict[str, Any]:
    return {name: value for name, value in values.items() if value is not None}


def _parsed(option: str, parse: Callable[[str], T], text: str | None) -> T | None:
    return None if text is None else parsed(option, parse, text)


def _positive_duration(text: str) -> float:
    if not (seconds := parse_duration(text)):
        raise ValueError("it must be more than 0")
    return seconds


def _whole_blocks(text: str) -> int:
    """So that folding keeps a request's alignment."""
    if not (size_bytes := parse_size(text)) or size_bytes % _BLOCK_BYTES:
        raise ValueError(f"{text} is not a multiple of 4k")
    return size_bytes


def _within(option: str, value: float | None, least: float, most: float) -> float | None:
    if value is not None and not least <= value <= most:
        raise UsageError(f"{option} is {least:g} to {most:g}, not {value:g}.")
    return value


def _policies(lists: Sequence[str]) -> list[str]:
    names = [name.strip().lower() for names in lists for name in names.split(",")]
    for name in names:
        if name not in list(Policy):
            raise UsageError(f"--policy: there is no {name!r}. There are {', '.join(Policy)}.")
    return names


def _show_progress(seconds: float, sent: int) -> None:
    _on_terminal(f"{_CLEAR_LINE}{format_duration(seconds)}, {counted(sent, 'request')}. Ctrl-C stops.\r")


def _on_terminal(text: str) -> None:
    if sys.stderr.isatty():
        print(text, end="", file=sys.stderr, flush=True)


def _show_summary(summary: "Summary") -> None:
    seconds = summary.replay_seconds
    pace = f", at {_figure(summary.requests / seconds)} requests a second" if seconds else ""
    print_fields(
        [
            ("Format", f"{summary.format}, {summary.event} events" if summary.event else summary.format),
            ("Devices", ", ".join(summary.devices) or None),
            ("Requests", summary.requests),
            ("Out of order", summary.reordered_requests or None),
            ("Highest byte", format_size(summary.extent_bytes)),
            ("Trace lasts", _span(summary.trace_seconds)),
            ("Replay takes", _span(seconds) + pace),
        ]
    )
    rows = [
        (kind, totals.requests, format_size(totals.bytes), format_size(totals.bytes / totals.requests))
        for kind, totals in summary.kinds.items()
        if totals.requests
    ]
    say("")
    print_table(["Kind", "Requests", "Bytes", "Mean size"], rows, numbers_from=1)


def _show_runs(runs: Sequence[dict[str, Any]]) -> None:
    rows = [
        [
            *(run["policy"], kind, row["requests"], row["errors"], _figure(row["per_second"])),
            *(_figure(row[key]) for key in _LATENCY_KEYS),
        ]
        for run in runs
        for kind, row in run["kinds"].items()
        if row["requests"]
    ]
    if not rows:
        say("", "No request was answered.")
        return
    say("")
    headings = [
        "Policy",
        "Kind",
        "Requests",
        "Errors",
        "Per second",
        "p50 ms",
        "p99 ms",
        "p99.9 ms",
        "Max ms",
    ]
    print_table(headings, rows, numbers_from=2)
    say("", "Latency runs from when each request was due.")
    for run in runs:
        lag = run["replayer_lag"]
        hedges = "" if run["hedges"] is None else f", {counted(run['hedges'], 'hedge')}"
        say(
            f"{run['policy']}: {format_duration(run['seconds'])}{hedges}; the replayer was late by "
            f"{_figure(lag['p99_ms'])} ms at p99, {_figure(lag['max_ms'])} ms at most."
        )


def _span(seconds: float) -> str:
    return f"{seconds:.3g} s" if 1 <= seconds < 60 else format_duration(seconds)


def _figure(value: float | None) -> str:
    if value is None:
        return "-"
    return f"{value:.{2 - min(2, math.floor(math.log10(max(value, 1))))}f}"


def _raise_if_unsuccessful(outcomes: Sequence["Outcome"]) -> None:
    for outcome in outcomes:
        if outcome.interrupted:
            warn("The replay was stopped early, and the figures are of the part before.")
            raise KeyboardInterrupt
        if outcome.failure:
            raise OperatorError(f"{outcome.failure} The figures are of the part before.")
    if errors := sum(outcome.errors for outcome in outcomes):
        raise OperatorError(f"The array answered {counted(errors, 'request')} with an error. See its status.")
