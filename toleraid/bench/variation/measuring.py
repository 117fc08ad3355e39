"""Carrying out a plan."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from itertools import groupby

from toleraid.bench.fio import Result
from toleraid.daemon.common.errors import OperatorError
from toleraid.daemon.common.text import format_duration

from .plan import Case, Plan
from .served import Served
from .targets import Target

_SLOWEST_SECONDS = 2.0
"""Well short of the time after which the daemon gives a member up."""


@dataclass(frozen=True)
class Run:
    fio: Result
    state: str
    """Of the array, as the run began."""
    read_bytes: int
    """By the daemon's count, which includes the warm-up and any other client."""
    extra_read_bytes: int


Measured = dict[Case, list[Run]]
"""Each case's runs, by round."""


def measure(plan: Plan, target: Target, on_round: Callable[[int], None]) -> Measured:
    measured: Measured = {case: [] for case in plan.cases()}
    announced = None
    with target.prepared(plan):
        for shape, turns in groupby(plan.schedule(), key=lambda turn: turn[1].shape):
            with target.serving(shape) as array:
                slow_drive = _SlowDrive(plan, target, array) if plan.slowdown > 1 else None
                for number, case in turns:
                    if number != announced:
                        on_round(announced := number)
                    measured[case].append(_run(plan, case, array, slow_drive))
    return measured


class _SlowDrive:
    """The first active member. In either layout the first slots hold data."""

    def __init__(self, plan: Plan, target: Target, array: Served) -> None:
        self._array = array
        self._member = next(each["uuid"] for each in array.found["members"] if each["state"] == "active")
        self._own, effective = target.emulation(self._member)
        if any(map(effective.get, ("latency", "bandwidth", "rpm"))):
            self._keys = {"slowdown": effective.get("slowdown", 1) * plan.slowdown}
        else:  # Emulation multiplies only the time that it adds, so the real drive's is measured.
            added_seconds = array.usual_read_seconds(plan.span_bytes) * (plan.slowdown - 1)
            self._keys = {"latency": added_seconds, "slowdown": 1}
        slowed = effective | self._keys
        if (seconds := slowed["latency"] * slowed["slowdown"]) > _SLOWEST_SECONDS:
            raise OperatorError(
                f"The slow drive would take {format_duration(seconds)} for each operation, and could be "
                "taken for dead. Nothing was changed. Lower --slowdown."
            )

    @contextmanager
    def slowed(self) -> Iterator[None]:
        with self._array.emulating(self._member, self._keys, self._own):
            yield


def _run(plan: Plan, case: Case, array: Served, slow_drive: _SlowDrive | None) -> Run:
    job, state = plan.job(case), array.status()["state"]
    with ExitStack() as changes:
        changes.enter_context(array.following(case.policy))
        if slow_drive and case.drives == "one slow":
            changes.enter_context(slow_drive.slowed())
        before = array.status()["counters"]
        result = array.run_at(job, case.rate) if case.rate else array.run(job)
        after = array.status()["counters"]
    if job.writes:
        array.settle()
    if not result.read.requests + result.write.requests:
        raise OperatorError(f"No request completed within a run of {case.drives} drives. Raise --duration.")
    return Run(result, state, *(after[key] - before[key] for key in ("read_bytes", "extra_read_bytes")))
