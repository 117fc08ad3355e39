"""The papers' experiments and our own, on the real engine and policies in virtual time."""

from collections.abc import Callable
from dataclasses import dataclass

from . import decoding, fail_slow, load, tail_at_store, writes
from .results import Result

_TAIL = "The Tail at Store"
_HDD = "Mitigate HDD Fail-Slow by Pro-actively Utilizing System-level Data Redundancy"


@dataclass(frozen=True)
class Experiment:
    paper: str
    """Empty for one of our own, whose claims are then set beside its aims."""
    part: str
    subject: str
    run: Callable[[int, float], Result]
    """Takes a seed, and a factor on the number of requests."""


EXPERIMENTS = {
    "tail-12": Experiment(_TAIL, "Figure 12", "Hedging policies under slowdowns", tail_at_store.figure_12),
    "hdd-tables": Experiment(_HDD, "Tables I and II", "What read retries cost", fail_slow.tables_1_and_2),
    "hdd-3": Experiment(_HDD, "Figure 3", "How often decoding fails, by expansion", decoding.figure_3),
    "hdd-5": Experiment(_HDD, "Figure 5", "Ways to assist a read, by mean latency", fail_slow.figure_5),
    "hdd-6": Experiment(_HDD, "Figure 6", "Ways to assist a read, by p99 latency", fail_slow.figure_6),
    "hdd-7": Experiment(_HDD, "Figure 7", "eRAID against RAID-5", fail_slow.figure_7),
    "hdd-8": Experiment(_HDD, "Figure 8", "The cost policy, with every disk failing", fail_slow.figure_8),
    "hdd-9": Experiment(_HDD, "Figure 9", "The cost policy, with one disk failing", fail_slow.figure_9),
    "load": Experiment("", "", "A slow drive on a busy array", load.load_against_slowdown),
    "writes": Experiment("", "", "What the journal and the stage cost on hard disks", writes.write_costs),
}
