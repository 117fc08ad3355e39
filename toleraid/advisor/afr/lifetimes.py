"""From a row for each drive in `readings` to the tables `drives` and `changes`."""

from collections.abc import Sequence

from .database import Database, count_of
from .files import Kind
from .values import BLANK, LONGEST_LIFE_DAYS


def is_sound(kind: Kind) -> str:
    known = " AND ".join(f'"{each.word}" IS NOT NULL' for each in kind.fields)
    if kind is Kind.LIFE_IN_DATES:
        in_order = f'"end" - start BETWEEN 0 AND {LONGEST_LIFE_DAYS}'
        return f'{known} AND ({in_order} OR "end" = {BLANK} AND failure = 0)'
    return known


def condense_lifetimes(database: Database, kind: Kind, names: Sequence[str], warnings: list[str]) -> int:
    """Returns how many rows were sound."""
    sound = f"FROM readings WHERE {is_sound(kind)}"
    born, days = "0", kind.fields[-1].word
    if kind is Kind.LIFE_IN_DATES:
        latest = count_of(database, f'SELECT max(greatest(start, "end")) {sound}')
        born, days = "start", f'CASE WHEN "end" = {BLANK} THEN {latest} ELSE "end" END - start + 1'
        if running := count_of(database, f'SELECT count(*) {sound} AND "end" = {BLANK}'):
            warnings.append(f"Drives with no last date run until the latest date in the files: {running}.")
    database.execute(f"""
        CREATE TABLE lives AS SELECT file, model, serial, failure, {born} AS born, {days} AS days {sound};

        -- Without serial numbers, equal rows are different drives. Only whole files can be told to repeat.
        CREATE TABLE originals AS
        SELECT file, min(file) OVER (PARTITION BY digest) AS original FROM (
            SELECT file, sum(hash(concat_ws(' ', model, serial, failure, born, days))) AS digest
            FROM lives GROUP BY file
        );
        CREATE VIEW original_lives AS FROM lives WHERE file IN (SELECT original FROM originals);

        CREATE TABLE drives AS
        FROM original_lives WHERE serial = {BLANK}
        UNION ALL
        FROM original_lives WHERE serial <> {BLANK}
        QUALIFY row_number() OVER (
            PARTITION BY model, serial
            ORDER BY failure DESC, CASE failure WHEN 1 THEN days ELSE -days END, born
        ) = 1;

        CREATE TABLE changes AS
        SELECT model, born AS day, born, 1 AS joined, 0 AS failed FROM drives
        UNION ALL SELECT model, born + days, born, -1, 0 FROM drives
        UNION ALL SELECT model, born + greatest(days - 1, 0), born, 0, 1 FROM drives WHERE failure = 1;
    """)
    copies = database.execute("SELECT file, original FROM originals WHERE file <> original ORDER BY file")
    warnings += [
        f"{names[file]} repeats {names[other]}, and is left out." for file, other in copies.fetchall()
    ]
    if repeats := count_of(database, "SELECT count(*) - (SELECT count(*) FROM drives) FROM original_lives"):
        warnings.append(
            f"Of a drive's rows, the first failure counts, or else the longest life: {repeats} left out."
        )
    return count_of(database, "SELECT count(*) FROM lives")
