"""What `bench` opens with: a mixed load on a temporary array in which one drive stalls."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from toleraid.bench import stalls
from toleraid.bench.preflight import check_room, least_member_bytes
from toleraid.daemon.common.errors import UsageError
from toleraid.daemon.common.text import format_duration

from .plan import Plan
from .statistics import SAMPLES_BEYOND
from .tables import Table
from .targets import About

CASES = stalls.beside_waiting(stalls.ONE_STALLS)

_REQUESTS_IN_A_DRIVES_TIME = 0.6
_MOST_PER_SECOND = 1000
_MOST_LATENCY_SECONDS = 0.05
"""A stall then stays well short of the time after which the daemon gives a member up."""


@dataclass(frozen=True)
class Stalls:
    """The names of the fields are the keys of the JSON."""

    rate: int
    stall_chance: float
    stall_seconds: float
    rows: list[stalls.Row]


class Opening:
    """Its array has the first of the plan's shapes."""

    def __init__(self, plan: Plan, about: About, folder: Path) -> None:
        """Raises OperatorError if it cannot be run."""
        if not about.latency_seconds or about.latency_seconds > _MOST_LATENCY_SECONDS:
            most = format_duration(_MOST_LATENCY_SECONDS)
            raise UsageError(f"--stalls needs a --latency above 0 and up to {most}.")
        self._about, self._folder = about, folder
        self._drives = stalls.Drives(about.latency_seconds, about.width)
        self._shape = members, parity, chunk_bytes = about.members, plan.parities[0], plan.chunks_bytes[0]
        self._rate = min(round(_REQUESTS_IN_A_DRIVES_TIME / about.latency_seconds), _MOST_PER_SECOND)
        span_bytes = max(plan.span_bytes, (members - parity) * chunk_bytes)
        self._load = stalls.Load(
            self._rate, span_bytes, plan.run_seconds, plan.warm_up_seconds, plan.runs, plan.seed
        )
        least_bytes = least_member_bytes(members, parity, chunk_bytes, span_bytes)
        self._member_bytes = max(stalls.MEMBER_BYTES, least_bytes)
        # The members are sparse, and a sixteenth of each is metadata.
        check_room(folder, members * (least_bytes + self._member_bytes // 16))

    @property
    def seconds(self) -> float:
        return len(CASES) * self._load.rounds * (self._load.warm_up_seconds + self._load.seconds)

    def describe(self) -> str:
        return (
            f"First, one drive stalls {self._drives.describe(stalls.ONE_STALLS)}, while {self._rate} "
            f"requests a second arrive at random: {stalls.MIX}."
        )

    def measure(self) -> Stalls:
        shape = *self._shape, self._about.consistency, self._member_bytes
        with stalls.emulated_array(self._folder, "bench", *shape) as array:
            array.fill(self._load.span_bytes)
            rows = stalls.compare(array, self._drives, CASES, self._load)
        keys = self._drives.keys(stalls.ONE_STALLS)
        return Stalls(self._rate, keys["stall_chance"], keys["stall"], rows)


def stalls_table(found: Stalls) -> Table:
    note = "Of all runs together. Waiting is the policy none, with no stage and no lagging."
    rows = list(map(stalls.cells, found.rows))
    return Table("A mixed load on a stalling drive", list(stalls.HEADINGS), 2, rows, [note])


def stalls_cautions(found: Stalls) -> Iterator[str]:
    if (fewest := min(row.write.requests for row in found.rows)) < 100 * SAMPLES_BEYOND:
        yield f"The mixed load had only {fewest} writes in a case, too few for a firm p99. Raise --duration."
