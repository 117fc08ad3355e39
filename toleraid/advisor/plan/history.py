"""What one system's failure log says: its rate, its bursts, and how they keep to domains."""

from datetime import UTC, datetime, timedelta
from functools import cached_property
from statistics import fmean
from typing import Any

from ..errors import AdvisorError
from .affinity import Affinities, rack_score
from .bursts import Burst, find_bursts, resolution_seconds, share_by_chance
from .cells import SECONDS_PER_YEAR
from .choices import Placement
from .correlation import Correlation
from .fleet import Fleet
from .log import FailureLog
from .replay import Replay

_FEW_FAILURES = 30
_COARSE = {60: "minute", 3600: "hour", 86400: "day"}


class History:
    def __init__(self, log: FailureLog, fleet: Fleet, window_seconds: float, shortest_seconds: float) -> None:
        """Outages known to be shorter than `shortest_seconds` do not count."""
        self.log, self.fleet, self.window_seconds = log, fleet, window_seconds
        self.first, self.last = log.period
        self.seconds = self.last - self.first
        self.failures = [f for f in log.failures if f.end is None or f.end - f.start >= shortest_seconds]
        where = log.name if log.system is None else f"System {log.system} of {log.name}"
        if not self.failures:
            raise AdvisorError(f"{where} has no outage as long as --min-outage.")
        if not self.seconds:
            raise AdvisorError(f"{where} has all its failures at one moment, so it gives no failure rate.")
        if fleet.units < 2:
            raise AdvisorError(f"{where} has a single unit, so nothing in it can fail together.")
        self.bursts = find_bursts(self.failures, fleet, window_seconds)
        self.unit_failures = sum(burst.size for burst in self.bursts)
        """A unit counts once in a burst, however often the log names it."""
        self.failures_per_unit_year = self.unit_failures / fleet.units / (self.seconds / SECONDS_PER_YEAR)
        lengths = [end - start for start, end, _ in self.failures if end is not None]
        self.mean_outage_seconds = fmean(lengths) if lengths else None
        self.resolution_seconds = resolution_seconds(self.failures)

    @cached_property
    def correlations(self) -> dict[Placement, Correlation]:
        placements = list(Placement) if self.fleet.has_domains else [Placement.RANDOM]
        return {placement: Correlation(self.bursts, self.fleet, placement) for placement in placements}

    def replay(self, usual_seconds: float, longest_seconds: float | None) -> Replay:
        """An outage with no end lasts `usual_seconds`."""
        outages = []
        for start, end, unit in self.failures:
            lasted = usual_seconds if end is None else end - start
            outages.append((start, min(start + min(lasted, longest_seconds or lasted), self.last), unit))
        return Replay(outages, self.fleet, self.seconds)

    def warnings(self) -> list[str]:
        warnings = [*self.log.warnings, *self.fleet.warnings]
        if self.unit_failures < _FEW_FAILURES:
            warnings.append(f"Too few failures ({self.unit_failures}) to show how often large bursts come.")
        if self.resolution_seconds > max(self.window_seconds, 1):
            step = _COARSE[self.resolution_seconds]
            warnings.append(
                f"The times are only given to the {step}, so failures in the same {step} count as a burst."
            )
        if endless := sum(failure.end is None for failure in self.failures):
            warnings.append(
                f"No end is given for {endless} of {len(self.failures)} failures, which are taken to last "
                f"the recovery time. See {'--end-column and ' * (endless == len(self.failures))}--recovery."
            )
        return warnings

    def report(self) -> dict[str, Any]:
        affinities = Affinities(self.fleet.sizes) if self.fleet.has_domains else None
        together = sorted((burst for burst in self.bursts if burst.size > 1), key=lambda burst: burst.size)
        bursts = [_describe(burst, affinities) for burst in together][::-1]
        return {
            "file": self.log.name,
            "system": self.log.system,
            "systems": [{"name": name, "failures": count} for name, count in self.log.systems.items()],
            "skipped_rows": self.log.skipped_rows,
            "start": _in_iso(self.first),
            "end": _in_iso(self.last),
            "resolution_seconds": self.resolution_seconds,
            "units": self.fleet.units,
            "domains": len(self.fleet.sizes) if affinities else None,
            "domain_rule": self.fleet.domain_rule,
            "failures": self.unit_failures,
            "failures_per_unit_year": self.failures_per_unit_year,
            "mean_outage_seconds": self.mean_outage_seconds,
            "window_seconds": self.window_seconds,
            "share_in_bursts": sum(burst.size for burst in together) / self.unit_failures,
            "share_in_bursts_by_chance": share_by_chance(
                self.unit_failures / self.seconds, self.window_seconds, self.resolution_seconds
            ),
            "mean_affinity": fmean(burst["affinity"] for burst in bursts) if affinities and bursts else None,
            "bursts": bursts,
        }


def _describe(burst: Burst, affinities: Affinities | None) -> dict[str, Any]:
    failed = list(burst.failed.values())
    affinity = affinities.of(failed) if affinities else None
    return {
        "start": _in_iso(burst.start),
        "units": burst.size,
        "domains": affinity and len(failed),
        "rack_score": affinity and rack_score(failed),
        "affinity": affinity and affinity.value,
        "affinity_exact": affinity and affinity.exact,
    }


def _in_iso(seconds: float) -> str:
    return (datetime.fromtimestamp(0, UTC) + timedelta(seconds=seconds)).isoformat(timespec="seconds")
