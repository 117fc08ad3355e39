"""A plan, put into words."""

import math

from toleraid.advisor.plan.study import INDEPENDENT, MODELS, Report
from toleraid.daemon.common.text import counted, format_duration, format_size

from .output import print_table, say

_HEADINGS = {INDEPENDENT: "independent", "random": "bursts", "spread": "bursts, spread"}
_LAYOUTS_SHOWN = 7
_BURSTS_SHOWN = 3
_SYSTEMS_SHOWN = 4
_COMMANDS_SHOWN = 4
_NOTABLE_RATIO = 1.5


def print_plan(report: Report, show_all: bool, placeholders: bool) -> None:
    if report["log"]:
        _print_log(report["log"])
    if report["stripes"]:
        _print_stripes(report["stripes"], report["cells"])
    if report["layouts"]:
        if report["stripes"]:
            print()
        _print_layouts(report, show_all)
        _print_choice(report)
        _print_commands(report["best"], placeholders)


def _print_log(log: Report) -> None:
    if len(log["systems"]) > 1:
        others = [system["name"] for system in log["systems"] if system["name"] != log["system"]]
        listed = ", ".join(others[:_SYSTEMS_SHOWN]) + ", ..." * (len(others) > _SYSTEMS_SHOWN)
        say(f"System {log['system']}, one of {len(others) + 1} in the log. --system picks another: {listed}")
    domains = f" in {log['domains']} domains ({log['domain_rule']})" if log["domains"] else ""
    say(
        f"{counted(log['failures'], 'failure')} of {log['units']} units{domains}, "
        f"{log['start'][:10]} to {log['end'][:10]}.",
        f"{log['share_in_bursts']:.1%} came in {counted(len(log['bursts']), 'burst')} with gaps of up to "
        f"{log['window_seconds']:g} s; chance would give {log['share_in_bursts_by_chance']:.1%}.",
    )
    if log["mean_affinity"] is not None:
        sampled = sum(not burst["affinity_exact"] for burst in log["bursts"])
        say(
            f"Their mean rack affinity is {log['mean_affinity']:.2f}: 0.5 is chance, 1 keeps to few domains."
            + (f" {sampled} were too large to be exact." if sampled else "")
        )
    elif not log["domain_rule"]:
        say("For rack affinity and placement, give --domain-column, --domain-size or --domain-pattern.")
    if log["bursts"]:
        print()
        extra = ["Domains", "Affinity"] if log["domains"] else []
        rows = (
            [burst["start"][:19].replace("T", " "), burst["units"]]
            + ([burst["domains"], f"{burst['affinity']:.4f}"] if extra else [])
            for burst in log["bursts"][:_BURSTS_SHOWN]
        )
        print_table(["Largest bursts", "Units", *extra], rows, numbers_from=1)
    print()


def _print_stripes(stripes: Report, cells: Report) -> None:
    schemes = stripes["schemes"]
    models = _known(schemes[0]["mttf_years"])
    say(
        f"One stripe{_copies(cells)}. A chunk fails {_figure(stripes['failures_per_unit_year'])} times "
        f"a year, and is back in {format_duration(stripes['recovery_seconds'])}.",
        "",
    )
    headings = ["MTTF, years", *(_HEADINGS[model] for model in models), "Recovery/PiB"]
    rows = [
        [row["name"], *_figures(row["mttf_years"], models), _daily(row["recovery_bytes_per_pib_day"])]
        for row in schemes
    ]
    if cells["count"] > 1:
        headings.append("Into a cell/PiB")
        for row, scheme in zip(rows, schemes, strict=True):
            row.append(_daily(scheme["cross_cell_bytes_per_pib_day"][models[:2][-1]]))
    print_table(headings, rows, numbers_from=1)
    print()
    if not schemes[0]["unavailability"]:
        longest = max(schemes, key=lambda row: row["mttf_years"][INDEPENDENT])
        years = _figure(longest["mttf_years"][INDEPENDENT])
        say(f"{longest['name']} lasts {years} years, if failures are independent. --failures tests that.")
        return
    replayed = _known(schemes[0]["unavailability"])
    print_table(
        ["Replayed: share of time down", *(_HEADINGS[model] for model in replayed)],
        ([row["name"], *_figures(row["unavailability"], replayed)] for row in schemes),
        numbers_from=1,
    )
    if replayed != models:
        say("Too many sets of units were down together to replay spread placement.")
    strongest = max(schemes, key=lambda row: row["parity"])
    say("", *_judge_replay(strongest), _judge_bursts(strongest))


def _judge_replay(scheme: Report) -> list[str]:
    """Outages that overlap without starting together are in no burst, so only the replay sees them."""
    alone, at_random, _ = (scheme["unavailability"][model] for model in MODELS)
    if not at_random > _NOTABLE_RATIO * alone > 0:
        return []
    ratio = _figure(at_random / alone)
    return [
        f"In the replay, {scheme['name']} is down {ratio} times as long as independent outages would give."
    ]


def _judge_bursts(scheme: Report) -> str:
    alone, at_random, spread = (scheme["mttf_years"][model] for model in MODELS)
    if alone < _NOTABLE_RATIO * at_random:
        verdict = f"Bursts do little harm to {scheme['name']}."
    else:
        verdict = f"Bursts make {scheme['name']} fail {_figure(alone / at_random)} times as often."
    if spread is None:
        return verdict
    if spread > _NOTABLE_RATIO * at_random:
        return f"{verdict} Spread over the domains, it lasts {_figure(spread / at_random)} times as long."
    return f"{verdict} Spreading it over the domains gains little or nothing."


def _print_layouts(report: Report, show_all: bool) -> None:
    drives, layouts, cells = report["drives"], report["layouts"], report["cells"]
    model = f" ({drives['model']})" if drives["model"] else ""
    say(
        f"{drives['count']} drives of {format_size(drives['size_bytes'])}{_copies(cells)}, "
        f"at an AFR of {drives['afr_percent']:.3g}%{model}.",
        f"A dead one is swapped in {format_duration(drives['replace_seconds'])} and rebuilt in "
        f"{format_duration(drives['rebuild_seconds'])}, with {drives['unreadable_per_bit']:g} read errors "
        "per bit.",
        "",
    )
    names = [layout["name"] for layout in layouts]
    current = report["current"] and report["current"]["name"]
    if not show_all:
        first = max(
            0, min(names.index(report["best"]["name"]) - _LAYOUTS_SHOWN // 2, len(names) - _LAYOUTS_SHOWN)
        )
        shown = {*names[first : first + _LAYOUTS_SHOWN], current}
        layouts = [layout for layout in layouts if layout["name"] in shown]
    models = _known(layouts[0]["mttdl_years_by_model"])
    years = ["MTTDL, years" + ": independent" * (len(models) > 1), *(_HEADINGS[m] for m in models[1:])]
    headings = ["", "Layout", "Capacity", "Slow masked", *years]
    rows = [
        [
            "*" if layout["name"] == report["best"]["name"] else "",
            layout["name"] + " (now)" * (layout["name"] == current),
            format_size(layout["capacity_bytes"]),
            layout["slow_drives_masked"],
            *_figures(layout["mttdl_years_by_model"], models),
            *([_daily(layout["cross_cell_bytes_per_day"])] if cells["count"] > 1 else []),
        ]
        for layout in layouts
    ]
    print_table(headings + ["Into a cell"] * (cells["count"] > 1), rows, numbers_from=2)
    if len(layouts) < report["layouts_considered"]:
        say(f"--all lists all {report['layouts_considered']} layouts.")
    print()


def _print_choice(report: Report) -> None:
    best, unwary, current = report["best"], report["best_if_independent"], report["current"]
    target = f"an MTTDL of {_figure(report['target_years'])} years"
    if report["ranked_by"] == INDEPENDENT:
        say("This takes failures to be independent. Real ones come in bursts: see --failures.")
    else:
        placed = "spread over the domains" if report["ranked_by"] == "spread" else "placed at random"
        say(f"The ranking has drives die in bursts like the log's, with members {placed}.")
        if (
            unwary["name"] != best["name"]
            and unwary["mttdl_years_by_model"][INDEPENDENT] >= report["target_years"]
        ):
            say(f"Were failures independent, {unwary['name']} would do.")
    if best["meets_target"]:
        masks = f" and masks {report['min_masked']} slow drives" if report["min_masked"] > 1 else ""
        say(f"Best: {best['name']}, the largest that reaches {target} (--target-years){masks}.")
    else:
        say(
            f"No layout reaches {target}. Lower --target-years, or keep a copy elsewhere (--cells).",
            f"Best: {best['name']}, the largest that lasts at least half as long as any.",
        )
    risk = -math.expm1(-1 / best["mttdl_years"])
    say(f"Its chance of losing some data in a year is 1 in {_figure(1 / risk)}.")
    if not best["slow_drives_masked_on_writes"]:
        say("With one parity, only reads are masked: writes wait for a slow drive.")
    if current and current["name"] == best["name"]:
        say("The array already has this layout.")
    elif current:
        say(f"The array is {current['name']}, and cannot be reshaped: its data must move to a new one.")


def _print_commands(best: Report, placeholders: bool) -> None:
    say(
        "",
        "To make it"
        + (", with your drives in place of DRIVE1... (or give --device):" if placeholders else ":"),
    )
    _print_some(best["create_commands"])
    if best["spare_commands"]:
        say("Then, while it is served:")
        _print_some(best["spare_commands"])


def _print_some(commands: list[str]) -> None:
    say(*(f"  {command}" for command in commands[:_COMMANDS_SHOWN]))
    if len(commands) > _COMMANDS_SHOWN:
        say(f"  # and {len(commands) - _COMMANDS_SHOWN} more, which --json lists")


def _copies(cells: Report) -> str:
    return f" in each of {cells['count']} cells" if cells["count"] > 1 else ""


def _known(by_model: dict[str, float | None]) -> list[str]:
    return [model for model in MODELS if by_model[model] is not None]


def _figures(by_model: dict[str, float], models: list[str]) -> list[str]:
    return [_figure(by_model[model]) for model in models]


def _figure(value: float) -> str:
    """To three digits, which is more than the models know."""
    rounded = float(f"{value:.3g}")
    if 100 <= rounded < 1e6:
        return f"{rounded:,.0f}"
    if 0.001 <= rounded < 100 or not rounded:
        return f"{rounded:g}"
    mantissa, exponent = f"{value:.2e}".split("e")
    return f"{mantissa}e{int(exponent)}"


def _daily(size_bytes: float) -> str:
    return f"{format_size(size_bytes)}/day" if size_bytes >= 2 else "< 2 bytes/day"
