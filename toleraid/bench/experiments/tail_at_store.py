"""Figure 12 of "The Tail at Store": the hedging policies under two patterns of slowdown."""

from bisect import bisect_left
from dataclasses import replace
from random import Random

from toleraid.drives import Behaviour
from toleraid.ondisk import Layout
from toleraid.policy import Policy, ReadSettings

from .results import Claim, Panel, Point, Result, Table, scaled
from .virtual import Measured, VirtualArray

_CHUNK_BYTES = 64 << 10
# Table 3 holds all the variation that there was, so the drive adds none of its own.
_STREAMING = Behaviour(bytes_per_second=100_000_000, width=1)
_USUAL_SECONDS = _CHUNK_BYTES / _STREAMING.bytes_per_second
_READS = 8000
_RARE_PAUSE_SECONDS, _PERIODIC_PAUSE_SECONDS = 0.05, 4.5
_POLICIES = {
    "none": ReadSettings(Policy.NONE),
    "reactive": ReadSettings(Policy.REACTIVE),
    "proactive 1": ReadSettings(Policy.PROACTIVE, extra_reads=1),
    "proactive 2": ReadSettings(Policy.PROACTIVE, extra_reads=2),
    "adaptive": ReadSettings(Policy.ADAPTIVE),
}


def figure_12(seed: int, scale: float) -> Result:
    reads = scaled(_READS, scale)
    rare = {name: _run(settings, False, seed, reads) for name, settings in _POLICIES.items()}
    periodic = {name: _run(settings, True, seed, reads) for name, settings in _POLICIES.items()}
    runs = {"Rare": rare, "Periodic": periodic}

    def both_costs(run: Measured) -> str:
        return f"{run.extra_reads:.2%} of bytes, {_hedged(run):.2%} of reads"

    proactive = rare["proactive 1"], rare["proactive 2"]
    return Result(
        setup=f"6+2 with dedicated parity. {reads} full-stripe reads a run; "
        f"Periodic spans {reads * _PERIODIC_PAUSE_SECONDS / 3600:.3g} hours.",
        tables=[
            Table(f"{pattern}: a read's latency over a drive's median", [_row(*run) for run in each.items()])
            for pattern, each in runs.items()
        ],
        claims=[
            Claim(
                "Proactive 1 and 2, extra reads",
                "16.7%, 33.3%",
                ", ".join(f"{run.extra_reads:.1%}" for run in proactive),
            ),
            Claim("Rare, reads at least 2x slow", "1.5%", f"{_share_slow(rare['none']):.1%}"),
            Claim("Rare, reactive, worst slowdown", "3x", f"{_slowdown(rare['reactive'], 100):.1f}x"),
            Claim("Rare, reactive, overhead", "0.5%", both_costs(rare["reactive"])),
            Claim(
                "Rare, proactive 1 and 2, p99",
                "2.3x, 1.8x",
                ", ".join(f"{_slowdown(run, 99):.1f}x" for run in proactive),
            ),
            Claim("Periodic, time spent slow", "2.3%", f"{_share_slow(periodic['none']):.1%}"),
            Claim("Periodic, adaptive, overhead", "2.3%", both_costs(periodic["adaptive"])),
        ],
        notes=[
            "The paper does not define its overhead, so both readings are given.",
            "Rare draws each operation's slowdown from Table 3, alone. The paper's drives were real, and "
            "added noise of their own to the injected delays.",
            "The paper's episodes, of 3 to 6 minutes every 2 to 3 hours, average 3% of the time.",
        ],
        panels=[
            Panel(
                pattern,
                "Slowdown",
                "Share of reads at least that slow",
                {name: _tail(run) for name, run in each.items()},
                {"paper, none (Table 3)": [(1.3, 0.1), (1.5, 0.05), (2.4, 0.01), (9, 0.001)]}
                if each is rare
                else {"paper, none": [(5, 0.023)]},
                log_x=True,
                log_y=True,
            )
            for pattern, each in runs.items()
        ],
        verified_reads=reads * len(runs) * len(_POLICIES),
    )


def _run(settings: ReadSettings, periodic: bool, seed: int, reads: int) -> Measured:
    array = VirtualArray(6, 2, _CHUNK_BYTES, seed, Layout.DEDICATED)
    array.behave(_STREAMING if periodic else replace(_STREAMING, pattern="rare"))
    array.set_reads(settings)
    array.measure(array.stripes(_RARE_PAUSE_SECONDS, Random(seed)), 100)  # Teaches the policy what is usual.
    if periodic:
        array.behave(replace(_STREAMING, pattern="periodic"), 0)
    pause = _PERIODIC_PAUSE_SECONDS if periodic else _RARE_PAUSE_SECONDS
    return array.measure(array.stripes(pause, Random(seed)), reads)


def _slowdown(run: Measured, percent: float) -> float:
    return run.percentile(percent) / _USUAL_SECONDS


def _share_slow(run: Measured) -> float:
    return 1 - bisect_left(run.seconds, 2 * _USUAL_SECONDS) / len(run.seconds)


def _hedged(run: Measured) -> float:
    return run.counters.hedges / run.counters.reads


def _row(policy: str, run: Measured) -> dict[str, str | float]:
    return {
        "Policy": policy,
        **{f"p{percent:g}": _slowdown(run, percent) for percent in (90, 99, 99.9)},
        "Worst": _slowdown(run, 100),
        "Extra bytes %": 100 * run.extra_reads,
        "Reads hedged %": 100 * _hedged(run),
    }


def _tail(run: Measured) -> list[Point]:
    count = len(run.seconds)
    slower = sorted({max(1, round(count ** (step / 120))) for step in range(121)}, reverse=True)
    return [(run.seconds[-each] / _USUAL_SECONDS, each / count) for each in slower]
