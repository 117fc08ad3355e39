"""A slow drive on a busy array: the tail as load and slowdown rise, and the most that the array sustains."""

from dataclasses import dataclass, replace
from itertools import product
from random import Random

from toleraid.drives import Behaviour
from toleraid.policy import Policy, ReadSettings

from .results import Claim, Panel, Result, Table, scaled
from .virtual import Measured, VirtualArray

_DATA, _PARITY, _CHUNK_BYTES = 6, 2, 16 << 10
_SLOW_SLOT = 3
_DISK = Behaviour(rpm=7200)
_LOADS = 10, 30, 50, 70, 90
_SLOWDOWNS = 1, 2, 4, 20, 50
_PLOTTED = 1, 4
_POLICIES = Policy.NONE, Policy.REACTIVE, Policy.ADAPTIVE
_WARM_UP_READS = 200

# The best split has a closed form only if a drive's rate does not depend on its queue.
_DRIVE_RATE = 125
_QUEUE = Behaviour(latency_seconds=1 / _DRIVE_RATE, width=1)
_SUSTAINED_SECONDS, _SUSTAINED_P99_SECONDS = 30, 0.5
_SHARES_OF_BEST = 1.0, 0.97, 0.94, 0.91, 0.88, 0.85, 0.8, 0.7, 0.5


@dataclass(frozen=True)
class _Reads:
    name: str
    size_bytes: int
    drives: int
    """That one read needs."""
    count: int

    def best_rate(self, slowdown: float) -> float:
        """With the slow drive always busy, and the rest of its reads rebuilt from the others."""
        members, slow_rate = _DATA + _PARITY, _DRIVE_RATE / slowdown
        if self.drives == _DATA:
            return ((members - 1) * _DRIVE_RATE + slow_rate) / _DATA
        spread = _DATA / (members - 1)
        return members * (_DRIVE_RATE + spread * slow_rate) / (1 + spread)


_SHAPES = _Reads("4 KiB", 4096, 1, 4000), _Reads("Full-stripe", _DATA * _CHUNK_BYTES, _DATA, 1000)


class _Runs:
    def __init__(self, seed: int, scale: float) -> None:
        self.reads = 0
        self._seed = seed
        self._scale = scale

    def sweep(self, shape: _Reads) -> dict[tuple[int, int, Policy], Measured]:
        """A load is the share of the time that a sound disk would be busy, serving reads in order."""
        one_read = replace(shape, size_bytes=shape.size_bytes // shape.drives)
        service_seconds = self._run(_DISK, one_read, 0.01, 1, Policy.NONE, _WARM_UP_READS * 5).mean
        full_rate = (_DATA + _PARITY) / shape.drives / service_seconds
        count = scaled(shape.count, self._scale)
        return {
            (load, slowdown, policy): self._run(_DISK, shape, full_rate * load / 100, slowdown, policy, count)
            for load, slowdown, policy in product(_LOADS, _SLOWDOWNS, _POLICIES)
        }

    def sustained_share(self, shape: _Reads, slowdown: float) -> float:
        for share in _SHARES_OF_BEST:
            rate = share * shape.best_rate(slowdown)
            count = scaled(round(rate * _SUSTAINED_SECONDS), self._scale)
            run = self._run(_QUEUE, shape, rate, slowdown, Policy.ADAPTIVE, count)
            if run.percentile(99) < _SUSTAINED_P99_SECONDS:
                return share
        return 0.0

    def _run(
        self, drive: Behaviour, shape: _Reads, rate: float, slowdown: float, policy: Policy, count: int
    ) -> Measured:
        """The drive turns slow as the measurement begins, so noticing it is part of the result."""
        array = VirtualArray(_DATA, _PARITY, _CHUNK_BYTES, self._seed)
        array.behave(drive)
        array.set_reads(ReadSettings(policy))
        arrivals = array.aligned(rate, shape.size_bytes, Random(self._seed))
        array.measure(arrivals, warm_up := min(_WARM_UP_READS, 10 * count))
        array.behave(replace(drive, slowdown=slowdown), _SLOW_SLOT)
        self.reads += warm_up + count
        return array.measure(arrivals, count)


def load_against_slowdown(seed: int, scale: float) -> Result:
    runs = _Runs(seed, scale)
    sweeps = {shape.name: runs.sweep(shape) for shape in _SHAPES}
    shares = {(shape, each): runs.sustained_share(shape, each) for shape in _SHAPES for each in _SLOWDOWNS}
    rows = {
        name: [_row(sweep, *cell) for cell in product(_LOADS, _SLOWDOWNS)] for name, sweep in sweeps.items()
    }
    worst = max(float(row["adaptive / none"]) for each in rows.values() for row in each)
    light = max(sweep[_LOADS[0], 1, Policy.ADAPTIVE].extra_reads for sweep in sweeps.values())
    sustained: list[dict[str, str | float]] = [
        {
            "Reads": shape.name,
            "Slowdown": slowdown,
            "Best a second": shape.best_rate(slowdown),
            "Sustained": share * shape.best_rate(slowdown),
            "Share": share,
        }
        for (shape, slowdown), share in shares.items()
    ]
    return Result(
        setup=f"{_DATA}+{_PARITY} on 7200 rpm disks with seeks and command queueing, one of them slow. "
        "Reads arrive at random.",
        tables=[
            *(Table(f"{name} reads: p99 in ms", each) for name, each in rows.items()),
            Table(
                f"The highest rate that adaptive sustains, on drives that do {_DRIVE_RATE} a second",
                sustained,
            ),
        ],
        claims=[
            Claim("Worst p99 of adaptive over none", "1.1 at most", f"{worst:.2f}"),
            Claim("Least sustained share of the best rate", "0.9 at least", f"{min(shares.values()):.2f}"),
            Claim(f"Extra reads, healthy at {_LOADS[0]}% load", "3% at most", f"{light:.1%}"),
        ],
        notes=[
            "Load is the share of the time that a sound disk would be busy if it served reads in order.",
            "Where a policy cannot keep up, its p99 grows with the length of the run.",
            f"A rate is sustained if p99 stays under {_SUSTAINED_P99_SECONDS} s for "
            f"{_SUSTAINED_SECONDS * scale:g} s. Rates are tried from the best down, in steps of 3% at first.",
        ],
        panels=[_panel(name, sweep, slowdown) for name, sweep in sweeps.items() for slowdown in _PLOTTED],
        verified_reads=runs.reads,
    )


def _row(sweep: dict[tuple[int, int, Policy], Measured], load: int, slowdown: int) -> dict[str, str | float]:
    p99 = {policy.value: 1000 * sweep[load, slowdown, policy].percentile(99) for policy in _POLICIES}
    return {
        "Load %": load,
        "Slowdown": slowdown,
        **p99,
        "adaptive / none": p99["adaptive"] / p99["none"],
        "Extra reads %": 100 * sweep[load, slowdown, Policy.ADAPTIVE].extra_reads,
    }


def _panel(name: str, sweep: dict[tuple[int, int, Policy], Measured], slowdown: int) -> Panel:
    return Panel(
        f"{name} reads, " + ("healthy" if slowdown == 1 else f"one disk {slowdown} times slow"),
        "Load, %",
        "p99, ms",
        {
            policy.value: [(load, 1000 * sweep[load, slowdown, policy].percentile(99)) for load in _LOADS]
            for policy in _POLICIES
        },
        log_y=True,
    )
