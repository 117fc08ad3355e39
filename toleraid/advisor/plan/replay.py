"""Plays a log's outages against every stripe that could have been placed on its units."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence

from scipy.stats import binom

from .choices import Placement, Scheme
from .events import Unit
from .fleet import Fleet
from .placement import Damage, Exposure, in_one_domain

Outage = tuple[float, float, Unit]

_MOST_DAMAGED_DOMAINS = 500_000  # Over all distinct states. It bounds both time and memory.


class Replay:
    def __init__(self, outages: Sequence[Outage], fleet: Fleet, seconds: float) -> None:
        """Outages lie within a period of `seconds`. Those of one unit may overlap."""
        self._seconds = seconds
        seconds_by_down: dict[int, float] = defaultdict(float)
        seconds_by_damage: dict[Damage, float] = defaultdict(float)
        allowance = _MOST_DAMAGED_DOMAINS if fleet.has_domains else -1
        for lasted, down, domains in _states(outages, fleet):
            seconds_by_down[down] += lasted
            if allowance >= 0:
                if (damage := frozenset(domains.items())) not in seconds_by_damage:
                    allowance -= domains.total()
                seconds_by_damage[damage] += lasted

        unit_seconds = sum(down * lasted for down, lasted in seconds_by_down.items())
        self.down_share = min(unit_seconds / (seconds * fleet.units), 1.0)
        """Of the time, for the average unit."""
        pooled = {in_one_domain(fleet.units, down): lasted for down, lasted in seconds_by_down.items()}
        self.exposures = {Placement.RANDOM: Exposure([fleet.units], pooled, Placement.RANDOM)}
        """Spread is absent if domains are unknown, or if there were too many states to follow."""
        if allowance >= 0:
            self.exposures[Placement.SPREAD] = Exposure(fleet.sizes, seconds_by_damage, Placement.SPREAD)

    def unavailability(self, scheme: Scheme, placement: Placement) -> float | None:
        """The expected share of the time in which a stripe has too few chunks."""
        if placement not in self.exposures:
            return None
        return float(self.exposures[placement].hits(scheme.width)[scheme.parity + 1 :].sum() / self._seconds)

    def independent_unavailability(self, scheme: Scheme) -> float:
        """Had the units been down for as long, but each at its own times."""
        return float(binom.sf(scheme.parity, scheme.width, self.down_share))


def _states(outages: Sequence[Outage], fleet: Fleet) -> Iterator[tuple[float, int, Counter[tuple[int, int]]]]:
    """While any unit is down: seconds, units down, and a live count of domains by (units, units down)."""
    changes = [(start, 1, unit) for start, _, unit in outages] + [(end, -1, unit) for _, end, unit in outages]
    changes.sort(key=lambda change: change[0])  # Stable, so an outage of no length starts before it ends.
    open_outages: Counter[Unit] = Counter()
    down_in = [0] * len(fleet.sizes)
    domains: Counter[tuple[int, int]] = Counter()
    down, previous = 0, 0.0
    for time, step, unit in changes:
        if down and time > previous:
            yield time - previous, down, domains
        previous = time
        was_down = open_outages[unit] > 0
        open_outages[unit] += step
        if was_down == (open_outages[unit] > 0):
            continue
        domain = fleet.domain_of[unit]
        if down_in[domain]:
            before = fleet.sizes[domain], down_in[domain]
            domains[before] -= 1
            if not domains[before]:
                del domains[before]
        down += step
        down_in[domain] += step
        if down_in[domain]:
            domains[fleet.sizes[domain], down_in[domain]] += 1
