"""Turns `cells` into the view `readings`, of whole numbers, with NULL for junk.

Python interprets each distinct text once, and DuckDB looks up the rest.
"""

import re
from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice

import numpy as np

from ..dates import DAY_SECONDS, Dates
from ..errors import AdvisorError
from ..numbers import Numbers, is_missing
from ..spellings import DateOrder, DecimalMark
from .database import Database
from .files import Field, Kind
from .groups import plain_name
from .rates import YEAR_DAYS
from .staging import MOST_MODELS, Staged

BLANK = -1
"""For a serial number or a last date that a row need not have."""
LONGEST_LIFE_DAYS = 25 * YEAR_DAYS  # Some firmware counts minutes as its hours, or packs other fields in.

_Reader = Callable[[str], int | None]

_TEXTS_AT_ONCE = 100_000
_NUMBERS_SAMPLED = 2000
_DAYS = range(10 * YEAR_DAYS, 130 * YEAR_DAYS)  # About 1980 to 2100.
_CAPACITY = re.compile(r"\d{10,}")  # In a row whose cells have slipped, it takes the model's place.


def interpret(
    database: Database, staged: Staged, order: DateOrder | None, mark: DecimalMark | None, read_fate: _Reader
) -> list[str]:
    """Returns the models' names, into which the column `model` is an index."""
    kind, separator = staged.kind, ";" if ";" in staged.separators else ""
    for each in kind.fields:
        database.execute(
            f"CREATE TABLE {each.word}_texts AS "
            f"SELECT {each.word}_cell AS text, count(*) AS uses FROM cells GROUP BY ALL"
        )
    dates = Dates(order)
    for each in {Field.DATE, Field.START, Field.END}.intersection(kind.fields):
        dates.learn(text for _, text in _texts(database, each))
    models = _name_models(database)
    indexes = {key: index for index, key in enumerate(models)}
    readers: dict[Field, _Reader] = {
        Field.MODEL: lambda text: indexes.get(plain_name(text)),
        Field.FAILURE: read_fate,
        Field.SERIAL: lambda text: _read_serial(text, None if kind is Kind.DAILY else BLANK),
        Field.DATE: partial(_read_day, dates, None),
        Field.START: partial(_read_day, dates, None),
        Field.END: partial(_read_day, dates, BLANK),
    }
    for each, per_day in (Field.DAYS, 1), (Field.HOURS, 24):
        if each in kind.fields:
            readers[each] = partial(_read_days, _numbers(database, each, mark, separator), per_day)
    for each in kind.fields:
        _store_values(database, each, readers[each])

    words = [each.word for each in kind.fields]
    values = ", ".join(f'{word}_values.value AS "{word}"' for word in words)
    joins = " ".join(f"LEFT JOIN {word}_values ON {word}_values.text = {word}_cell" for word in words)
    database.execute(f"CREATE VIEW readings AS SELECT cells.*, {values} FROM cells {joins}")
    return list(models.values())


def _texts(database: Database, column: Field) -> Iterator[tuple[int, str]]:
    with database.cursor() as cursor:
        cursor.execute(f"SELECT rowid, text FROM {column.word}_texts")
        while rows := cursor.fetchmany(_TEXTS_AT_ONCE):
            yield from rows


def _store_values(database: Database, column: Field, read: _Reader) -> None:
    def known() -> Iterator[tuple[int, int]]:
        for row, text in _texts(database, column):
            try:
                if (value := read(text.strip())) is not None:
                    yield row, value
            except ValueError:
                continue

    database.execute(f"CREATE TABLE {column.word}_values (text VARCHAR, value BIGINT)")
    pairs = known()
    while some := list(islice(pairs, _TEXTS_AT_ONCE)):
        rows, values = np.array(some, np.int64).T.copy()
        database.register("known", {"row": rows, "value": values})
        database.execute(
            f"INSERT INTO {column.word}_values "
            f"SELECT text, value FROM known JOIN {column.word}_texts AS texts ON texts.rowid = known.row"
        )
        database.unregister("known")


def _name_models(database: Database) -> dict[str, str]:
    """Spellings that differ in case or spacing are one model, named by the commonest."""
    query = f"SELECT text FROM model_texts ORDER BY uses DESC, text LIMIT {MOST_MODELS + 1}"
    if len(spellings := database.execute(query).fetchall()) > MOST_MODELS:
        raise AdvisorError(
            f"The files name over {MOST_MODELS} models, which is the limit. "
            "If that is the wrong column, name another with --model-column."
        )
    models: dict[str, str] = {}
    for (text,) in spellings:
        if not is_missing(text) and not _CAPACITY.fullmatch(text.strip()):
            models.setdefault(plain_name(text), " ".join(text.replace("\0", "").split()))
    return models


def _numbers(database: Database, column: Field, mark: DecimalMark | None, separator: str) -> Numbers:
    sample = database.execute(
        f"SELECT text FROM {column.word}_texts WHERE regexp_matches(text, '[0-9][.,][0-9]') "
        f"ORDER BY hash(text) LIMIT {_NUMBERS_SAMPLED}"
    ).fetchall()
    numbers = Numbers((text for (text,) in sample), mark, separator)
    if sample and numbers.mark is None:
        # Only the likes of 1,234 have a mark. Beside a bare 234, it must be grouping the digits.
        bare = f"SELECT 1 FROM {column.word}_texts WHERE regexp_full_match(trim(text), '[1-9][0-9]{{0,2}}')"
        if database.execute(f"{bare} LIMIT 1").fetchall():
            numbers.mark = "." if "," in sample[0][0] else ","
    return numbers


def _read_serial(text: str, if_blank: int | None) -> int | None:
    """A hash of 63 bits needs no table in memory. Among a million drives, two meet once in 10^7 runs."""
    return if_blank if is_missing(text) else hash(plain_name(text)) % (1 << 63)


def _read_day(dates: Dates, if_blank: int | None, text: str) -> int | None:
    if (seconds := dates.read(text)) is None:
        return if_blank
    return day if (day := int(seconds // DAY_SECONDS)) in _DAYS else None


def _read_days(numbers: Numbers, per_day: int, text: str) -> int | None:
    """Hours too become the nearest whole number of days."""
    value = numbers.read(text)
    return None if value is None or not 0 <= value / per_day <= LONGEST_LIFE_DAYS else round(value / per_day)
