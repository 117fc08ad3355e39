"""Printing. Paths and names are the user's text, so they never pass as markup or control codes."""

import json
import sys
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

from toleraid.daemon.messages import Message
from toleraid.daemon.text import format_size, printable

if TYPE_CHECKING:
    from rich.console import Console
    from rich.text import Text

_UNBOUNDED_COLUMNS = 10_000
_STATE_STYLES = {
    **dict.fromkeys(("clean", "active"), "green"),
    **dict.fromkeys(("syncing", "recovering", "rebuilding"), "yellow"),
    **dict.fromkeys(("degraded", "failed", "missing", "lagging"), "bold red"),
}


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
    console = _console()
    for label, value in rows:
        console.print(label.ljust(width), _styled(value), sep="", soft_wrap=True)


def print_table(
    headings: Sequence[str], rows: Iterable[Sequence[object]], *, numbers_from: int | None = None
) -> None:
    from rich.table import Table

    table = Table(box=None, pad_edge=False)
    for index, heading in enumerate(headings):
        is_number = numbers_from is not None and index >= numbers_from
        table.add_column(heading, justify="right" if is_number else "left", overflow="fold")
    for row in rows:
        table.add_row(*map(_styled, row))
    _console().print(table)


def _console() -> "Console":
    from rich.console import Console

    # Through a pipe a path stays on one line, where grep can find it.
    return Console(
        markup=False, highlight=False, emoji=False, width=None if sys.stdout.isatty() else _UNBOUNDED_COLUMNS
    )


def _styled(value: object) -> "Text":
    from rich.text import Text

    return Text(printable(str(value)), style=_STATE_STYLES.get(str(value), ""))
