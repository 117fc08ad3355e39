"""The advice as tables and sentences."""

from collections.abc import Sequence

from .advice import Advice, Model, rates_by_age
from .files import Kind
from .heart import INFANCY_DAYS, Life, Phase
from .rates import YEAR_DAYS, Rate

_RATE_HEADINGS = "Drive-days", "Failures", "AFR %", "95% interval"
MODEL_HEADINGS = "Model", "Drives", *_RATE_HEADINGS
AGE_HEADINGS = "Age", *_RATE_HEADINGS
LIFE_HEADINGS = "Model", "From day", "Wears out", "AFR %", "Scheme", "Space saved"

_SHORT_DAYS = 30
_LISTED = 3


def introduction(advice: Advice) -> str:
    what = "daily snapshots" if advice.source.kind is Kind.DAILY else "lifetimes"
    first, last = advice.date_of(advice.days.start), advice.date_of(advice.days.stop - 1)
    when = "" if first is None else f", on {first}" if first == last else f", from {first} to {last}"
    return f"{_some(advice.drives, 'drive')} of {_some(len(advice.models), 'model')} in {what}{when}."


def model_rows(advice: Advice, models: Sequence[Model]) -> list[list[str]]:
    rows = [[model.name, f"{model.drives:,}", *_rate_cells(model.rate)] for model in models]
    if len(advice.models) > 1:
        rows.append([f"All {len(advice.models)} models", f"{advice.drives:,}", *_rate_cells(advice.rate)])
    return rows


def age_rows(models: Sequence[Model]) -> list[list[str]]:
    first_year = {0: "First 3 months", INFANCY_DAYS: "Rest of year 1"}
    return [
        [first_year.get(ages.start, f"Year {ages.stop // YEAR_DAYS}"), *_rate_cells(rate)]
        for ages, rate in rates_by_age(models)
    ]


def life_rows(advice: Advice) -> list[list[str]]:
    return [
        [
            model.name,
            str(model.life.useful_from),
            _wear_out(model.life),
            f"{model.life.useful_afr_percent:.2f}",
            str(model.scheme or "none"),
            f"{advice.choices.saved_percent(model.scheme):.0f}%" if model.scheme else "-",
        ]
        for model in advice.judged
    ]


def notes(advice: Advice) -> list[str]:
    """On bulk failures, and on the models that got no scheme."""
    least = f"{advice.tuning.min_drives:,}"
    reasons = {
        Phase.TOO_SMALL: f"Too small to judge, with under {least} drives seen at any one age",
        Phase.TOO_YOUNG: f"Too early to judge, until {least} drives pass 3 months and are watched for 2",
        Phase.UNSTEADY: f"No month yet is flat to within {advice.tuning.flatness_percent:g} points of AFR",
        Phase.WEAR_OUT: "Wearing out from the start of what had seemed a useful life",
    }
    lines = []
    bulk = [(each, m) for m in advice.models for each in m.life.bulk_failures if each.restored_on is None]
    if bulk:
        events = [
            f"{each.failures} {model.name} on {advice.date_of(each.day) or f'day {each.day}'}"
            for each, model in sorted(bulk, key=lambda pair: -pair[0].failures)
        ]
        lines.append(f"Bulk failures count in the AFR, but not in judging a life: {_listed(events)}.")
    for phase, reason in reasons.items():
        if names := [m.name for m in advice.models if m.life.phase is phase and not m.life.useful_ages]:
            lines.append(f"{reason}: {_listed(names)}.")
    return lines + _width_alone(advice)


def _width_alone(advice: Advice) -> list[str]:
    """A saving that owes nothing to a model's being better should not pass for one that does."""
    choices, afr, target = advice.choices, advice.default_afr_percent, advice.target_years
    if afr is None or target is None or not advice.judged:
        return []
    if (scheme := choices.cheapest(afr, target)) is None or scheme.parity == choices.default.parity:
        return []
    return [
        f"{scheme} is cheaper than {choices.default} and as safe at the same AFR, but its repairs read more. "
        f"--max-parity {choices.default.parity} rules it out."
    ]


def conclusion(advice: Advice) -> list[str]:
    default, rate = advice.choices.default, advice.rate
    if not rate.drive_days:
        return ["No drive ran for a whole day, so there is no failure rate."]
    if not advice.judged:
        lines = [f"The AFR is {rate.percent:.2f}%, and may be anywhere from {_interval(rate)}%."]
        if advice.source.has_dates and len(advice.days) < _SHORT_DAYS:
            lines.append(f"That is from only {_some(len(advice.days), 'day')}: give months of records.")
        return [*lines, f"No model can be judged, so keep {default}."]

    whose = f"{advice.worst.name}'s {advice.default_afr_percent:.2f}%" if advice.worst else None
    afr = whose or f"an AFR of {advice.default_afr_percent:g}%"
    lines = [f"The target is the MTTDL of {default} at {afr}: {advice.target_years:.2g} years."]
    saved = {
        model.name: advice.choices.saved_percent(model.scheme) for model in advice.judged if model.scheme
    }
    if short := [model.name for model in advice.judged if saved.get(model.name, -1) < 0]:
        lines.append(f"{default} is too weak for {_listed(short)}.")
    if cheaper := [percent for percent in saved.values() if percent > 0]:
        span = " to ".join(dict.fromkeys(f"{percent:.0f}" for percent in (min(cheaper), max(cheaper))))
        lines.append(
            f"{_some(len(cheaper), 'model')} can meet it with {span}% less space in useful life: "
            f"{advice.saved_percent:.1f}% over all these drive-days."
        )
    elif not short:
        hint = " If it was chosen for a higher AFR, give --default-afr." if advice.worst else ""
        lines.append(f"Nothing cheaper meets it, so keep {default}.{hint}")
    return lines


def _wear_out(life: Life) -> str:
    return f"not by {life.useful_ages.stop}" if life.wear_out_from is None else f"from {life.wear_out_from}"


def _rate_cells(rate: Rate) -> list[str]:
    known = [f"{rate.percent:.2f}", _interval(rate)] if rate.drive_days else ["-", "-"]
    return [f"{rate.drive_days:,}", f"{rate.failures:,}", *known]


def _interval(rate: Rate) -> str:
    digits = 0 if rate.high_percent >= 100 else 2
    return f"{rate.low_percent:.{digits}f} to {rate.high_percent:.{digits}f}"


def _some(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def _listed(names: Sequence[str]) -> str:
    rest = len(names) - _LISTED
    return ", ".join(names[:_LISTED]) + (f" and {rest} more" if rest > 0 else "")
