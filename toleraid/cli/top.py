"""A live view of each member's latency, slowdown, queue and hedges."""

import os
import select
import signal
import sys
import termios
import time
import tty
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Annotated

import typer

from toleraid.daemon.common.control_client import request
from toleraid.daemon.common.errors import OperatorError, UsageError
from toleraid.daemon.common.location import Location, locate
from toleraid.daemon.common.messages import Message
from toleraid.daemon.common.text import format_size, parse_duration
from toleraid.daemon.monitor.verdict import condition, describe_safety

from .arguments import Array, Json, parsed
from .output import Part, build_line, build_table, open_console, print_json
from .report import describe_progress, describe_stage

if TYPE_CHECKING:
    from rich.console import RenderableType

_ANSWER_SECONDS = 5.0
_SHORTEST_INTERVAL_SECONDS, _LONGEST_INTERVAL_SECONDS = 0.1, 3600.0
_SLOW = 2.0
_WIDE_COLUMNS = 110
_SHORTEST_NAME = 6


def top(
    array: Array,
    interval: Annotated[str, typer.Option(metavar="TIME", help="Between frames.")] = "1s",
    once: Annotated[bool, typer.Option("--once", help="Print one frame, as through a pipe.")] = False,
    as_json: Json = False,
) -> None:
    """Watch each member's latency, slowdown, queue and hedges. q quits."""
    seconds = parsed("--interval", parse_duration, interval)
    if not _SHORTEST_INTERVAL_SECONDS <= seconds <= _LONGEST_INTERVAL_SECONDS:
        raise UsageError(f"--interval: {interval} is not between 100ms and 1h.")
    location = locate(array)
    recent, console = _fetch(location), open_console()
    if as_json:
        print_json(recent)
    elif once or not sys.stdout.isatty() or console.is_dumb_terminal:
        console.print(build_frame(recent, console.width))
    else:
        _watch(location, seconds)


def _fetch(location: Location) -> Message:
    recent: Message = request(location, "recent", timeout=_ANSWER_SECONDS)
    return recent


def _watch(location: Location, seconds: float) -> None:
    from rich.live import Live

    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))  # So the terminal is restored.
    console = open_console()
    with _keyboard() as keys, Live(console=console, screen=True, auto_refresh=False) as live:
        while True:
            try:
                frame = build_frame(_fetch(location), console.width)
            except OperatorError as error:  # It may be restarting, which is just when one watches.
                frame = build_line((str(error), "warning"), " Still watching; q quits.")
            live.update(frame, refresh=True)
            if keys is None:
                time.sleep(seconds)
            elif select.select([keys], [], [], seconds)[0] and os.read(keys, 1) in (b"q", b"Q", b""):
                return


@contextmanager
def _keyboard() -> Iterator[int | None]:
    """A descriptor that gives keys as they are pressed, if there is a keyboard."""
    if not sys.stdin or not sys.stdin.isatty():
        yield None
        return
    keys = sys.stdin.fileno()
    before = termios.tcgetattr(keys)
    try:
        tty.setcbreak(keys)
        yield keys
    finally:
        termios.tcsetattr(keys, termios.TCSAFLUSH, before)


def build_frame(recent: Message, width: int) -> "RenderableType":
    from rich.console import Group

    name = recent["name"], "bold"
    if not recent["engine_up"]:
        return build_line(name, ": the engine is not running. See the daemon's log.")
    lines = [
        build_line(name, " is ", (condition(recent), condition(recent)), f": {describe_safety(recent)}."),
        build_line(f"Reads   {_traffic(recent['read'])}"),
        build_line(f"Writes  {_traffic(recent['write'])}"),
        build_line(f"Hedges  {_rate(recent['hedges_per_second'])}/s under the {recent['policy']} policy"),
        build_line(f"Tails   {', '.join(map(_times, recent['tails'])) or 'too little I/O to tell'}"),
    ]
    if stage := recent.get("stage"):  # The last release's supervisor has no such key.
        lines.append(build_line(f"Stage   {_stage(stage)}"))
    if recent["progress"]:
        lines.append(build_line(f"Work    {describe_progress(recent['progress'])}"))
    footer = f"Last {recent['window_seconds']:.0f} s. Times are means in ms. Queue is at the drive + waiting."
    return Group(*lines, "", _members(recent["members"], width), "", build_line((footer, "dim")))


def _members(members: list[Message], width: int) -> "RenderableType":
    wide = width >= _WIDE_COLUMNS
    rows = [_cells(member, wide) for member in members]
    headings = list(rows[0])
    others = sum(
        max(len(heading), *(len(_plain(row[heading])) for row in rows)) + 2
        for heading in headings
        if heading != "Member"
    )
    room = max(width - others, _SHORTEST_NAME)
    if any(len(_plain(row["Member"])) > room for row in rows):
        for row in rows:  # Names differ at the end, where a by-id name has its serial number.
            name = os.path.basename(_plain(row["Member"]))
            row["Member"] = name if len(name) <= room else f"..{name[2 - room :]}"
    return build_table(headings, [list(row.values()) for row in rows], numbers_from=3)


def _cells(member: Message, wide: bool) -> dict[str, Part]:
    state, slowdown = member["state"], member["slowdown"]
    cells: dict[str, Part] = {
        "#": "-" if member["slot"] is None else str(member["slot"]),
        "Member": member["path"] or "-",
        "State": state,
    }
    if state == "active" and member["stalled_seconds"]:
        cells["State"] = f"hung {member['stalled_seconds']:.0f}s", "problem"
    elif state == "active" and member["slow"]:
        cells["State"] = "slow", "warning"
    for operation, letter in ("read", "R"), ("write", "W"):
        cells[f"{letter}/s"] = _rate(member[operation]["per_second"])
        cells[f"{letter} ms"] = _ms(member[operation]["mean_seconds"])
        if wide:
            cells[f"{letter} p99"] = _ms(member[operation]["p99_seconds"])
    cells["Slowdown"] = (
        "-" if slowdown is None else (_times(slowdown), "problem" if slowdown >= _SLOW else "")
    )
    cells["Queue"] = f"{member['in_flight']}+{member['waiting']}"
    cells["Hedges/s"] = _rate(member["hedges_per_second"])
    return cells


def _plain(cell: Part) -> str:
    return cell if isinstance(cell, str) else cell[0]


def _stage(stage: Message) -> str:
    if not stage["enabled"]:
        return describe_stage(stage)
    staged = _rate(stage["staged_writes_per_second"])
    hedges = _rate(stage["write_hedges_per_second"] + stage["copy_hedges_per_second"])
    return f"{describe_stage(stage)}; {staged} staged/s, {hedges} hedges/s"


def _traffic(figures: Message) -> str:
    if figures["mean_seconds"] is None:
        return "none"
    return (
        f"{_rate(figures['per_second'])}/s, {format_size(figures['bytes_per_second'])}/s, "
        f"mean {_ms(figures['mean_seconds'])} ms, p99 under {_ms(figures['p99_seconds'])} ms"
    )


def _rate(per_second: float) -> str:
    return f"{per_second:.1f}" if 0 < per_second < 10 else f"{per_second:.0f}"


def _ms(seconds: float | None) -> str:
    if seconds is None:
        return "-"
    ms = seconds * 1000
    return f"{ms:.{2 if ms < 10 else 1 if ms < 100 else 0}f}"


def _times(slowdown: float) -> str:
    return f"{slowdown:.{1 if slowdown < 100 else 0}f}x"
