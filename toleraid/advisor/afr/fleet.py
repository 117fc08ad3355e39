"""Reads a fleet's files, in bounded memory, and hands over one model at a time."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from ..errors import AdvisorError, quoted
from ..spellings import DateOrder, DecimalMark
from .database import Database, count_of
from .fates import Fates
from .files import Field, Kind, find_files
from .groups import Group
from .lifetimes import condense_lifetimes, is_sound
from .snapshots import IS_SOUND, condense_snapshots
from .staging import Staged, stage
from .values import interpret

_FILES_WARNED_OF = 5
_MEANT = {Field.FAILURE: "0 or 1", Field.MODEL: "a model", Field.SERIAL: "a serial number"}
_MEANT |= {Field.DAYS: "a life in days", Field.HOURS: "a life in hours"}


@dataclass(frozen=True)
class Reading:
    """What the user said of the files."""

    columns: Mapping[str, str | None] = field(default_factory=dict)
    order: DateOrder | None = None
    mark: DecimalMark | None = None
    use_hours: bool = True
    failed_values: Sequence[str] = ()


@dataclass(frozen=True)
class Source:
    kind: Kind
    files: int
    rows: int
    skipped_rows: int
    warnings: list[str]

    @property
    def has_dates(self) -> bool:
        return self.kind in (Kind.DAILY, Kind.LIFE_IN_DATES)


def read_fleet(
    database: Database,
    arguments: Sequence[str],
    reading: Reading,
    on_progress: Callable[[int, int], None] = lambda done, files: None,
) -> tuple[Source, Iterator[Group]]:
    """The groups come from the database, so take them before it closes."""
    warnings: list[str] = []
    staged = stage(database, find_files(arguments, warnings), reading.columns, on_progress)
    fates = Fates(staged, reading.failed_values, reading.columns.get("failure") is not None)
    models = interpret(database, staged, reading.order, reading.mark, fates.read)
    if staged.kind is Kind.DAILY:
        rows = condense_snapshots(database, reading.use_hours, warnings)
    else:
        rows = condense_lifetimes(database, staged.kind, staged.names, warnings)
    junk = count_of(database, "SELECT count(*) FROM cells") - rows
    skipped = _misshapen(staged) + ([_describe_junk(database, staged, junk)] if junk else [])
    if junk:
        fates.check(database, rows)
    if not rows:
        where = staged.names[0] if len(staged.names) == 1 else "any of the files"
        raise AdvisorError(" ".join([f"There is no row that tells of a drive in {where}.", *skipped]))
    skipped_rows = junk + sum(each.count for each in staged.skipped)
    source = Source(staged.kind, len(staged.names), rows, skipped_rows, skipped + fates.warnings() + warnings)
    return source, _groups(database, models)


def _misshapen(staged: Staged) -> list[str]:
    spoilt = [each for each in staged.skipped if each.count]
    warnings = [warning for each in spoilt[:_FILES_WARNED_OF] for warning in each.warnings()]
    if rest := spoilt[_FILES_WARNED_OF:]:
        warnings.append(f"Rows skipped in other files: {sum(each.count for each in rest)}, in {len(rest)}.")
    return warnings


def _describe_junk(database: Database, staged: Staged, count: int) -> str:
    fields = staged.kind.fields
    sound = IS_SOUND if staged.kind is Kind.DAILY else is_sound(staged.kind)
    pairs = ", ".join(f'{each.word}_cell, "{each.word}"' for each in fields)
    file, *cells = database.execute(
        f"SELECT file, {pairs} FROM readings WHERE ({sound}) IS NOT TRUE ORDER BY ALL LIMIT 1"
    ).fetchall()[0]
    faults = (
        f"has {quoted(text.strip()) if text.strip() else 'nothing'} for {_MEANT.get(each, 'a date')}"
        for each, text, value in zip(fields, cells[::2], cells[1::2], strict=True)
        if value is None
    )
    fault = next(faults, "has no last date that fits its first")
    rows = "1 row was skipped as junk: it" if count == 1 else f"{count} rows were skipped as junk: one"
    return f"{rows} {fault}, in {staged.names[file]}."


def _groups(database: Database, models: Sequence[str]) -> Iterator[Group]:
    # Sorted, so that each model's query reads its own part alone.
    database.execute("""
        CREATE TABLE sorted_changes AS
        SELECT model, day, born, sum(joined)::INTEGER AS joined, sum(failed)::INTEGER AS failed
        FROM changes GROUP BY ALL ORDER BY model
    """)
    for model, drives in database.execute("SELECT model, count(*) FROM drives GROUP BY model").fetchall():
        query = "SELECT day, born, joined, failed FROM sorted_changes WHERE model = ? ORDER BY day"
        changes = database.execute(query, [model]).fetchnumpy()
        yield Group(models[model], drives, *(np.asarray(column, np.int64) for column in changes.values()))
