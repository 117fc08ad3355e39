"""Puts the models to work. The results are the command's JSON, from which its text and plot are made too."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from ..errors import AdvisorError, MisuseError
from ..markov import stripe_mttf
from .arrays import Drives
from .cells import DAYS_PER_YEAR, SECONDS_PER_YEAR, Cells
from .choices import Placement, Scheme
from .layouts import Durability, FailureModel, Layout, best, independent, possible_layouts, rank, unbeaten

if TYPE_CHECKING:  # It brings scipy, which a plan with no log does not need.
    from .history import History

Report = dict[str, Any]

INDEPENDENT = "independent"
MODELS = INDEPENDENT, *(placement.value for placement in Placement)

RANKING_KEYS = (
    *("drives", "target_years", "min_masked", "ranked_by", "layouts_considered", "layouts"),
    *("best", "best_if_independent", "current"),
)
"""Null in a report that ranks nothing."""

_USUAL_SCHEMES = [Scheme(*shape) for shape in ((1, 1), (1, 2), (4, 1), (4, 2), (6, 3), (8, 4))]
_USUAL_RECOVERY_SECONDS = 900.0
_PIB = 1 << 50


@dataclass(frozen=True)
class Goal:
    target_years: float
    min_masked: int
    max_members: int | None
    spares: int | None
    placement: Placement


@dataclass(frozen=True)
class Product:
    """What toleraid can do."""

    schemes: Collection[Scheme]
    max_lagging: int


class LayoutStudy:
    def __init__(
        self, drives: Drives, goal: Goal, product: Product, cells: Cells, history: "History | None"
    ) -> None:
        self._drives, self._goal, self._product, self._history = drives, goal, product, history
        self._durabilities = {
            name: Durability(drives, cells, model) for name, model in _models(history).items()
        }
        self._judged_by = goal.placement.value if history else INDEPENDENT
        if self._judged_by not in self._durabilities:
            raise MisuseError(
                "--placement spread needs domains. Give --domain-column, --domain-size or --domain-pattern."
            )
        self._layouts = list(possible_layouts(drives.count, self._allowed_schemes(), goal.spares))
        if not self._layouts:
            raise MisuseError(
                f"No layout of {drives.count} drives fits --min-masked, --max-members and --spares."
            )
        self._ranked = rank(self._layouts, self._durabilities[self._judged_by])
        self.best = best(self._ranked, goal.target_years).layout

    def report(self, current: Layout | None, with_beaten: bool) -> Report:
        listed = self._ranked if with_beaten else unbeaten(self._ranked)
        if current:
            _check_fits(current.arrays[0][0], self._history)
            listed = rank({*(entry.layout for entry in listed), current}, self._durabilities[self._judged_by])
        unwary = best(rank(self._layouts, self._durabilities[INDEPENDENT]), self._goal.target_years)
        return {
            "target_years": self._goal.target_years,
            "min_masked": self._goal.min_masked,
            "ranked_by": self._judged_by,
            "layouts_considered": len(self._layouts),
            "layouts": [self._describe(entry.layout) for entry in listed],
            "best": self._describe(self.best),
            "best_if_independent": self._describe(unwary.layout),
            "current": current and self._describe(current),
        }

    def _allowed_schemes(self) -> set[Scheme]:
        widest = self._goal.max_members or math.inf
        if self._history:
            _check_fits(min(self._product.schemes, key=lambda scheme: scheme.width), self._history)
            widest = min(widest, self._history.fleet.units)
        return {s for s in self._product.schemes if s.width <= widest and s.parity >= self._goal.min_masked}

    def _describe(self, layout: Layout) -> Report:
        years = {name: durability.mttdl_years(layout) for name, durability in self._durabilities.items()}
        return {
            "name": str(layout),
            "arrays": [
                {"count": count, "data": scheme.data, "parity": scheme.parity, "spares": layout.spares}
                for scheme, count in layout.arrays
            ],
            "capacity_bytes": layout.data_drives * self._drives.usable_bytes,
            "slow_drives_masked": layout.parity,
            "slow_drives_masked_on_writes": min(self._product.max_lagging, layout.parity - 1),
            "mttdl_years": _finite(years[self._judged_by]),
            "mttdl_years_by_model": _by_model(years),
            "meets_target": years[self._judged_by] >= self._goal.target_years,
            "cross_cell_bytes_per_day": self._durabilities[self._judged_by].cross_cell_bytes_per_day(layout),
        }


def study_stripes(
    schemes: Sequence[Scheme],
    cells: Cells,
    source: "History | float",
    recovery_seconds: float | None,
    rebuild_seconds: float | None,
) -> Report:
    """Of one stripe of each scheme, whose chunks fail as in a log, or independently at an AFR."""
    history, rate = (None, source) if isinstance(source, float) else (source, source.failures_per_unit_year)
    logged = history.mean_outage_seconds if history else None
    recovery = recovery_seconds or logged or rebuild_seconds or _USUAL_RECOVERY_SECONDS
    replay = history.replay(recovery, recovery_seconds) if history else None
    if history and not schemes:
        schemes = [scheme for scheme in _USUAL_SCHEMES if scheme.width <= history.fleet.units]
    rows = []
    for scheme in schemes:
        _check_fits(scheme, history)
        years = {
            name: stripe_mttf(model(scheme, rate), SECONDS_PER_YEAR / recovery)
            for name, model in _models(history).items()
        }
        rows.append(
            {
                "name": str(scheme),
                "data": scheme.data,
                "parity": scheme.parity,
                "mttf_years": _by_model({name: cells.years_to_loss(one) for name, one in years.items()}),
                "recovery_bytes_per_pib_day": _PIB * rate / DAYS_PER_YEAR * scheme.width / scheme.data,
                "cross_cell_bytes_per_pib_day": _by_model(
                    {name: cells.copied_per_day(_PIB, one) for name, one in years.items()}
                ),
                "unavailability": replay
                and {
                    INDEPENDENT: replay.independent_unavailability(scheme),
                    **{placement.value: replay.unavailability(scheme, placement) for placement in Placement},
                },
            }
        )
    return {"failures_per_unit_year": rate, "recovery_seconds": recovery, "schemes": rows}


def _models(history: "History | None") -> dict[str, FailureModel]:
    correlations = history.correlations if history else {}
    return {INDEPENDENT: independent, **{key.value: value.losses for key, value in correlations.items()}}


def _check_fits(scheme: Scheme, history: "History | None") -> None:
    if history and scheme.width > history.fleet.units:
        raise AdvisorError(
            f"{scheme} needs {scheme.width} units, and the system in {history.log.name} has "
            f"{history.fleet.units}. If others never failed, give --units."
        )


def _by_model(values: dict[str, float]) -> dict[str, float | None]:
    return {name: _finite(values[name]) if name in values else None for name in MODELS}


def _finite(value: float) -> float:
    """JSON has no infinity, and beyond this nobody minds the difference."""
    return min(value, 1e300)
