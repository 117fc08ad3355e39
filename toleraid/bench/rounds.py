"""Paired runs. The machine's speed drifts, so only contenders of the same round are compared."""

from collections.abc import Callable, Iterable, Mapping
from typing import TypeVar

Name = TypeVar("Name")
Outcome = TypeVar("Outcome")


def interleave(contenders: Mapping[Name, Callable[[], Outcome]], rounds: int) -> dict[Name, list[Outcome]]:
    """The outcomes of each contender, round by round, with a different one going first each time."""
    names = list(contenders)
    outcomes: dict[Name, list[Outcome]] = {name: [] for name in names}
    for number in range(rounds):
        first = number % len(names)
        for name in names[first:] + names[:first]:
            outcomes[name].append(contenders[name]())
    return outcomes


def ratios(above: Iterable[float], below: Iterable[float]) -> list[float]:
    return [mine / theirs for mine, theirs in zip(above, below, strict=True)]
