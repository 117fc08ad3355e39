import re
from typing import TYPE_CHECKING, Annotated, Any

import typer

from toleraid.advisor.plan.choices import Placement, Scheme
from toleraid.daemon.common.errors import UsageError
from toleraid.daemon.common.text import parse_duration, parse_size

from .analysis import FailedValues, Order, Plot, advising, drawing
from .arguments import Json, parsed
from .completion import array_names
from .output import print_json, warn

if TYPE_CHECKING:
    from toleraid.advisor.plan.rates import Afr

_LONGEST_SECONDS = 3650 * 86400
_NEEDS = {
    "drives": "size device name target_years min_masked max_members spares rebuild_speed replace_time "
    "unreadable_per_bit show_all placement",
    "failures": "window min_outage system units domain_size domain_pattern start_column end_column "
    "unit_column domain_column system_column date_order placement "
    "state_column failed_value ok_value",
    "stripes": "recovery",
    "afr_json": "model",
    "domain_size": "first_number",
    "cells": "cell_recovery",
}
"""Options that would be ignored without another."""


def _option(metavar: str, meaning: str, *flags: str, **limits: Any) -> Any:
    return typer.Option(*flags, metavar=metavar, help=meaning, **limits)


def plan(
    context: typer.Context,
    array: Annotated[
        str | None,
        typer.Argument(metavar="ARRAY", help="Plan for this array's drives.", autocompletion=array_names),
    ] = None,
    drives: Annotated[int | None, _option("N", "How many drives there are.")] = None,
    size: Annotated[str | None, _option("SIZE", "Of each drive. An 8 TB drive is 7.28t.", "--size")] = None,
    afr: Annotated[str | None, _option("PERCENT", "Annual failure rate: 2 or 2%.")] = None,
    afr_json: Annotated[str | None, _option("FILE", "Take it from `toleraid afr --json`.")] = None,
    model: Annotated[list[str] | None, _option("NAME", "The drives' model in that file.")] = None,
    device: Annotated[list[str] | None, _option("PATH", "A drive or a glob, for the create command.")] = None,
    name: Annotated[str | None, _option("ARRAY", "What the create command calls the array.")] = None,
    target_years: Annotated[float, _option("YEARS", "The MTTDL that the best layout must reach.")] = 10_000,
    min_masked: Annotated[int, _option("N", "Slow drives that it must mask.", min=0)] = 1,
    max_members: Annotated[int | None, _option("N", "The widest array allowed.", min=1)] = None,
    spares: Annotated[int | None, _option("N", "Of each array; else 0 to 2 are tried.", min=0, max=8)] = None,
    rebuild_speed: Annotated[str, _option("SIZE", "Bytes a second onto the new drive.")] = "100m",
    replace_time: Annotated[str, _option("TIME", "Until a dead drive is swapped.")] = "1d",
    unreadable_per_bit: Annotated[float, _option("RATE", "Read errors, as on a data sheet.")] = 1e-15,
    show_all: Annotated[bool, typer.Option("--all", help="List every layout.")] = False,
    failures: Annotated[str | None, _option("FILE", "A log of failures, to find bursts in.")] = None,
    window: Annotated[str, _option("TIME", "Failures this close are one burst.")] = "120s",
    min_outage: Annotated[str, _option("TIME", "Ignore shorter outages.")] = "0",
    system: Annotated[str | None, _option("NAME", "Which of the log's systems.")] = None,
    units: Annotated[int | None, _option("N", "Its drives or nodes, failed or not.", min=2)] = None,
    domain_size: Annotated[int | None, _option("N", "Units numbered in a row share a rack.", min=1)] = None,
    first_number: Annotated[int | None, _option("N", "The number of the first unit.", min=0)] = None,
    domain_pattern: Annotated[str | None, _option("REGEX", "Finds the rack in a unit's name.")] = None,
    placement: Annotated[
        Placement, typer.Option(case_sensitive=False, help="Of members over racks, for the ranking.")
    ] = Placement.RANDOM,
    start_column: Annotated[str | None, _option("NAME", "When a failure began.")] = None,
    end_column: Annotated[str | None, _option("NAME", "When it ended.")] = None,
    unit_column: Annotated[str | None, _option("NAME", "The drive or node.")] = None,
    domain_column: Annotated[str | None, _option("NAME", "Its rack, shelf or controller.")] = None,
    system_column: Annotated[str | None, _option("NAME", "Its system.")] = None,
    state_column: Annotated[
        str | None, _option("NAME", "Up or down; none if every row is a failure.")
    ] = None,
    failed_value: FailedValues = None,
    ok_value: Annotated[list[str] | None, _option("VALUE", "A state that ends an outage.")] = None,
    date_order: Order = None,
    scheme: Annotated[list[str] | None, _option("K+M", "Model one stripe of this shape. Repeatable.")] = None,
    recovery: Annotated[str | None, _option("TIME", "To recover one chunk of such a stripe.")] = None,
    cells: Annotated[int, _option("N", "Sites that each hold a whole copy.", min=1, max=8)] = 1,
    cell_recovery: Annotated[str, _option("TIME", "To copy back what one site lost.")] = "1d",
    cell_mttf_years: Annotated[float | None, _option("YEARS", "Until a whole site is lost.")] = None,
    plot: Plot = None,
    as_json: Json = False,
) -> None:
    """Rank the layouts for some drives, and print the create command for the best.

    The best is the largest that reaches --target-years and masks --min-masked slow drives.

    \b
    toleraid plan --drives 12 --size 8t --afr 1.5%
    toleraid plan --failures outages.csv --domain-size 24
    """
    with advising("plan", plot) as of_files:
        from toleraid.advisor.plan.arrays import Drives
        from toleraid.advisor.plan.cells import Cells
        from toleraid.advisor.plan.study import RANKING_KEYS, Goal, LayoutStudy, study_stripes

        from .plan_drives import commands_for, find_stock, product
        from .plan_report import print_plan

        wants_layouts = array is not None or drives is not None or bool(device)
        wants_stripes = failures is not None or bool(scheme)
        if not wants_layouts and not wants_stripes:
            raise UsageError(
                "Give --drives, --size and --afr, as in `toleraid plan --drives 12 --size 8t --afr 1.5%`; "
                "or an ARRAY and --afr; or --failures."
            )
        _refuse_idle_options(context, drives=wants_layouts, stripes=wants_stripes, cells=cells > 1)
        rules = None if domain_column == "none" else domain_column, domain_size, domain_pattern
        if sum(rule is not None for rule in rules) > 1:
            raise UsageError("Give only one of --domain-column, --domain-size and --domain-pattern.")
        if (wants_layouts or failures is None) != (afr is not None or afr_json is not None):
            raise UsageError(
                "Give the drives' annual failure rate, as in --afr 1.5%, or --afr-json."
                if afr is None and afr_json is None
                else "An AFR has no effect here: the log gives its own rate. To rank layouts, give --drives."
            )
        schemes = list(dict.fromkeys(parsed("--scheme", Scheme.parse, text) for text in scheme or []))
        recovery_seconds = None if recovery is None else _seconds("--recovery", recovery, least=1)
        _check_range("--target-years", target_years, 1, 1e100)
        _check_range("--unreadable-per-bit", unreadable_per_bit, 0, 1e-9)
        if cell_mttf_years is not None:
            _check_range("--cell-mttf-years", cell_mttf_years, 0.001, 1e100)
        if (speed := parsed("--rebuild-speed", parse_size, rebuild_speed.removesuffix("/s"))) < 1024:
            raise UsageError("--rebuild-speed is bytes a second, 1k or more. For 100 MiB/s, give 100m.")

        sites = Cells(cells, _seconds("--cell-recovery", cell_recovery, least=1), cell_mttf_years)
        stock = find_stock(array, drives, size, device or [], name) if wants_layouts else None
        rate = _find_afr(afr, afr_json, model or (stock.models if stock else []))
        warnings = [*(stock.warnings if stock else []), *(rate.warnings if rate else [])]
        report: dict[str, Any] = dict.fromkeys((*RANKING_KEYS, "stripes"))
        report["cells"] = {
            "count": cells,
            "recovery_seconds": sites.recovery_seconds,
            "mttf_years": cell_mttf_years,
        }

        history = None
        if failures is not None:
            from toleraid.advisor.plan.fleet import FleetOptions, find_fleet
            from toleraid.advisor.plan.history import History
            from toleraid.advisor.plan.log import LogOptions, read_log

            spans = _seconds("--window", window), _seconds("--min-outage", min_outage)
            pattern = (
                None if domain_pattern is None else parsed("--domain-pattern", _compiled, domain_pattern)
            )
            columns = start_column, end_column, unit_column, domain_column, system_column
            states = state_column, failed_value or (), ok_value or ()
            log = read_log(failures, LogOptions(*columns, system, date_order, *states))
            history = History(
                log, find_fleet(log, FleetOptions(units, domain_size, first_number, pattern)), *spans
            )
            warnings += history.warnings()

        repair_seconds = None
        if stock and rate:
            waiting = _seconds("--replace-time", replace_time)
            disks = Drives(
                stock.count, stock.usable_bytes, rate.percent / 100, speed, waiting, unreadable_per_bit
            )
            goal = Goal(target_years, min_masked, max_members, spares, placement)
            study = LayoutStudy(disks, goal, product(), sites, history)
            report |= study.report(stock.current, show_all)
            report["best"] |= commands_for(study.best, stock)
            report["drives"] = {
                "count": stock.count,
                "size_bytes": stock.size_bytes,
                "afr_percent": rate.percent,
                "model": rate.model,
                "rebuild_seconds": disks.rebuild_seconds,
                "replace_seconds": waiting,
                "unreadable_per_bit": unreadable_per_bit,
            }
            schemes = schemes or [shape for shape, _ in study.best.arrays]
            repair_seconds = waiting + disks.rebuild_seconds
        if wants_stripes and (source := history or (rate and rate.percent / 100)):
            report["stripes"] = study_stripes(schemes, sites, source, recovery_seconds, repair_seconds)
        report["log"] = history and history.report()
        report["warnings"] = of_files + warnings

        if plot:
            from toleraid.advisor.plan.plot import WIDTH_INCHES, draw, height_inches

            with drawing(plot, WIDTH_INCHES, height_inches(report)) as figure:
                draw(figure, report)
    for warning in warnings:
        warn(warning)
    if as_json:
        print_json(report)
    else:
        print_plan(report, show_all, placeholders=not device)


def _refuse_idle_options(context: typer.Context, **present: bool) -> None:
    flags = {option.name: option for option in context.command.params}
    wording = {
        "drives": "--drives or ARRAY",
        "stripes": "--failures or --scheme",
        "cells": "--cells 2 or more",
    }
    for needed, names in _NEEDS.items():
        if present.get(needed, context.params.get(needed) is not None):
            continue
        for name in names.split():
            if (source := context.get_parameter_source(name)) and source.name == "COMMANDLINE":
                lacking = wording.get(needed) or flags[needed].opts[0]
                raise UsageError(f"{flags[name].opts[0]} has no effect without {lacking}.")


def _find_afr(typed: str | None, path: str | None, models: list[str]) -> "Afr | None":
    from toleraid.advisor.plan.rates import measured_afr, typed_afr

    if path is None:
        return None if typed is None else typed_afr(typed)
    if typed is not None:
        raise UsageError("Give --afr or --afr-json, not both.")
    return measured_afr(path, models)


def _seconds(option: str, text: str, least: int = 0) -> float:
    seconds = parsed(option, parse_duration, text)
    if not least <= seconds <= _LONGEST_SECONDS:
        raise UsageError(f"{option} must be from {least}s to {_LONGEST_SECONDS // 86400}d, not {text}.")
    return seconds


def _check_range(option: str, value: float, least: float, most: float) -> None:
    if not least <= value <= most:
        raise UsageError(f"{option} must be from {least:g} to {most:g}, not {value:g}.")


def _compiled(pattern: str) -> re.Pattern[str]:
    try:
        return re.compile(pattern)
    except (re.error, OverflowError, RecursionError) as error:
        raise ValueError(f"{pattern!r} is not a regular expression: {error}") from None
