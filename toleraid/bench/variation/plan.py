"""What to run, and in what order."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from enum import StrEnum
from random import Random
from typing import TYPE_CHECKING, Literal, NamedTuple

from toleraid.daemon.common.errors import UsageError
from toleraid.daemon.common.text import format_duration, format_size
from toleraid.policy import Policy

from .hypercube import latin_hypercube

if TYPE_CHECKING:
    from toleraid.bench.fio import Job

Drives = Literal["healthy", "one slow"]

_MOST_IN_FLIGHT_BYTES = 1 << 30
_MOST_ARRIVALS = 1_000_000
_WARM_UP_SHARE = 0.15
_LEAST_WARM_UP_SECONDS, _MOST_WARM_UP_SECONDS = 0.1, 5.0


class Pattern(StrEnum):
    """By fio's names."""

    RANDOM_READ = "randread"
    READ = "read"
    RANDOM_WRITE = "randwrite"
    WRITE = "write"
    RANDOM_MIX = "randrw"

    @property
    def reads(self) -> bool:
        return self not in (Pattern.RANDOM_WRITE, Pattern.WRITE)

    @property
    def writes(self) -> bool:
        return self not in (Pattern.RANDOM_READ, Pattern.READ)


class Shape(NamedTuple):
    """What only a new array can change."""

    chunk_bytes: int
    parity: int


@dataclass(frozen=True)
class Case:
    chunk_bytes: int
    parity: int
    depth: int
    drives: Drives
    policy: Policy
    rate: int | None = None
    """Requests a second, in an open loop. `depth` is then the most in flight."""

    @property
    def shape(self) -> Shape:
        return Shape(self.chunk_bytes, self.parity)


@dataclass(frozen=True)
class Plan:
    chunks_bytes: Sequence[int]
    parities: Sequence[int]
    policies: Sequence[Policy]
    depths: Sequence[int]
    sweep: int | None
    """How many combinations of those to sample. None takes all."""
    slowdown: float
    """1 leaves out the cases with a slow drive."""
    pattern: Pattern
    block_bytes: int
    span_bytes: int
    runs: int
    run_seconds: float
    window_seconds: float
    max_relative_range: float
    seed: int
    rates: Sequence[int] = ()
    """In place of the depths, of which there is then one."""

    @property
    def warm_up_seconds(self) -> float:
        """Lets the array forget the previous case, and notice a slow drive."""
        seconds = round(self.run_seconds * _WARM_UP_SHARE, 3)
        return min(max(seconds, _LEAST_WARM_UP_SECONDS), _MOST_WARM_UP_SECONDS)

    def cases(self) -> list[Case]:
        chunks, parities, policies = self.chunks_bytes, self.parities, self.policies
        rates: Sequence[int | None] = self.rates
        loads = list(itertools.product(self.depths, rates or [None]))
        levels = [len(axis) for axis in (chunks, parities, loads, policies)]
        if self.sweep:
            points = latin_hypercube(levels, self.sweep, Random(self.seed))
        else:
            points = list(itertools.product(*map(range, levels)))
        conditions: list[Drives] = ["healthy", "one slow"] if self.slowdown > 1 else ["healthy"]
        return [
            Case(chunks[chunk], parities[parity], loads[load][0], drives, policies[policy], loads[load][1])
            for chunk, parity, load, policy in points
            for drives in conditions
        ]

    def schedule(self) -> Iterator[tuple[int, Case]]:
        """Rounds, each of every case once in a new order, so that a machine's drift falls on all alike.

        Within a round the cases of one shape stay together, since one array is served at a time.
        """
        rng, cases = Random(self.seed), self.cases()
        for number in range(self.runs):
            rng.shuffle(cases)
            for shape in dict.fromkeys(case.shape for case in cases):
                yield from ((number, case) for case in cases if case.shape == shape)

    def job(self, case: Case) -> "Job":
        """Its offsets are new each time. Repeated ones would come from a drive's cache."""
        from toleraid.bench.fio import Job  # It brings numpy, which `toleraid --help` should not wait for.

        return Job(
            self.pattern,
            self.block_bytes,
            case.depth,
            seconds=self.run_seconds,
            warm_up_seconds=self.warm_up_seconds,
            span_bytes=self.span_bytes,
            window_seconds=self.window_seconds,
        )


def open_loop_depth(block_bytes: int) -> int:
    return max(1, min(1024, _MOST_IN_FLIGHT_BYTES // max(1, block_bytes)))


def check_plan(plan: Plan) -> None:
    """Raises UsageError, naming the option that is out of bounds."""
    block = format_size(plan.block_bytes)
    if not 1 <= plan.slowdown <= 100:
        raise UsageError(f"--slowdown is 1 to 100, not {plan.slowdown:g}.")
    if not 0 < plan.max_relative_range <= 10:
        raise UsageError(f"--max-range is above 0 and up to 1000, not {100 * plan.max_relative_range:g}.")
    if not 0.1 <= plan.run_seconds <= 3600:
        raise UsageError(f"--duration is 100ms to 1h, not {format_duration(plan.run_seconds)}.")
    if not max(0.001, plan.run_seconds / 10_000) <= plan.window_seconds <= plan.run_seconds:
        raise UsageError("--window is at most --duration, and at least 1ms and a ten-thousandth of it.")
    if plan.block_bytes % 512 or not 0 < plan.block_bytes <= 32 << 20:
        raise UsageError(f"--block-size is a multiple of 512 up to 32m, not {plan.block_bytes}.")
    if plan.block_bytes * max(plan.depths) > _MOST_IN_FLIGHT_BYTES:
        raise UsageError(f"--depth {max(plan.depths)} of {block} each would keep over 1 GiB in flight.")
    if max(plan.rates, default=0) * plan.run_seconds > _MOST_ARRIVALS:
        raise UsageError(f"--rate times --duration is at most {_MOST_ARRIVALS:,} requests. Lower either.")
    if plan.span_bytes < max(plan.block_bytes, 1 << 20):
        raise UsageError(f"--size is at least 1 MiB and one block of {block}, not {plan.span_bytes} bytes.")
