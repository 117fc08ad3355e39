"""The AFR by model, and by age for the largest models."""

import math
import textwrap

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .advice import Advice, Model
from .heart import WINDOW_DAYS
from .rates import Rate

WIDTH_INCHES = 13.0

_BARS = 12
_CURVES = 6
_COLUMNS = 3
_ROW_INCHES = 3.2
_LONGEST_NAME = 56
_TITLE_LETTERS = 32
_FAILURES_A_STEP = 5
_FAILURES_FOR_A_CURVE = 20


def height_inches(advice: Advice) -> float:
    return _ROW_INCHES * (1 + math.ceil(len(_curved(advice)) / _COLUMNS))


def draw(figure: Figure, advice: Advice) -> None:
    curves = _curved(advice)
    columns = max(min(len(curves), _COLUMNS), 1)
    rows = math.ceil(len(curves) / columns)
    above, below = figure.subfigures(2, height_ratios=[1, max(rows, 0.01)], squeeze=False).flat
    _draw_models(above.add_subplot(), advice)
    legend: dict[str, Artist] = {}
    for number, model in enumerate(curves, 1):
        _draw_ages(axes := below.add_subplot(rows, columns, number), model)
        handles, labels = axes.get_legend_handles_labels()
        legend.update(zip(labels, handles, strict=True))
    if legend:
        below.legend(legend.values(), legend, loc="outside lower center", ncols=len(legend), frameon=False)


def _curved(advice: Advice) -> list[Model]:
    return [
        model
        for model in advice.models
        if model.life.useful_ages or (model.rate.failures >= _FAILURES_FOR_A_CURVE and model.rate.drive_days)
    ][:_CURVES]


def _draw_models(axes: Axes, advice: Advice) -> None:
    models = [model for model in advice.models if model.rate.drive_days][:_BARS]
    which = f": the {len(models)} largest of {len(advice.models)}" * (len(models) < len(advice.models))
    for row, rate in enumerate(model.rate for model in models):
        axes.plot([rate.low_percent, rate.high_percent], [row, row], color="C0", marker="|")
        axes.plot(rate.percent, row, "o", color="C0", markersize=4, clip_on=False)
    axes.set_yticks(range(len(models)), [_label(model) for model in models], fontsize="small")
    axes.set(
        title=f"AFR by model, with 95% intervals{which}",
        xlabel="AFR (%)",
        ylim=(max(len(models), 1) - 0.5, -0.5),
    )
    axes.set_xlim(left=0)
    axes.grid(alpha=0.3)


def _draw_ages(axes: Axes, model: Model) -> None:
    life = model.life
    # With few failures, months would show only noise.
    months = len(model.failures) / WINDOW_DAYS
    step = WINDOW_DAYS * math.ceil(_FAILURES_A_STEP * months / max(model.rate.failures, _FAILURES_A_STEP))
    edges = np.append(np.arange(0, len(model.failures) - 1, step), len(model.failures))
    counts = (np.add.reduceat(each, edges[:-1]) for each in (life.failures, model.failures, life.drive_days))
    kept, low, high, raw = np.array([_percents(*each) for each in zip(*counts, strict=True)]).T

    axes.stairs(high, edges, baseline=low, fill=True, color="C0", alpha=0.2, label="95% interval")
    axes.stairs(kept, edges, baseline=None, color="C0", label="AFR")
    # The oldest ages have few drives, and intervals that would flatten all the rest.
    top = 2 * max(np.nanpercentile(kept, 90), life.useful_afr_percent or 0) or np.nanmin(high)
    if (bulk := raw > kept).any():
        middles, marks = (edges[:-1] + edges[1:]) / 2, np.minimum(raw[bulk], top)
        axes.plot(middles[bulk], marks, "^", color="black", clip_on=False, label="With bulk failures")
    if (ages := life.useful_ages) and life.useful_afr_percent is not None:
        axes.axvspan(ages.start, ages.stop, color="C2", alpha=0.1, label="Useful life")
        axes.hlines(life.useful_afr_percent, ages.start, ages.stop, color="C2", label="Useful-life AFR")
    if life.wear_out_from is not None:
        axes.axvline(life.wear_out_from, color="C3", linestyle="--", label="Wear-out begins")
    verdict = model.scheme or life.phase.replace("too-", "too ")
    axes.set(xlabel="Age (days)", ylabel="AFR (%)", xlim=(0, edges[-1]), ylim=(0, top))
    axes.set_title(textwrap.fill(f"{_label(model)}: {verdict}", _TITLE_LETTERS), fontsize="medium")
    axes.grid(alpha=0.3)


def _percents(kept: int, raw: int, drive_days: int) -> list[float]:
    if not drive_days:
        return [math.nan] * 4
    rate = Rate(kept, drive_days)
    return [rate.percent, rate.low_percent, rate.high_percent, Rate(raw, drive_days).percent]


def _label(model: Model) -> str:
    name = "".join(letter if letter.isprintable() else "?" for letter in model.name)
    half = _LONGEST_NAME // 2 - 2  # Models of one family differ at the end.
    return name if len(name) <= _LONGEST_NAME else f"{name[:half]}...{name[-half:]}"
