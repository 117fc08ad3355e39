"""Which files to read, and which of their columns."""

import os
import re
from collections.abc import Iterable, Iterator, Mapping
from enum import Enum, IntEnum
from pathlib import Path

from toleraid.textfiles import STANDARD_INPUT

from ..errors import AdvisorError, quoted
from ..numbers import is_missing
from ..states import FAILED_HEADINGS, STATE_HEADINGS, WORKING_HEADINGS, counts_failures
from ..tables import Column, Table, name_key

_TABLE_NAME = re.compile(r"[^.].*\.(csv|tsv)(\.(gz|bz2|xz))?", re.IGNORECASE | re.DOTALL)
_THINGS = "(drive|disk|hdd|ssd|unit|device)"
_COUNT = re.compile(
    rf"(total|num|number|nr|no|n|count|active)?(of)?{_THINGS}s(count|total|deployed|inservice)?"
    rf"|({_THINGS}|total)?(count|qty|quantity)|population|fleetsize"
)

TOTALS = (
    "has totals, not drives. Give a row for each drive, or daily snapshots. From totals, the AFR in percent "
    "is 36,500 x failures / drive-days, which `toleraid plan --afr` takes."
)


class Field(IntEnum):
    MODEL = 0
    FAILURE = 1
    SERIAL = 2
    DATE = 3
    HOURS = 4
    DAYS = 5
    START = 6
    END = 7

    @property
    def word(self) -> str:
        """As in its flag."""
        return self.name.lower()


class Kind(Enum):
    """The value is the fields that it uses, beside the model and the failure."""

    DAILY = Field.SERIAL, Field.DATE, Field.HOURS
    LIFE_IN_DAYS = Field.SERIAL, Field.DAYS
    LIFE_IN_HOURS = Field.SERIAL, Field.HOURS
    LIFE_IN_DATES = Field.SERIAL, Field.START, Field.END

    @property
    def fields(self) -> tuple[Field, ...]:
        return Field.MODEL, Field.FAILURE, *self.value

    def __str__(self) -> str:
        if self is Kind.DAILY:
            return "daily snapshots"
        return f"lifetimes in {self.name.removeprefix('LIFE_IN_').lower()}"


_HEADINGS = {
    Field.MODEL: "model drive_model disk_model device_model model_name model_number make_model",
    Field.FAILURE: f"{FAILED_HEADINGS} event {STATE_HEADINGS} {WORKING_HEADINGS}",
    Field.SERIAL: "serial_number serial serial_no sn drive_id disk_id",
    Field.DATE: "date day snapshot_date timestamp time",
    Field.HOURS: "smart_9_raw power_on_hours poh hours age_hours",
    Field.DAYS: "life days days_seen drive_days lifetime lifetime_days life_days days_in_service "
    "days_observed duration_days age_days",
    Field.START: "first_seen first_date start_date start install_date installed min_date",
    Field.END: "last_seen last_date end_date end removed max_date",
}


def columns(chosen: Mapping[str, str | None]) -> list[Column]:
    """One for each field. `chosen` has what the flags said, by the field's word."""
    return [
        Column(
            each.word, names.split(), f"--{each.word}-column", chosen.get(each.word), each <= Field.FAILURE
        )
        for each, names in _HEADINGS.items()
    ]


def kind_of(table: Table, chosen: Mapping[str, str | None]) -> Kind:
    if table.positions[Field.SERIAL] is None:
        _refuse_totals(table, chosen)
    present = {each for each in Field if table.positions[each] is not None}
    needs = {
        Kind.LIFE_IN_DATES: {Field.START, Field.END},
        Kind.LIFE_IN_DAYS: {Field.DAYS},
        Kind.DAILY: {Field.DATE, Field.SERIAL},
        Kind.LIFE_IN_HOURS: {Field.HOURS},
    }
    kinds = [kind for kind, fields in needs.items() if fields <= present]
    named = {each for each in Field if chosen.get(each.word) is not None}
    if Kind.DAILY in kinds and name_key(table.heading(Field.DAYS) or "").startswith("age"):
        kinds.sort(key=lambda kind: kind is not Kind.DAILY)  # A snapshot may give each day's age too.
    if kinds == [Kind.LIFE_IN_HOURS] and Field.DATE in present and Field.HOURS not in named:
        kinds = []  # Snapshots whose serial numbers were not found: each row would pass for a whole life.
    if not kinds:
        raise AdvisorError(
            f"{table.name} does not tell how long its drives ran. Daily snapshots need --date-column and "
            "--serial-column; a row for each drive needs --days-column, --hours-column, or --start-column "
            "and --end-column."
        )
    return max(kinds, key=lambda kind: len(named.intersection(kind.fields)))


def _refuse_totals(table: Table, chosen: Mapping[str, str | None]) -> None:
    for heading, cells in table.samples().items():
        if _COUNT.fullmatch(name_key(heading)) and any(c[0].isdecimal() and c != "1" for c in cells if c):
            raise AdvisorError(f"{table.name}, by its column {quoted(heading)}, {TOTALS}")
    models = [cell for cell in table.sample(Field.MODEL) if not is_missing(cell)]
    sums = {name_key(table.heading(each) or "") for each in (Field.DAYS, Field.FAILURE)}
    are_sums = ("drivedays" in sums or any(map(counts_failures, sums))) and not chosen.get("failure")
    if are_sums and models and len(models) == len(set(models)):
        raise AdvisorError(
            f"{table.name}, with one row for each model, {TOTALS} If each row is one drive, confirm it with "
            f"--failure-column {table.heading(Field.FAILURE)!r}."
        )


def find_files(arguments: Iterable[str], warnings: list[str]) -> list[str]:
    """Each once, by whatever names it was reached."""
    paths: dict[object, str] = {}
    empty = []
    for path in (path for argument in arguments for path in _expand(argument)):
        if path == STANDARD_INPUT or not os.path.isfile(path):
            paths.setdefault(path, path)
        elif (status := os.stat(path)).st_size:
            paths.setdefault((status.st_dev, status.st_ino), path)
        else:
            empty.append(path)
    if empty and paths:
        others = f", as are {len(empty) - 1} more" if len(empty) > 1 else ""
        warnings.append(f"{empty[0]} is empty{others}.")
    return list(paths.values()) or empty


def _expand(argument: str) -> list[str]:
    if argument == STANDARD_INPUT or not os.path.isdir(argument):
        return [argument]
    if not (paths := list(_tables_under(argument))):
        raise AdvisorError(f"{argument} holds no .csv or .tsv file. Unpack any archive, or name the files.")
    return paths


def _tables_under(top: str) -> Iterator[str]:
    def refuse(error: OSError) -> None:
        raise AdvisorError(f"Cannot read {error.filename}: {error.strerror}.")

    walked = set()
    for folder, folders, names in os.walk(top, onerror=refuse, followlinks=True):
        if (real := os.path.realpath(folder)) in walked:
            folders.clear()
            continue
        walked.add(real)
        folders[:] = sorted(name for name in folders if not name.startswith("."))
        yield from (str(Path(folder, name)) for name in sorted(names) if _TABLE_NAME.fullmatch(name))
