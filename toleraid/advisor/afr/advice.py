"""Each model's failure rates, its phase, and the scheme that it could use."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from datetime import date, timedelta
from itertools import pairwise

import numpy as np

from ..errors import MisuseError, quoted
from .fleet import Source
from .groups import Group, plain_name
from .heart import INFANCY_DAYS, Life, Tuning, follow
from .rates import YEAR_DAYS, Counts, Rate
from .schemes import Choices, Scheme


@dataclass(frozen=True)
class Model:
    name: str
    drives: int
    failures: Counts
    """By age in days, as are the drive-days. These include bulk failures."""
    drive_days: Counts
    life: Life
    scheme: Scheme | None = None

    @property
    def rate(self) -> Rate:
        return Rate.over(self.failures, self.drive_days)

    @property
    def useful_drive_days(self) -> int:
        ages = self.life.useful_ages
        return int(self.drive_days[ages.start : ages.stop].sum())


@dataclass(frozen=True)
class Advice:
    source: Source
    days: range
    """From the first on which a drive ran to the last."""
    models: list[Model]
    """Those with the most drives come first."""
    tuning: Tuning
    choices: Choices
    default_afr_percent: float | None
    worst: Model | None
    """The model whose useful-life AFR that is, unless the user gave it."""

    @property
    def rate(self) -> Rate:
        rates = [model.rate for model in self.models]
        return Rate(sum(rate.failures for rate in rates), sum(rate.drive_days for rate in rates))

    @property
    def drives(self) -> int:
        return sum(model.drives for model in self.models)

    @property
    def judged(self) -> list[Model]:
        return [model for model in self.models if model.life.useful_ages]

    @property
    def target_years(self) -> float | None:
        if self.default_afr_percent is None:
            return None
        return self.choices.mttdl_years(self.choices.default, self.default_afr_percent)

    @property
    def saved_percent(self) -> float:
        """Over all drive-days. Outside a useful life, a drive keeps the default."""
        saved = sum(
            self.choices.saved_percent(model.scheme) * model.useful_drive_days
            for model in self.models
            if model.scheme
        )
        return saved / max(self.rate.drive_days, 1)

    def model_named(self, name: str) -> Model:
        for model in self.models:
            if plain_name(model.name) == plain_name(name):
                return model
        raise MisuseError(f"The files have no model {quoted(name)}. --all lists those that they have.")

    def date_of(self, day: int) -> str | None:
        return str(date(1970, 1, 1) + timedelta(day)) if self.source.has_dates else None


def advise(
    source: Source,
    groups: Iterable[Group],
    tuning: Tuning,
    choices: Choices,
    default_afr_percent: float | None,
) -> Advice:
    models, ends = [], []
    for group in groups:
        models.append(Model(group.model, group.drives, *group.by_age(), follow(group, tuning)))
        ends += [group.first_day, int(group.day[-1])]
    models.sort(key=lambda model: (-model.drives, model.name))
    advice = Advice(source, range(min(ends), max(ends)), models, tuning, choices, default_afr_percent, None)
    if default_afr_percent is None and advice.judged:
        worst = max(advice.judged, key=lambda model: model.life.useful_afr_percent or 0)
        advice = replace(advice, default_afr_percent=worst.life.useful_afr_percent, worst=worst)
    target = advice.target_years

    def with_scheme(model: Model) -> Model:
        if target is None or model.life.useful_afr_percent is None or not model.life.useful_ages:
            return model
        return replace(model, scheme=choices.cheapest(model.life.useful_afr_percent, target))

    return replace(advice, models=[with_scheme(model) for model in models])


def rates_by_age(models: Iterable[Model]) -> list[tuple[range, Rate]]:
    """Of these models together: the first quarter, the rest of the first year, then each year."""
    curves = [np.stack([model.failures, model.drive_days]) for model in models]
    totals = np.zeros((2, max(curve.shape[1] for curve in curves)), np.int64)
    for curve in curves:
        totals[:, : curve.shape[1]] += curve
    edges = [0, INFANCY_DAYS, *range(YEAR_DAYS, totals.shape[1] + YEAR_DAYS, YEAR_DAYS)]
    bands = ((range(start, end), Rate.over(*totals[:, start:end])) for start, end in pairwise(edges))
    return [(ages, rate) for ages, rate in bands if rate.drive_days]
