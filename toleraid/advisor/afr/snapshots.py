"""From daily snapshots in `readings` to the tables `drives` and `changes`.

The days on which a drive was seen become the bits of a few integers, so a repeated row changes nothing, and
what has to be kept is a small part of the rows.
"""

from .database import Database, count_of

IS_SOUND = "model IS NOT NULL AND failure IS NOT NULL AND serial IS NOT NULL AND date IS NOT NULL"

_BLOCK_DAYS = 62  # One bit more must fit in a signed integer, for the day on which a drive is gone.
_AGES = 1 << 14  # A date and an age are packed in one integer, whose least is the first reading.
_NEGLIGIBLE_SHARE = 0.001


def condense_snapshots(database: Database, use_hours: bool, warnings: list[str]) -> int:
    """Returns how many rows were sound."""
    database.execute(f"""
        CREATE MACRO days_before(day, block) AS
            (1::BIGINT << greatest(0, least({_BLOCK_DAYS}, day - block * {_BLOCK_DAYS}))) - 1;

        CREATE TABLE blocks AS
        SELECT model, serial, date // {_BLOCK_DAYS} AS block,
            bit_or(1::BIGINT << (date % {_BLOCK_DAYS})) AS seen, count(*) AS row_count,
            min(date) AS first_seen, min(CASE WHEN failure = 1 THEN date END) AS failed_on,
            min(date * {_AGES} + {"hours" if use_hours else "NULL::BIGINT"}) AS reading
        FROM readings WHERE {IS_SOUND} GROUP BY ALL;

        CREATE TABLE drives AS
        SELECT model, serial, min(first_seen) AS first_seen, min(failed_on) AS failed_on,
            coalesce(min(reading) // {_AGES}, 1 << 30) AS read_on,
            min(reading) // {_AGES} - min(reading) % {_AGES} AS born
        FROM blocks GROUP BY ALL;

        CREATE VIEW lives AS
        SELECT model, block, drives.first_seen, read_on, born,
            seen & days_before(coalesce(drives.failed_on + 1, 1 << 30), block) AS ran
        FROM blocks JOIN drives USING (model, serial);

        -- Until its hours are first read, a drive is as old as its first sighting: later rows are the future.
        CREATE TABLE changes AS
        WITH patterns AS (
            SELECT model, block, born, ran, count(*) AS drive_count FROM (
                SELECT model, block, first_seen AS born, ran & days_before(read_on, block) AS ran FROM lives
                UNION ALL
                SELECT model, block, born, ran & ~days_before(read_on, block) FROM lives
            ) WHERE ran <> 0 GROUP BY ALL
        )
        SELECT model, block * {_BLOCK_DAYS} + bit AS day, born,
            drive_count * (2 * ((ran >> bit) & 1) - 1) AS joined, 0 AS failed
        FROM patterns, range({_BLOCK_DAYS + 1}) AS bits(bit) WHERE (xor(ran, ran << 1) >> bit) & 1 = 1
        UNION ALL
        SELECT model, failed_on, CASE WHEN failed_on < read_on THEN first_seen ELSE born END, 0, 1
        FROM drives WHERE failed_on IS NOT NULL;
    """)
    rows = count_of(database, "SELECT sum(row_count) FROM blocks")
    seen = count_of(database, "SELECT sum(bit_count(seen)) FROM blocks")
    if repeats := rows - seen:
        warnings.append(f"Rows that repeat a drive and a day count once: {repeats} left out.")
    if late := seen - count_of(database, "SELECT sum(bit_count(ran)) FROM lives"):
        warnings.append(f"A drive's life ends at its first failure. Rows from after that: {late} left out.")
    unknown = count_of(
        database,
        "SELECT count(*) FROM drives "
        "WHERE born IS NULL AND first_seen = (SELECT min(first_seen) FROM drives)",
    )
    if use_hours and unknown > _NEGLIGIBLE_SHARE * count_of(database, "SELECT count(*) FROM drives"):
        warnings.append(
            f"Drives with no power-on hours count as new when first seen. Of those, {unknown} "
            "ran on the first day already, and may be older."
        )
    return rows
