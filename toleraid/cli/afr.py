import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Annotated, Any

import typer

from toleraid.daemon.common.errors import UsageError
from toleraid.daemon.common.text import parse_size

from .analysis import Decimal, FailedValues, Order, Plot, advising, drawing
from .arguments import Json, parsed
from .output import print_json, print_table, say, warn

if TYPE_CHECKING:
    from toleraid.advisor.afr.advice import Advice, Model

_MODELS_SHOWN = 10


def _heading(of: str) -> Any:
    return typer.Option(metavar="HEADING", help=of)


def afr(
    files: Annotated[list[str], typer.Argument(metavar="FILE...", help="Tables, folders of them, or -.")],
    show_all: Annotated[bool, typer.Option("--all", help="List every model, not only the largest.")] = False,
    ages_of: Annotated[
        str | None, typer.Option(metavar="MODEL", help="Show this model's AFR by age, not the fleet's.")
    ] = None,
    default_scheme: Annotated[str, typer.Option(metavar="DATA+PARITY", help="What you use now.")] = "6+3",
    default_afr: Annotated[
        float | None,
        typer.Option(metavar="PERCENT", help="The AFR it was chosen for. By default the worst model's."),
    ] = None,
    max_width: Annotated[
        int | None, typer.Option(metavar="N", help="Drives in a stripe. By default twice the default's.")
    ] = None,
    max_parity: Annotated[int | None, typer.Option(metavar="N", help="By default any that fits.")] = None,
    repair_hours: Annotated[float, typer.Option(metavar="HOURS", help="To restore a lost drive.")] = 0.25,
    flatness: Annotated[
        float, typer.Option(metavar="POINTS", help="Infancy ends when a month's AFR varies by less.")
    ] = 0.5,
    buffer: Annotated[float, typer.Option(metavar="PERCENT", help="Margin on the useful-life AFR.")] = 25,
    min_drives: Annotated[int, typer.Option(metavar="N", help="An age is judged with this many.")] = 5000,
    ignore_hours: Annotated[
        bool, typer.Option("--ignore-hours", help="In snapshots, count age from first sighting.")
    ] = False,
    model_column: Annotated[str | None, _heading("The model, or whatever else to group by.")] = None,
    failure_column: Annotated[str | None, _heading("1 if the drive failed, else 0.")] = None,
    failed_value: FailedValues = None,
    serial_column: Annotated[str | None, _heading("The drive's serial number.")] = None,
    date_column: Annotated[str | None, _heading("The day of a snapshot.")] = None,
    hours_column: Annotated[str | None, _heading("Power-on hours.")] = None,
    days_column: Annotated[str | None, _heading("The days that a drive ran in all.")] = None,
    start_column: Annotated[str | None, _heading("A drive's first date.")] = None,
    end_column: Annotated[str | None, _heading("A drive's last date.")] = None,
    date_order: Order = None,
    decimal: Decimal = None,
    memory: Annotated[str, typer.Option(metavar="SIZE", help="For reading; the rest goes to disk.")] = "1g",
    plot: Plot = None,
    as_json: Json = False,
) -> None:
    """Find how often drives fail, by model and age, and the redundancy that each model needs.

    It reads daily snapshots, as Backblaze publishes them, or a table with one row for each drive.
    """
    with advising("afr", plot) as of_files:
        from toleraid.advisor.afr.advice import advise
        from toleraid.advisor.afr.database import scratch_database
        from toleraid.advisor.afr.document import document
        from toleraid.advisor.afr.fleet import Reading, read_fleet
        from toleraid.advisor.afr.heart import Tuning
        from toleraid.advisor.afr.schemes import MOST_PARITY, WIDEST, Choices, Scheme

        default = parsed("--default-scheme", Scheme.parse, default_scheme)
        for option, value, least, most in (
            ("--default-afr", default_afr, 0.001, 100),
            ("--max-width", max_width, default.width, WIDEST),
            ("--max-parity", max_parity, default.parity, MOST_PARITY),
            ("--repair-hours", repair_hours, 0.01, 8760),
            ("--flatness", flatness, 0.001, 100),
            ("--buffer", buffer, 0, 1000),
            ("--min-drives", min_drives, 1, 1_000_000),
        ):
            if value is not None and not least <= value <= most:
                raise UsageError(f"{option} is {least} to {most}, not {value}.")
        choices = Choices(default, max_width or 2 * default.width, max_parity or MOST_PARITY, repair_hours)
        columns = {
            "model": model_column,
            "failure": failure_column,
            "serial": serial_column,
            "date": date_column,
            "hours": hours_column,
            "days": days_column,
            "start": start_column,
            "end": end_column,
        }
        reading = Reading(columns, date_order, decimal, not ignore_hours, failed_value or ())
        if not 64 <= (memory_mib := parsed("--memory", parse_size, memory) >> 20) <= 1 << 20:
            raise UsageError(f"--memory is 64m to 1t, not {memory}.")
        with scratch_database(memory_mib) as database, _progress() as on_progress:
            source, groups = read_fleet(database, files, reading, on_progress)
            advice = advise(source, groups, Tuning(flatness, buffer, min_drives), choices, default_afr)

        for warning in source.warnings:
            warn(warning)
        by_age = advice.models if ages_of is None else [advice.model_named(ages_of)]
        if as_json:
            print_json(document(advice) | {"warnings": of_files + source.warnings})
        else:
            _show(advice, advice.models if show_all else advice.models[:_MODELS_SHOWN], by_age)
        if plot:
            from toleraid.advisor.afr.plot import WIDTH_INCHES, draw, height_inches

            with drawing(plot, WIDTH_INCHES, height_inches(advice)) as figure:
                draw(figure, advice)


@contextmanager
def _progress() -> Iterator[Callable[[int, int], None]]:
    """Years of files take minutes. Only a terminal is told how far it has got."""
    if not sys.stderr.isatty():
        yield lambda done, files: None
        return
    from rich.console import Console

    with Console(stderr=True).status("Reading") as status:
        yield lambda done, files: status.update(
            f"Read {done} of {files} files" if done < files else "Counting"
        )


def _show(advice: "Advice", listed: "list[Model]", by_age: "list[Model]") -> None:
    from toleraid.advisor.afr import wording

    rest = f" The largest {len(listed)}; --all lists the rest." if len(listed) < len(advice.models) else ""
    say(wording.introduction(advice) + rest, "")
    print_table(wording.MODEL_HEADINGS, wording.model_rows(advice, listed), numbers_from=1)
    say("", f"By age, {by_age[0].name if len(by_age) == 1 else 'all models'}:")
    print_table(wording.AGE_HEADINGS, wording.age_rows(by_age), numbers_from=1)
    if advice.judged:
        say("", f"In useful life, in place of {advice.choices.default}:")
        print_table(wording.LIFE_HEADINGS, wording.life_rows(advice), numbers_from=1)
    if notes := wording.notes(advice):
        say("", *notes)
    say("", *wording.conclusion(advice))
