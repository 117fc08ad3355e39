"""Section IV of the paper on HDD fail-slow: six disks in RAID-5, with sectors that need retries."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from random import Random

from toleraid.drives import Behaviour
from toleraid.policy import Policy, ReadSettings

from .results import Claim, Panel, Result, Table, scaled
from .virtual import DEPTH, Measured, VirtualArray

_KIB = 1024
_CHUNK_BYTES = 8 * _KIB
_RPM = 7200
_MEAN_PAUSE_SECONDS = 0.008
_WARM_UP_READS = 300
_MIXED = tuple(range(8, 81, 8))
_RATES = 0.0, 0.01, 0.02
_SHALLOW = 8

_NORMAL = ReadSettings(Policy.NONE)
_ASSISTED = ReadSettings(Policy.ASSISTED)
_MODES = {
    "normal": _NORMAL,
    "decode on a miss": replace(_ASSISTED, decode_early=False, remove_queued=False),
    "decode early": replace(_ASSISTED, remove_queued=False),
    "and remove": _ASSISTED,
}
_POLICIES = {
    "none": _NORMAL,
    "adaptive": ReadSettings(Policy.ADAPTIVE),
    "assisted": _ASSISTED,
    "cost": ReadSettings(Policy.COST),
}

_SETUP = "5+1 in 8 KiB chunks on 7200 rpm disks; a read every 8 ms on average."
_QUEUE_NOTE = (
    "The paper fed each disk from 32 queues with a thread each, so a sub-request could wait in the host "
    "while the disk had room. Ours wait only once it is full, since a disk that reorders gains more from a "
    "long queue than removal saves."
)
_MERGE_NOTE = (
    "A read that crosses stripes is one sub-request a disk when assisted, and one a chunk when normal. "
    "The rows without failures show what that and racing gain by themselves."
)
_NOISE_NOTE = "Busy disks make short runs differ by a tenth or more. A larger --scale steadies them."
_MODEL_NOTE = "The disks are a model: 8.5 ms mean seek, 300 sectors a track, nearest operation first."

# Tables I and II: mean and p99 in ms at 8, 24 and 40 kB, by rotations a retry and sector failure.
_PAPERS_TABLES = {
    (3, 0.0): ((16, 43), (41, 169), (107, 832)),
    (3, 0.01): ((18, 63), (48, 236), (221, 1712)),
    (3, 0.02): ((19, 68), (64, 512), (269, 2190)),
    (5, 0.01): ((18, 81), (56, 243), (284, 2513)),
    (5, 0.02): ((22, 98), (90, 530), (553, 3336)),
}

_ERAID_CUTS = -0.11, -0.27
_COST_CUTS = -0.44, -0.46
"""In mean and p99, at 1% and 3 rotations."""

Row = dict[str, str | float]


@dataclass
class _Trials:
    """Runs that share a seed, and so their arrivals."""

    seed: int
    reads: int
    verified_reads: int = 0

    def run(
        self,
        settings: ReadSettings,
        sizes_kib: Sequence[int],
        rate: float,
        rotations: int = 3,
        expansion: int = 1,
        depth: int = DEPTH,
        only_one: bool = False,
    ) -> Measured:
        array = VirtualArray(5, 1, _CHUNK_BYTES, self.seed, expansion=expansion, depth=depth)
        sound = Behaviour(rpm=_RPM, correlation=2, retry_seconds=rotations * 60 / _RPM, fast_fail=True)
        array.behave(sound)
        array.behave(replace(sound, sector_failure=rate), *([self.seed % 6] if only_one else []))
        array.set_reads(settings)
        arrivals = array.poisson(_MEAN_PAUSE_SECONDS, [size * _KIB for size in sizes_kib], Random(self.seed))
        array.measure(arrivals, warm_up := min(self.reads, _WARM_UP_READS))
        self.verified_reads += warm_up + self.reads
        return array.measure(arrivals, self.reads)

    def result(
        self, tables: list[Table], claims: list[Claim], notes: list[str], panels: list[Panel]
    ) -> Result:
        setup = f"{_SETUP} {self.reads} reads a run."
        return Result(setup, tables, claims, [_MODEL_NOTE, *notes, _NOISE_NOTE], panels, self.verified_reads)


def _mean_ms(run: Measured) -> float:
    return 1000 * run.mean


def _p99_ms(run: Measured) -> float:
    return 1000 * run.percentile(99)


_STATISTICS = {"mean": _mean_ms, "p99": _p99_ms}


def _latencies(run: Measured) -> Row:
    return {f"{name} ms": statistic(run) for name, statistic in _STATISTICS.items()}


def _changes(before: Measured, after: Measured) -> str:
    return _percentages(statistic(after) / statistic(before) - 1 for statistic in _STATISTICS.values())


def _percentages(changes: Iterable[float]) -> str:
    return ", ".join(f"{change:+.0%}" for change in changes)


def _mark_cuts(panels: Sequence[Panel], baseline: Measured, cuts: Sequence[float]) -> None:
    """The paper's text gives only ratios, so the first panels show them applied to our baseline."""
    for panel, statistic, cut in zip(panels, _STATISTICS.values(), cuts, strict=False):
        panel.marks[f"the paper's {cut:+.0%}"] = [(1, statistic(baseline) * (1 + cut))]


def _panel(title: str, statistic: str, runs: Mapping[tuple[str, float], Measured]) -> Panel:
    """Of runs by line and sector failure."""
    panel = Panel(title, "Sector failure %", f"{statistic} latency, ms", {})
    for (line, rate), run in runs.items():
        panel.lines.setdefault(line, []).append((100 * rate, _STATISTICS[statistic](run)))
    return panel


def tables_1_and_2(seed: int, scale: float) -> Result:
    trials, sizes = _Trials(seed, scaled(6000, scale)), (8, 24, 40)
    rows: list[Row] = []
    panels = {size: Panel(f"{size} KiB reads", "Sector failure %", "mean latency, ms", {}) for size in sizes}
    for (rotations, rate), stated in _PAPERS_TABLES.items():
        for size, (mean, p99) in zip(sizes, stated, strict=True):
            run = trials.run(_NORMAL, [size], rate, rotations)
            case: Row = {"Rotations": rotations, "Sector failure %": 100 * rate, "KiB": size}
            rows.append(case | _latencies(run) | {"Paper's mean": mean, "Paper's p99": p99})
            panels[size].lines.setdefault(f"{rotations} rotations", []).append((100 * rate, _mean_ms(run)))
            panels[size].marks.setdefault(f"paper, {rotations} rotations", []).append((100 * rate, mean))
    alone = VirtualArray(5, 1, _CHUNK_BYTES, seed)
    alone.behave(Behaviour(rpm=_RPM))
    flood = alone.measure(alone.poisson(1e-9, [4 * _KIB], Random(seed)), trials.reads)
    trials.verified_reads += trials.reads
    iops = trials.reads / flood.percentile(100) / len(alone.drives)
    return trials.result(
        [Table("The normal mode", rows)],
        [Claim("Random 4 KiB reads a second, each disk", "about 200", f"{iops:.0f}")],
        [],
        list(panels.values()),
    )


def _modes(statistic: str, seed: int, scale: float) -> Result:
    trials, measure = _Trials(seed, scaled(1200, scale)), _STATISTICS[statistic]
    cases = [(24, DEPTH), (40, DEPTH), (80, DEPTH), (40, _SHALLOW)]
    runs = {
        (size, depth): {
            (mode, rate): trials.run(settings, [size], rate, depth=depth)
            for mode, settings in _MODES.items()
            for rate in _RATES
        }
        for size, depth in cases
    }
    rows: list[Row] = [
        {
            "KiB": size,
            "Depth": depth,
            "Sector failure %": 100 * rate,
            **{mode: measure(each[mode, rate]) for mode in _MODES},
            "Removed per 100": 100 * each["and remove", rate].counters.removed_sub_requests / trials.reads,
        }
        for (size, depth), each in runs.items()
        for rate in _RATES
    ]

    def better_mode(size: int) -> str:
        normal, assisted = (measure(runs[size, DEPTH][mode, 0.01]) for mode in ("normal", "and remove"))
        return f"{'normal' if normal < assisted else 'assisted'} ({normal:.0f} and {assisted:.0f} ms)"

    def gain_from_removal(depth: int) -> str:
        best, *others = (measure(runs[40, depth][mode, 0.01]) for mode in reversed(list(_MODES)[1:]))
        return _percentages(best / other - 1 for other in others)

    claims = [
        Claim(f"{size} KiB at 1%: the better of normal and assisted", stated, better_mode(size))
        for size, stated in ((24, "normal"), (40, "assisted"), (80, "assisted"))
    ]
    if statistic == "mean":
        claims += [
            Claim(
                f"40 KiB at 1%, depth {depth}: removal against the other two",
                "-24%, -41%",
                gain_from_removal(depth),
            )
            for depth in (DEPTH, _SHALLOW)
        ]
    return trials.result(
        [Table(f"The {statistic} latency in ms, with 3 rotations a retry", rows)],
        claims,
        [
            _MERGE_NOTE,
            _QUEUE_NOTE,
            f"Depth {_SHALLOW} makes them wait, but in one order for all disks, so still few are.",
        ],
        [_panel(f"{size} KiB, depth {depth}", statistic, each) for (size, depth), each in runs.items()],
    )


figure_5 = partial(_modes, "mean")
figure_6 = partial(_modes, "p99")


def figure_7(seed: int, scale: float) -> Result:
    trials = _Trials(seed, scaled(5000, scale))
    codes = {"RAID-5": 1, "eRAID": 2}
    runs = {
        (f"{code}, {rotations} rotations", rate): trials.run(_ASSISTED, [40], rate, rotations, expansion)
        for rotations in (3, 5)
        for rate in _RATES
        for code, expansion in codes.items()
    }
    rows: list[Row] = [
        {
            "Code": line,
            "Sector failure %": 100 * rate,
            **_latencies(run),
            "Read again %": 100 * run.counters.assisted_retries / trials.reads,
        }
        for (line, rate), run in runs.items()
    ]
    gain = _changes(*(runs[f"{code}, 3 rotations", 0.01] for code in codes))
    panels = [_panel("40 KiB reads", statistic, runs) for statistic in _STATISTICS]
    _mark_cuts(panels, runs["RAID-5, 3 rotations", 0.01], _ERAID_CUTS)
    return trials.result(
        [Table("System-assisted reads of 40 KiB", rows)],
        [Claim("1%, 3 rotations: eRAID against RAID-5, mean and p99", _percentages(_ERAID_CUTS), gain)],
        ["By the paper's own Figure 3, RAID-5 fails to decode under 1% of these reads, so eRAID saves few."],
        panels,
    )


def _mixed(only_one: bool, seed: int, scale: float) -> Result:
    trials = _Trials(seed, scaled(3000, scale))
    runs = {
        rotations: {
            (name, rate): trials.run(settings, _MIXED, rate, rotations, 2, only_one=only_one)
            for rate in _RATES
            for name, settings in _POLICIES.items()
        }
        for rotations in (3, 5)
    }
    rows: list[Row] = [
        {
            "Rotations": rotations,
            "Sector failure %": 100 * rate,
            "Policy": name,
            **_latencies(run),
            "Assisted per 100": 100 * run.counters.assisted_reads / trials.reads,
            "Extra bytes %": 100 * run.extra_reads,
        }
        for rotations, each in runs.items()
        for (name, rate), run in each.items()
    ]
    claim = Claim(
        "1%, 3 rotations: cost against none, mean and p99",
        "noticeably lower" if only_one else _percentages(_COST_CUTS),
        _changes(runs[3]["none", 0.01], runs[3]["cost", 0.01]),
    )
    panels = [
        _panel(f"{rotations} rotations a retry", statistic, each)
        for rotations, each in runs.items()
        for statistic in _STATISTICS
    ]
    if not only_one:
        _mark_cuts(panels, runs[3]["none", 0.01], _COST_CUTS)
    return trials.result(
        [Table(f"8 to 80 KiB, expansion 2, {'one disk' if only_one else 'every disk'} failing", rows)],
        [claim],
        [
            _MERGE_NOTE,
            _QUEUE_NOTE,
            "The paper's disks report their failure rates and times. Ours are inferred by the host.",
        ],
        panels,
    )


figure_8 = partial(_mixed, False)
figure_9 = partial(_mixed, True)
