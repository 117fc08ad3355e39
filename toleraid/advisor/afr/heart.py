"""HeART: when a model's useful life begins and ends, and how often it fails meanwhile.

From "Exploiting heterogeneity in cluster storage systems", section 2.2. The days are replayed in order,
and every decision is taken from the days up to its own.
"""

from dataclasses import dataclass, field
from enum import StrEnum
from itertools import pairwise
from typing import Literal

import numpy as np
from scipy.ndimage import maximum_filter1d, minimum_filter1d

from .bulk import BulkFailure, find_bulk_failures
from .changepoints import change_points
from .groups import Day, Group
from .rates import PERCENT_A_YEAR, Counts, Rate, chance_of_at_least, trailing_percent, trailing_sums

WINDOW_DAYS = 30
INFANCY_DAYS = 90
_STRETCH_DAYS = 2 * WINDOW_DAYS - 1  # The ages that a month of windows covers.
_MOST_THIN_DAYS = 9  # Of those, since a day's file may be missing.
_WEAR_WINDOWS_DAYS = WINDOW_DAYS, 90, 180  # The short one sees a jump soon, the long ones a slow climb.
_RECHECK_DAYS = 180
_LEAST_WEAR_FAILURES = 5
_WEAR_CHANCE = 0.005  # Small, because every age is looked at again each day.


class Phase(StrEnum):
    TOO_SMALL = "too-small"
    TOO_YOUNG = "too-young"
    UNSTEADY = "unsteady"
    USEFUL_LIFE = "useful-life"
    WEAR_OUT = "wear-out"


@dataclass(frozen=True)
class Tuning:
    flatness_percent: float = 0.5
    buffer_percent: float = 25.0
    min_drives: int = 5000


@dataclass(frozen=True)
class Decision:
    day: int
    kind: Literal["bulk-failure", "lasting-rise", "useful-life", "false-start", "wear-out"]
    age_days: int | None = None
    failures: int | None = None
    afr_percent: float | None = None


@dataclass
class Life:
    """What has been learnt so far. The arrays are by age in days, and leave out bulk failures."""

    failures: Counts
    drive_days: Counts
    bulk_failures: list[BulkFailure]
    phase: Phase = Phase.TOO_SMALL
    infant_until: int = INFANCY_DAYS
    useful_from: int | None = None
    useful_afr_percent: float | None = None
    wear_out_from: int | None = None
    oldest_judged: int | None = None
    decisions: list[Decision] = field(default_factory=list)

    @property
    def useful_ages(self) -> range:
        """Those for which the useful-life AFR is vouched."""
        if self.useful_from is None or self.oldest_judged is None:
            return range(0)
        end = self.oldest_judged + 1
        return range(self.useful_from, end if self.wear_out_from is None else min(end, self.wear_out_from))


def follow(group: Group, tuning: Tuning) -> Life:
    life = Life(*group.by_age(), find_bulk_failures(group))
    bulk = {each.day: each for each in life.bulk_failures}
    if group.drives < tuning.min_drives and not bulk:
        return life
    life.failures[:] = life.drive_days[:] = 0
    withheld: list[Day] = []
    for day in group.replay():
        life.drive_days[day.ages] += day.drives
        if day.number in bulk:
            withheld.append(day)
            life.decisions.append(Decision(day.number, "bulk-failure", failures=bulk[day.number].failures))
        else:
            life.failures[day.ages] += day.failures
        if restored := [past for past in withheld if bulk[past.number].restored_on == day.number]:
            for past in restored:
                life.failures[past.ages] += past.failures
            failures = sum(bulk[past.number].failures for past in restored)
            life.decisions.append(Decision(day.number, "lasting-rise", failures=failures))
        _look_for_false_start(life, day.number)
        if life.useful_from is None:
            _look_for_useful_life(life, day.number, tuning)
        if day.failures.any() or (life.decisions and life.decisions[-1].day == day.number):
            _look_for_wear_out(life, day.number)
    if len(judged := np.flatnonzero(life.drive_days >= tuning.min_drives)):
        life.oldest_judged = int(judged[-1])
    return life


def _look_for_useful_life(life: Life, today: int, tuning: Tuning) -> None:
    """It begins at the first age that ends a flat month, with no change point in any of its windows."""
    is_judged = life.drive_days >= tuning.min_drives
    if not is_judged.any():
        return
    known = int(np.flatnonzero(is_judged)[-1]) + 1
    failures, drive_days, is_judged = life.failures[:known], life.drive_days[:known], is_judged[:known]
    judged_lately = trailing_sums(is_judged.astype(np.int64), _STRETCH_DAYS)
    may_end = is_judged & (judged_lately >= _STRETCH_DAYS - _MOST_THIN_DAYS)
    may_end[: life.infant_until] = False
    life.phase = Phase.UNSTEADY if may_end.any() else Phase.TOO_YOUNG

    afr = trailing_percent(failures, drive_days, WINDOW_DAYS)
    highest, lowest = (
        extreme(afr, WINDOW_DAYS, origin=(WINDOW_DAYS - 1) // 2)  # Each over the month that ends there.
        for extreme in (maximum_filter1d, minimum_filter1d)
    )
    if not len(flat_ages := np.flatnonzero(may_end & (highest - lowest < tuning.flatness_percent))):
        return
    starts = [0, *change_points(failures, drive_days)]
    for age in map(int, flat_ages):
        start = max(each for each in starts if each <= age)
        if age - start >= _STRETCH_DAYS - 1:
            # A month may be flat by luck, and low as well. The interval keeps luck from setting the AFR.
            steady = Rate.over(failures[start : age + 1], drive_days[start : age + 1])
            percent = max(float(highest[age]), steady.high_percent) * (1 + tuning.buffer_percent / 100)
            life.phase, life.useful_from, life.useful_afr_percent = Phase.USEFUL_LIFE, age, percent
            life.decisions.append(Decision(today, "useful-life", age, afr_percent=percent))
            return


def _look_for_false_start(life: Life, today: int) -> None:
    """A month of a falling curve can be flat by luck. Then the AFR soon proves to be under half of it."""
    if life.useful_from is None or life.wear_out_from is not None:
        return
    end = life.useful_from + 1
    flat, later = (
        Rate.over(life.failures[ages], life.drive_days[ages])
        for ages in (slice(end - _STRETCH_DAYS, end), slice(end, end + _RECHECK_DAYS))
    )
    if later.drive_days and later.high_percent < flat.percent / 2:
        life.decisions.append(Decision(today, "false-start", life.useful_from))
        life.infant_until = life.useful_from + _STRETCH_DAYS
        life.useful_from = life.useful_afr_percent = None


def _look_for_wear_out(life: Life, today: int) -> None:
    """Once it is found the search goes on below it, since later drives may wear out younger."""
    if life.useful_from is None or life.useful_afr_percent is None:
        return
    ages = slice(life.useful_from, life.wear_out_from)
    failures, drive_days = life.failures[ages], life.drive_days[ages]
    if not (alarm := _first_excess(failures, drive_days, life.useful_afr_percent)):
        return
    starts = change_points(failures[: alarm.stop], drive_days[: alarm.stop])
    start = alarm.start
    for begin, end in pairwise([*starts, alarm.stop]):
        allowed = drive_days[begin:end].sum() * life.useful_afr_percent / PERCENT_A_YEAR
        if end > alarm.start and failures[begin:end].sum() > allowed:
            start = begin
            break
    life.phase, life.wear_out_from = Phase.WEAR_OUT, life.useful_from + start
    life.decisions.append(Decision(today, "wear-out", life.wear_out_from))


def _first_excess(failures: Counts, drive_days: Counts, afr_percent: float) -> range:
    """The first window with more failures than chance would give at that AFR, or an empty one."""
    alarms = []
    for width in _WEAR_WINDOWS_DAYS:
        seen = trailing_sums(failures, width)
        allowed = trailing_sums(drive_days, width) * afr_percent / PERCENT_A_YEAR
        ends = np.flatnonzero((failures > 0) & (seen >= _LEAST_WEAR_FAILURES) & (seen > allowed))
        for end in ends[chance_of_at_least(seen[ends], allowed[ends]) < _WEAR_CHANCE][:1]:
            alarms.append(range(max(end + 1 - width, 0), end + 1))
    return min(alarms, key=lambda alarm: alarm.stop, default=range(0))
