"""Printing. Paths and names are the user's text, so they never pass as markup or control codes."""

import json
import sys
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

from toleraid.daemon.common.messages import Message
from toleraid.daemon.common.text import format_size, printable

if TYPE_CHECKING:
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

Part = str | tuple[str, str]
"""Text, or text and its style: rich's name for one, or a state or verdict whose colour it takes."""

_UNBOUNDED_COLUMNS = 10_000
_STATE_STYLES = {
    **dict.fromkeys(("clean", "active"), "green"),
    **dict.fromkeys(("syncing", "recovering", "rebuilding"), "yellow"),
    **dict.fromkeys(("damaged", "degraded", "failed", "missing", "lagging"), "bold red"),
}
_VERDICT_STYLES = {"ok": "green", "note": "", "stopped": "", "warning": "yellow", "problem": "bold red"}
_NARROWEST_COLUMN = 30


def describe_shape(array: Message) -> str:
    shape = f"{array['data']}+{array['parity']} {array['layout']}, {format_size(array['chunk_bytes'])} chunks"
    return shape if array["expansion"] == 1 else f"{shape}, expansion {array['expansion']}"


def print_json(value: object) -> None:
    print(json.dumps(value, indent=2))


def say(*lines: str) -> None:
    print("\n".join(map(printable, lines)), flush=True)


def warn(message: str) -> None:
    print(f"toleraid: warning: {printable(message)}", file=sys.stderr)


def print_outcome(sentence: str, as_json: bool) -> None:
    if as_json:
        print_json({"message": sentence})
    else:
        say(sentence)


def print_fields(fields: Iterable[tuple[str, object]]) -> None:
    """Labels and values, leaving out those that are None."""
    rows = [(label, value) for label, value in fields if value is not None]
    width = max(len(label) for label, _ in rows) + 2
    console = open_console()
    for label, value in rows:
        console.print(label.ljust(width), _styled(value), sep="", soft_wrap=True)


def print_line(*parts: Part, hang: int = 0) -> None:
    """With `hang`, a terminal gets it in lines, all but the first indented that far."""
    console, line = open_console(), build_line(*parts)
    if not hang or console.width - hang < _NARROWEST_COLUMN:
        console.print(line, soft_wrap=True)
        return
    for index, rest in enumerate(line[hang:].wrap(console, console.width - hang)):
        rest.rstrip()
        console.print(" " * hang if index else line[:hang], rest, sep="", soft_wrap=True)


def print_table(
    headings: Sequence[str], rows: Iterable[Sequence[object]], *, numbers_from: int | None = None
) -> None:
    open_console().print(build_table(headings, rows, numbers_from=numbers_from))


def build_line(*parts: Part) -> "Text":
    from rich.text import Text

    line, styles = Text(), _STATE_STYLES | _VERDICT_STYLES
    for part in parts:
        text, style = (part, "") if isinstance(part, str) else part
        line.append(printable(text), styles.get(style, style))
    return line


def build_table(
    headings: Sequence[str], rows: Iterable[Sequence[object]], *, numbers_from: int | None = None
) -> "Table":
    from rich.table import Table

    table = Table(box=None, pad_edge=False)
    for index, heading in enumerate(headings):
        is_number = numbers_from is not None and index >= numbers_from
        table.add_column(heading, justify="right" if is_number else "left", overflow="fold")
    for row in rows:
        table.add_row(*map(_styled, row))
    return table


def open_console() -> "Console":
    from rich.console import Console

    # Through a pipe a path stays on one line, where grep can find it.
    return Console(
        markup=False, highlight=False, emoji=False, width=None if sys.stdout.isatty() else _UNBOUNDED_COLUMNS
    )


def _styled(value: object) -> "Text":
    if isinstance(value, tuple):
        return build_line(value)
    return build_line((str(value), _STATE_STYLES.get(str(value), "")))
