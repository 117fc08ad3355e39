"""Copies the cells that matter into the view `cells`, as text.

DuckDB reads a file itself only if every row has the header's shape. Any other file goes through `Table`,
which alone knows what is junk. DuckDB gets descriptors and column numbers, never the user's names, which
it would take for patterns or SQL.
"""

import csv
import glob
import gzip
import os
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from typing import IO, Any

import duckdb

from ..errors import AdvisorError
from ..tables import SPACES, Skipped, Table
from .database import Database, folder_of
from .files import Field, Kind, columns, kind_of

MOST_MODELS = 5000

_FILES_AT_ONCE = 64
_GZIP_MAGIC = b"\x1f\x8b"
_HEAD_BYTES = 1 << 16


@dataclass
class Staged:
    """The column `file` is an index into the lists."""

    kind: Kind
    names: list[str] = field(default_factory=list)
    skipped: list[Skipped] = field(default_factory=list)
    separators: set[str] = field(default_factory=set)
    fate_headings: list[str] = field(default_factory=list)
    """The failure column's, each once."""


@dataclass(frozen=True)
class _Layout:
    separator: str
    width: int
    positions: tuple[int | None, ...]
    model_heading: str
    is_gzip: bool = False


def stage(
    database: Database,
    paths: Sequence[str],
    chosen: Mapping[str, str | None],
    on_progress: Callable[[int, int], None],
) -> Staged:
    wanted = columns(chosen)
    staged: Staged | None = None
    for first in range(0, len(paths), _FILES_AT_ONCE):
        on_progress(first, len(paths))
        batches: dict[_Layout | None, dict[int, Table]] = {}
        for number, path in enumerate(paths[first : first + _FILES_AT_ONCE], first):
            table = Table(path, wanted)
            kind = kind_of(table, chosen)
            staged = staged or Staged(kind)
            if kind is not staged.kind:
                raise AdvisorError(
                    f"{staged.names[0]} has {staged.kind}, and {table.name} has {kind}. "
                    "They may be of the same drives, so give one kind at a time."
                )
            staged.names.append(table.name)
            staged.skipped.append(table.skipped)
            staged.separators.add(table.separator)
            if (heading := table.heading(Field.FAILURE) or "") not in staged.fate_headings:
                staged.fate_headings.append(heading)
            batches.setdefault(_plain_layout(path, table, kind), {})[number] = table
        for layout, tables in batches.items():
            if layout and len(tables) > 1 and _copy_plain(database, layout, {n: paths[n] for n in tables}):
                continue
            for number, table in tables.items():
                if not (layout and _copy_plain(database, layout, {number: paths[number]})):
                    _copy_rewritten(database, number, table, kind)
    assert staged is not None
    names = ", ".join(f"{each.word}_cell" for each in staged.kind.fields)
    database.execute("SET VARIABLE parts = ?", [f"{glob.escape(str(folder_of(database)))}/*.parquet"])
    database.execute(
        f"CREATE VIEW cells (file, {names}) AS "
        "FROM read_parquet(getvariable('parts'), hive_partitioning = false)"
    )
    on_progress(len(paths), len(paths))
    return staged


def _plain_layout(path: str, table: Table, kind: Kind) -> _Layout | None:
    """None unless it is UTF-8 that begins with its header, at most gzipped."""
    if table.header_line > 1 or table.separator == SPACES or path != table.name or not os.path.isfile(path):
        return None
    with open(path, "rb") as file:
        is_gzip = file.read(len(_GZIP_MAGIC)) == _GZIP_MAGIC
        file.seek(-1, os.SEEK_END)
        if _ends_with_model(table) and (is_gzip or file.read() != b"\n"):
            return None
        file.seek(0)
        try:
            head = (gzip.GzipFile(fileobj=file) if is_gzip else file).readline(_HEAD_BYTES)
        except (EOFError, OSError):
            return None
    heading = table.heading(Field.MODEL) or ""
    if heading.encode() not in head:
        return None
    positions = tuple(table.positions[each] for each in kind.fields)
    return _Layout(table.separator, len(table.headings), positions, heading, is_gzip)


def _copy_plain(database: Database, layout: _Layout, paths: Mapping[int, str]) -> bool:
    """All of the files, or none."""
    with ExitStack() as stack, suppress(duckdb.InvalidInputException, duckdb.IOException):
        files = {number: stack.enter_context(open(path, "rb")) for number, path in paths.items()}
        _copy(database, layout, files)
        return True
    return False


def _copy_rewritten(database: Database, number: int, table: Table, kind: Kind) -> None:
    width = len(kind.fields)
    with tempfile.TemporaryFile("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, quoting=csv.QUOTE_ALL, lineterminator="\n")
        writer.writerow(range(width))
        writer.writerows(_whole_rows(table, kind.fields))
        file.flush()
        layout = _Layout(",", width, tuple(range(width)), table.heading(Field.MODEL) or "")
        _copy(database, layout, {number: file})


def _whole_rows(table: Table, fields: Sequence[Field]) -> Iterator[list[str]]:
    """A last row with no newline is cut if its model is only the beginning of another."""
    models: set[str] = set()
    may_be_cut = _ends_with_model(table)
    for line, cells, ends_the_file in table.rows():
        if may_be_cut and (model := cells[Field.MODEL]) not in models:
            if ends_the_file and any(other.startswith(model) for other in models):
                table.skipped.add(line, "is cut short")
                continue
            if len(models) < MOST_MODELS:
                models.add(model)
        yield [cells[each] for each in fields]


def _ends_with_model(table: Table) -> bool:
    return table.positions[Field.MODEL] == len(table.headings) - 1


def _copy(database: Database, layout: _Layout, files: Mapping[int, IO[Any]]) -> None:
    """To Parquet, which is as small as a table and much quicker to write."""
    cells = ["''" if at is None else f"coalesce(c{at}, '')" for at in layout.positions]
    types = ", ".join(f"c{at}: 'VARCHAR'" for at in range(layout.width))
    has_text = " OR ".join(f"{cell} <> ''" for cell in cells)
    named = ", ".join(f"{cell} AS cell{number}" for number, cell in enumerate(cells))
    part = folder_of(database) / "part"
    database.execute(
        f"""
        COPY (
            SELECT list_extract($numbers, list_position($paths, filename)) AS file, {named}
            FROM read_csv(
                $paths, columns = {{{types}}}, delim = $separator, compression = $compression, header = true,
                quote = '"', escape = '"', auto_detect = false, strict_mode = true, hive_partitioning = false,
                filename = true
            )
            WHERE {cells[0]} <> $heading AND ({has_text})
        ) TO $part (FORMAT parquet)
        """,
        {
            "numbers": list(files),
            "paths": [f"/proc/self/fd/{file.fileno()}" for file in files.values()],
            "separator": layout.separator,
            "compression": "gzip" if layout.is_gzip else "none",
            "heading": layout.model_heading,
            "part": str(part),
        },
    )
    part.rename(part.with_name(f"{min(files)}.parquet"))
