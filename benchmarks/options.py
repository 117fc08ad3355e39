"""Command-line options that several benchmarks take."""

from argparse import ArgumentParser
from collections.abc import Sequence

from benchmarks.jobs import JOBS


def positive(text: str) -> int:
    if int(text) < 1:
        raise ValueError(text)
    return int(text)


def seconds(text: str) -> float:
    if not 0.01 <= float(text) <= 1e6:
        raise ValueError(text)
    return float(text)


def span_mib(text: str) -> int:
    """Half of it makes the smallest member that there can be."""
    if int(text) < 32:
        raise ValueError(text)
    return int(text)


def add_span(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--mib", type=span_mib, default=384, help="how much the load ranges over; at least 32"
    )


def add_runs(parser: ArgumentParser, jobs: Sequence[str], rounds: int) -> None:
    parser.add_argument("--jobs", nargs="+", choices=JOBS, default=jobs, help=f"default: {' '.join(jobs)}")
    parser.add_argument("--seconds", type=seconds, default=0.8, help="of each run")
    parser.add_argument("--rounds", type=positive, default=rounds, help="runs of each contender")
    add_span(parser)
