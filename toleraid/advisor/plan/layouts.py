"""The ways to divide some drives into arrays and spares, and the best of them."""

import math
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

from ..markov import Losses, independent_losses
from .arrays import Drives, array_mttdl_years
from .cells import Cells
from .choices import Scheme

MOST_SPARES = 2

FailureModel = Callable[[Scheme, float], Losses]


class Layout(NamedTuple):
    arrays: tuple[tuple[Scheme, int], ...]
    """Each scheme, and how many arrays have it. They differ by one data member at most."""
    spares: int
    """Of each array."""

    @property
    def parity(self) -> int:
        return self.arrays[0][0].parity

    @property
    def data_drives(self) -> int:
        return sum(scheme.data * count for scheme, count in self.arrays)

    def __str__(self) -> str:
        several = sum(count for _, count in self.arrays) > 1
        shapes = " and ".join(
            f"{count} x ({scheme})" if several else str(scheme) for scheme, count in self.arrays
        )
        spares = f", {self.spares} spare{'s' * (self.spares > 1)}{' each' * several}"
        return shapes + spares if self.spares else shapes


def possible_layouts(drives: int, schemes: Collection[Scheme], spares: int | None = None) -> Iterator[Layout]:
    """Each uses every drive, in arrays of the given schemes."""
    parities = sorted({scheme.parity for scheme in schemes})
    for arrays in range(1, drives + 1):
        for each in range(MOST_SPARES + 1) if spares is None else [spares]:
            width, wider = divmod(drives - arrays * each, arrays)
            for parity in parities:
                shares = (width + 1, wider), (width, arrays - wider)
                shapes = tuple(
                    (Scheme(members - parity, parity), count) for members, count in shares if count
                )
                if all(scheme in schemes for scheme, _ in shapes):
                    yield Layout(shapes, each)


def independent(scheme: Scheme, failure_rate: float) -> Losses:
    return independent_losses(scheme.width, scheme.parity, failure_rate)


class Durability:
    """Of layouts on these drives, when they fail in one way."""

    def __init__(self, drives: Drives, cells: Cells, failures: FailureModel = independent) -> None:
        self._drives, self._cells = drives, cells
        losses = cache(lambda scheme: failures(scheme, drives.afr))
        self._in_one_cell = cache(
            lambda scheme, spares: array_mttdl_years(drives, scheme, spares, losses(scheme))
        )
        self._in_all_cells = cache(cells.years_to_loss)

    def mttdl_years(self, layout: Layout) -> float:
        """Until any of its arrays loses data."""
        rate = sum(
            count / self._in_all_cells(self._in_one_cell(scheme, layout.spares))
            for scheme, count in layout.arrays
        )
        return 1 / rate if rate else math.inf

    def cross_cell_bytes_per_day(self, layout: Layout) -> float:
        size = self._drives.usable_bytes
        return sum(
            self._cells.copied_per_day(count * scheme.data * size, self._in_one_cell(scheme, layout.spares))
            for scheme, count in layout.arrays
        )


@dataclass(frozen=True)
class Rated:
    layout: Layout
    mttdl_years: float

    @property
    def merits(self) -> tuple[int, float, int]:
        """Capacity, MTTDL, and slow drives masked: an array hides as many as it has parities."""
        return self.layout.data_drives, self.mttdl_years, self.layout.parity


def rank(layouts: Iterable[Layout], durability: Durability) -> list[Rated]:
    rated = [Rated(layout, durability.mttdl_years(layout)) for layout in layouts]
    return sorted(rated, key=lambda entry: entry.merits, reverse=True)


def unbeaten(ranked: Sequence[Rated]) -> list[Rated]:
    """Those that no other equals or betters in all three merits."""
    kept = []
    longest: dict[int, float] = {}
    for entry in ranked:
        _, years, masked = entry.merits
        if all(years > other for other_masked, other in longest.items() if other_masked >= masked):
            kept.append(entry)
            longest[masked] = years
    return kept


def best(ranked: Sequence[Rated], target_years: float) -> Rated:
    """The largest that meets the target.

    If none does, the largest that lasts half as long as any. Where bursts set the limit, the very most
    durable gives up most of the capacity for a few percent.
    """
    longest = max(entry.mttdl_years for entry in ranked)
    needed = target_years if longest >= target_years else longest / 2
    return next(entry for entry in ranked if entry.mttdl_years >= needed)
