import os
import platform
import tempfile
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, TypeVar

import typer

from toleraid import __version__
from toleraid.bench.variation.plan import Pattern, Plan, check_plan, open_loop_depth
from toleraid.daemon.common.errors import UsageError
from toleraid.daemon.common.location import absolute, locate
from toleraid.daemon.common.text import counted, format_duration, parse_duration, parse_size
from toleraid.ondisk import Consistency
from toleraid.policy import Policy

from .arguments import Json, parsed
from .completion import array_names
from .interruption import interrupt_on_first_signal
from .output import open_console, print_json, print_table, say, warn

if TYPE_CHECKING:
    from toleraid.bench.variation.opening import Opening
    from toleraid.bench.variation.tables import Table
    from toleraid.bench.variation.targets import Target

T = TypeVar("T")

_USUAL = {"--policy": "none,adaptive", "--depth": "8", "--chunk": "64k", "--parity": "2"}
_SWEPT = {
    "--policy": "none,reactive,proactive,adaptive",
    "--depth": "1,4,16,32",
    "--chunk": "16k,64k,256k,1m",
    "--parity": "1,2,3,4",
}
_MEMBERS, _SIZE, _LATENCY, _SLOWDOWN = 8, "64m", "2ms", 20.0
_BLOCK_SIZE = "4k"
_WINDOWS_IN_A_RUN = 20
_STARTING_FIO_SECONDS = 0.4


def bench(
    array: Annotated[
        str | None,
        typer.Argument(
            metavar="[ARRAY]", help="A served array. Without it, a temporary one.", autocompletion=array_names
        ),
    ] = None,
    policy: Annotated[str | None, typer.Option(metavar="NAMES", help="By default none,adaptive.")] = None,
    slowdown: Annotated[
        float | None, typer.Option(metavar="FACTOR", help="Of the slow drive. By default 20; 1 slows none.")
    ] = None,
    pattern: Annotated[
        Pattern, typer.Option(case_sensitive=False, help="As fio's rw.")
    ] = Pattern.RANDOM_READ,
    block_size: Annotated[str, typer.Option(metavar="SIZE", help="Of each request.")] = _BLOCK_SIZE,
    depth: Annotated[
        str | None, typer.Option(metavar="NUMBERS", help="Requests in flight. By default 8.")
    ] = None,
    rate: Annotated[
        str | None,
        typer.Option(metavar="NUMBERS", help="Requests a second, arriving at random. In place of --depth."),
    ] = None,
    size: Annotated[
        str | None,
        typer.Option("--size", metavar="SIZE", help="How much to use. By default all of ARRAY, or 64m."),
    ] = None,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Let a pattern that writes destroy the data on ARRAY.")
    ] = False,
    runs: Annotated[int, typer.Option(min=2, max=1000, help="Of each case.")] = 5,
    duration: Annotated[str, typer.Option(metavar="TIME", help="Of each run.")] = "2s",
    window: Annotated[
        str | None,
        typer.Option(metavar="TIME", help="The shortest for Throughput-N. By default 1/20 of a run."),
    ] = None,
    max_range: Annotated[
        float, typer.Option(metavar="PERCENT", help="Warn if throughput varies more.")
    ] = 10.0,
    sweep: Annotated[
        int | None,
        typer.Option(min=1, metavar="N", help="Sample N combinations of chunk, parity, policy and depth."),
    ] = None,
    seed: Annotated[int, typer.Option(min=0, help="Of that sample, and of the order of runs.")] = 1,
    chunk: Annotated[str | None, typer.Option(metavar="SIZES", help="Without ARRAY. By default 64k.")] = None,
    parity: Annotated[
        str | None, typer.Option(metavar="NUMBERS", help="Without ARRAY. By default 2.")
    ] = None,
    members: Annotated[int | None, typer.Option(min=3, max=32, help="Without ARRAY. By default 8.")] = None,
    consistency: Annotated[
        Consistency | None, typer.Option(case_sensitive=False, help="Without ARRAY. By default journal.")
    ] = None,
    latency: Annotated[
        str | None,
        typer.Option(metavar="TIME", help="Without ARRAY: emulated on every drive. By default 2ms."),
    ] = None,
    width: Annotated[
        int | None,
        typer.Option(
            min=1, max=64, help="Without ARRAY: requests that a drive serves at once. A disk has 1."
        ),
    ] = None,
    folder: Annotated[
        Path | None, typer.Option("--folder", metavar="FOLDER", help="Without ARRAY: where its files go.")
    ] = None,
    stalls: Annotated[
        bool | None,
        typer.Option(
            "--stalls/--no-stalls",
            help="Without ARRAY: first run a mixed load on a stalling drive. By default it does, unless "
            "other options choose the load or the drives.",
            show_default=False,
        ),
    ] = None,
    html: Annotated[Path | None, typer.Option(metavar="FILE", help="Also write a page with charts.")] = None,
    as_json: Json = False,
) -> None:
    """Measure a mixed load on a stalling drive, then the read policies under fio.

    It repeats each case, and says how far the runs agree. --policy, --depth, --rate, --chunk and --parity
    take lists, such as 1,8,32. With no arguments it takes a minute and a half.
    """
    from toleraid.bench.variation.opening import Opening
    from toleraid.bench.variation.page_file import check_page_file
    from toleraid.bench.variation.served import Served
    from toleraid.bench.variation.targets import Existing, Temporary

    def levels(option: str, text: str | None, parse: Callable[[str], T]) -> list[T]:
        words = ((_SWEPT if sweep else _USUAL)[option] if text is None else text).split(",")
        return list(dict.fromkeys(parsed(option, parse, word.strip()) for word in words))

    policies, depths = levels("--policy", policy, _parse_policy), levels("--depth", depth, _parse_count)
    block_bytes = parsed("--block-size", parse_size, block_size)
    rates = [] if rate is None else levels("--rate", rate, partial(_parse_count, most=1_000_000))
    if rates:
        if depth is not None:
            raise UsageError("--rate sends requests whether or not others are in flight. Leave out --depth.")
        depths = [open_loop_depth(block_bytes)]
    span_bytes = None if size is None else parsed("--size", parse_size, size)
    run_seconds = round(parsed("--duration", parse_duration, duration), 3)
    window_seconds = (
        run_seconds / _WINDOWS_IN_A_RUN if window is None else parsed("--window", parse_duration, window)
    )
    if html:
        check_page_file(html)

    target: Target
    notes = []
    parent = Path(absolute(str(folder or tempfile.gettempdir())))
    if stalls is None:
        chosen = array, policy, slowdown, depth, rate, sweep, chunk, parity, consistency, latency, width
        usual_load = pattern is Pattern.RANDOM_READ and block_bytes == parse_size(_BLOCK_SIZE)
        stalls = usual_load and all(option is None for option in chosen)
    if array is None:
        members = members or _MEMBERS
        chunks, parities = levels("--chunk", chunk, parse_size), levels("--parity", parity, _parse_count)
        if parity is None:  # A default must suit however few members there are.
            parities = [count for count in parities if count <= members - 2] or [1]
        target = Temporary(
            parent,
            members,
            consistency or Consistency.JOURNAL,
            _checked_latency(parsed("--latency", parse_duration, _LATENCY if latency is None else latency)),
            width,
        )
        whole_bytes = parse_size(_SIZE)
    else:
        _refuse(
            chunk=chunk,
            parity=parity,
            members=members,
            consistency=consistency,
            latency=latency,
            width=width,
            folder=folder,
            stalls=stalls or None,
        )
        if pattern.writes and not overwrite:
            raise UsageError(
                f"--pattern {pattern} would destroy the data on {array}, so nothing was done. "
                "Add --overwrite if it holds nothing of value, or leave out ARRAY to use a temporary one."
            )
        served = Served(locate(array))
        target, status = Existing(served), served.found
        chunks, parities, whole_bytes = [status["chunk_bytes"]], [status["parity"]], status["size_bytes"]
        if slowdown is None and not status["daemon"]["emulated"]:
            slowdown = 1.0
            notes.append("No drive is slowed, since the array is not served with --emulate.")

    plan = Plan(
        chunks_bytes=chunks,
        parities=parities,
        policies=policies,
        depths=depths,
        sweep=sweep,
        slowdown=_SLOWDOWN if slowdown is None else slowdown,
        pattern=pattern,
        block_bytes=block_bytes,
        span_bytes=whole_bytes if span_bytes is None else span_bytes,
        runs=runs,
        run_seconds=run_seconds,
        window_seconds=int(round(window_seconds * 1000, 6)) / 1000,  # fio logs whole milliseconds.
        max_relative_range=max_range / 100,
        seed=seed,
        rates=rates,
    )
    check_plan(plan)
    _carry_out(plan, target, Opening(plan, target.about, parent) if stalls else None, notes, html, as_json)


def _carry_out(
    plan: Plan,
    target: "Target",
    opening: "Opening | None",
    notes: Sequence[str],
    html: Path | None,
    as_json: bool,
) -> None:
    from toleraid.bench.fio import require_fio
    from toleraid.bench.variation.cautions import cautions
    from toleraid.bench.variation.labels import describe
    from toleraid.bench.variation.measuring import measure
    from toleraid.bench.variation.opening import CASES, stalls_cautions, stalls_table
    from toleraid.bench.variation.page import render_page
    from toleraid.bench.variation.page_file import write_page_file
    from toleraid.bench.variation.report import analyse
    from toleraid.bench.variation.tables import tables

    fio_version = require_fio()
    warnings = target.check(plan)
    for warning in warnings:  # Now, while giving up costs nothing.
        warn(warning)
    setup, cases = [*describe(plan, target.about), *notes], len(plan.cases())
    if opening:
        setup.insert(1, opening.describe())
    if not as_json:
        seconds = cases * plan.runs * (plan.warm_up_seconds + plan.run_seconds + _STARTING_FIO_SECONDS)
        if opening:
            cases, seconds = cases + len(CASES), seconds + opening.seconds
        say(*setup, f"For {counted(cases, 'case')}, allow at least {format_duration(seconds)}.")

    interrupt_on_first_signal()
    stalled = opening.measure() if opening else None
    if stalled and not as_json:
        _show([stalls_table(stalled)])
    measured = measure(
        plan, target, lambda number: None if as_json else say(f"Round {number + 1} of {plan.runs}")
    )
    report = analyse(plan, measured)
    doubts = [*(stalls_cautions(stalled) if stalled else ()), *cautions(plan, measured, report)]
    warnings += doubts
    machine = {
        "toleraid": __version__,
        "fio": fio_version,
        "kernel": platform.release(),
        "cpus": os.cpu_count(),
    }
    if as_json:
        about = {"array": asdict(target.about), "machine": machine, "plan": asdict(plan)}
        print_json(
            about | asdict(report) | {"stalls": asdict(stalled) if stalled else None, "warnings": warnings}
        )
    else:
        _show(tables(report))
    for doubt in doubts:
        warn(doubt)
    if html:
        footer = (
            f"toleraid {__version__}, {fio_version}, Linux {machine['kernel']}, {machine['cpus']} CPUs. "
            f"Seed {plan.seed}. {time.strftime('%Y-%m-%d %H:%M %Z')}."
        )
        write_page_file(html, render_page(plan, measured, report, setup, warnings, footer, stalled))
    if not as_json:
        say(f"The charts are in {html}." if html else "For charts of the tails, add --html FILE.")


def _show(tables: Iterable["Table"]) -> None:
    for table in tables:
        for index, piece in enumerate(table.fitted(open_console().width)):
            say("", f"{table.title}, continued" if index else table.title)
            print_table(piece.headings, piece.rows, numbers_from=piece.numbers_from)
        say(*table.notes)
    say("")


def _parse_policy(text: str) -> Policy:
    if text.lower() not in list(Policy):
        raise ValueError(f"{text!r} is not one of {', '.join(Policy)}")
    return Policy(text.lower())


def _parse_count(text: str, most: int = 1024) -> int:
    if not (text.isascii() and text.isdigit() and len(text) <= len(str(most)) and 1 <= int(text) <= most):
        raise ValueError(f"{text!r} is not a whole number from 1 to {most}")
    return int(text)


def _refuse(**options: object) -> None:
    for name, value in options.items():
        if value is not None:
            raise UsageError(f"--{name} describes a temporary array. Leave out either it or ARRAY.")


def _checked_latency(seconds: float) -> float:
    if seconds > 1:
        raise UsageError(f"--latency is 1s at most, not {format_duration(seconds)}. Write a unit, as in 2ms.")
    return seconds
