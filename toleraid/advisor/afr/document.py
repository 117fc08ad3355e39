"""The advice as JSON. Its keys are a promise: see docs/using/afr.md."""

from collections.abc import Iterable

from .advice import Advice, Model, rates_by_age
from .files import Kind
from .rates import Rate
from .schemes import Scheme
from .wording import conclusion

Document = dict[str, object]


def document(advice: Advice) -> Document:
    source = advice.source
    return {
        "kind": "snapshots" if source.kind is Kind.DAILY else "lifetimes",
        "files": source.files,
        "rows": source.rows,
        "skipped_rows": source.skipped_rows,
        "first_date": advice.date_of(advice.days.start),
        "last_date": advice.date_of(advice.days.stop - 1),
        "fleet": {"drives": advice.drives, **_rate(advice.rate), "by_age": _by_age(advice.models)},
        "groups": [_group(advice, model) for model in advice.models],
        "default_scheme": {
            **_shape(advice.choices.default),
            "afr_percent": advice.default_afr_percent,
            "mttdl_years": advice.target_years,
        },
        "space_saved_percent": advice.saved_percent,
        "conclusion": " ".join(conclusion(advice)),
        "warnings": source.warnings,
    }


def _group(advice: Advice, model: Model) -> Document:
    life = model.life
    useful_life = scheme = None
    if life.useful_ages and life.useful_afr_percent is not None:
        useful_life = {**_ages(life.useful_ages), "afr_percent": life.useful_afr_percent}
        if model.scheme:
            scheme = {
                **_shape(model.scheme),
                "mttdl_years": advice.choices.mttdl_years(model.scheme, life.useful_afr_percent),
                "space_saved_percent": advice.choices.saved_percent(model.scheme),
            }
    decisions = [
        {
            "date": advice.date_of(each.day),
            "day": each.day - advice.days.start,
            "kind": each.kind,
            "age_days": each.age_days,
            "failures": each.failures,
            "afr_percent": each.afr_percent,
        }
        for each in life.decisions
    ]
    return {
        "model": model.name,
        "drives": model.drives,
        **_rate(model.rate),
        "by_age": _by_age([model]),
        "phase": life.phase.value,
        "useful_life": useful_life,
        "wear_out_age_days": life.wear_out_from,
        "scheme": scheme,
        "decisions": decisions,
    }


def _rate(rate: Rate) -> Document:
    return {
        "drive_days": rate.drive_days,
        "failures": rate.failures,
        "afr_percent": rate.percent if rate.drive_days else None,
        "afr_low_percent": rate.low_percent if rate.drive_days else None,
        "afr_high_percent": rate.high_percent if rate.drive_days else None,
    }


def _by_age(models: Iterable[Model]) -> list[Document]:
    return [{**_ages(ages), **_rate(rate)} for ages, rate in rates_by_age(models)]


def _ages(ages: range) -> Document:
    return {"from_age_days": ages.start, "to_age_days": ages.stop}


def _shape(scheme: Scheme) -> Document:
    return {"data": scheme.data, "parity": scheme.parity}
