"""HeART on generated fleets whose phases are known."""

import numpy as np
import pytest

from toleraid.advisor.afr.bulk import find_bulk_failures
from toleraid.advisor.afr.changepoints import change_points
from toleraid.advisor.afr.groups import Group
from toleraid.advisor.afr.heart import Phase, Tuning, follow
from toleraid.advisor.afr.rates import Rate
from toleraid.advisor.afr.schemes import Choices, Scheme

AGES = np.arange(2000)
USEFUL_AFR = 1.5
WEAR_OUT_AGE = 900


def bathtub(infancy=120, wear_out=WEAR_OUT_AGE, worn_afr=6.0):
    """The AFR at each age."""
    infant = USEFUL_AFR + 9 * np.clip(1 - AGES / infancy, 0, 1)
    return np.where(wear_out <= AGES, worn_afr, infant)


def fleet(seed, batches, days=1300, bulk=None):
    """`batches` has (first day, drives, AFR by age), and `bulk` the share that fails on some days."""
    random, rows = np.random.default_rng(seed), []
    for born, drives, afr in batches:
        joined = drives
        for day in range(born, days):
            failed = random.binomial(drives, afr[day - born] / 36500 + (bulk or {}).get(day, 0))
            rows.append((day, born, joined, failed))
            drives, joined = drives - failed, -failed
        rows.append((days, born, joined - drives, 0))
    return Group("X", sum(batch[1] for batch in batches), *np.array(sorted(rows)).T)


def rolling(afr, drives=8000):
    return [(born, drives, afr) for born in (0, 45, 100, 200)]


def decisions(life, kind):
    return [each for each in life.decisions if each.kind == kind]


@pytest.mark.parametrize("seed", range(8))
def test_the_phases_are_found_through_a_bulk_failure(seed):
    life = follow(fleet(seed, rolling(bathtub()), bulk={500: 0.01}), Tuning())

    [bulk] = decisions(life, "bulk-failure")
    assert bulk.day == 500 and 250 < bulk.failures < 400
    assert 120 <= life.useful_from <= 330
    assert USEFUL_AFR < life.useful_afr_percent < 3 * USEFUL_AFR
    assert life.phase is Phase.WEAR_OUT and abs(life.wear_out_from - WEAR_OUT_AGE) <= 30
    assert WEAR_OUT_AGE <= decisions(life, "wear-out")[0].day <= WEAR_OUT_AGE + 90


def test_unfiltered_that_bulk_failure_would_end_the_useful_life(monkeypatch):
    monkeypatch.setattr("toleraid.advisor.afr.heart.find_bulk_failures", lambda group: [])
    life = follow(fleet(0, rolling(bathtub()), bulk={500: 0.01}), Tuning())
    assert life.wear_out_from <= 500


def test_a_month_of_infancy_that_was_flat_by_luck_is_taken_back():
    life = follow(fleet(0, rolling(bathtub()), bulk={500: 0.01}), Tuning())
    lucky, retracted, true, *_ = life.decisions

    assert (lucky.kind, retracted.kind, true.kind) == ("useful-life", "false-start", "useful-life")
    assert lucky.age_days == retracted.age_days < 120 <= true.age_days == life.useful_from
    assert life.useful_afr_percent == true.afr_percent < lucky.afr_percent / 2


@pytest.mark.parametrize("seed", range(8))
def test_noise_is_not_wear_out(seed):
    life = follow(fleet(seed, rolling(bathtub(wear_out=2000), drives=3000)), Tuning())
    assert [each.kind for each in life.decisions] == ["useful-life"]
    assert life.useful_ages.stop == 1300 - 45  # Where the second batch has got to.


def test_a_slow_climb_is_caught():
    afr = bathtub(wear_out=2000) + np.clip(AGES - 600, 0, None) / 200
    life = follow(fleet(1, rolling(afr)), Tuning())
    crossing = 600 + 200 * (life.useful_afr_percent - USEFUL_AFR)
    assert 600 <= life.wear_out_from <= crossing + 120


def test_a_sudden_lasting_rise_is_wear_out_and_no_anomaly():
    group = fleet(2, [(0, 30_000, bathtub(wear_out=600, worn_afr=40))], days=700)
    life = follow(group, Tuning())

    assert [bulk.restored_on for bulk in life.bulk_failures] == [603] * 3
    assert decisions(life, "wear-out")[0].day == 603 and abs(life.wear_out_from - 600) <= 10
    assert life.failures.sum() == group.failed.sum()


def test_a_later_batch_that_wears_out_younger_moves_the_age():
    batches = [(0, 10_000, bathtub()), (600, 30_000, bathtub(wear_out=500, worn_afr=8))]
    life = follow(fleet(3, batches), Tuning())
    ages = [each.age_days for each in decisions(life, "wear-out")]
    assert abs(ages[0] - WEAR_OUT_AGE) <= 30 and abs(ages[-1] - 500) <= 30


def test_a_bulk_failure_shows_in_a_small_group_which_is_still_not_judged():
    group = fleet(4, [(0, 800, bathtub())], bulk={300: 0.05})
    life = follow(group, Tuning())
    assert [bulk.day for bulk in find_bulk_failures(group)] == [300]
    assert (life.phase, life.useful_afr_percent) == (Phase.TOO_SMALL, None)


def test_young_and_unsteady_groups_are_not_judged():
    assert follow(fleet(5, [(0, 20_000, bathtub())], days=80), Tuning()).phase is Phase.TOO_YOUNG
    falling = fleet(5, [(0, 200_000, np.clip(20 - AGES / 10, 0, None))], days=180)
    assert follow(falling, Tuning()).phase is Phase.UNSTEADY


def test_flatness_and_buffer_act_as_the_paper_says():
    group = fleet(6, rolling(bathtub()))
    usual, lax, padded = (follow(group, each) for each in (Tuning(), Tuning(5), Tuning(buffer_percent=150)))

    assert lax.useful_from < usual.useful_from and lax.useful_afr_percent > usual.useful_afr_percent
    assert padded.useful_from == usual.useful_from
    assert padded.useful_afr_percent == pytest.approx(2 * usual.useful_afr_percent)


def test_a_group_that_never_failed_does_not_get_an_afr_of_zero():
    life = follow(fleet(0, [(0, 6000, 0 * AGES)], days=200), Tuning())
    assert life.useful_from == 90
    assert life.useful_afr_percent == pytest.approx(1.25 * 3.689 / (6000 * 91) * 36500, rel=1e-3)


def test_cutting_the_data_changes_no_earlier_decision():
    batches = [*rolling(bathtub()), (700, 60_000, bathtub(wear_out=400, worn_afr=30))]
    group = fleet(7, batches, bulk={150: 0.01, 500: 0.01})
    whole = follow(group, Tuning()).decisions
    assert {each.kind for each in whole} == {"bulk-failure", "lasting-rise", "useful-life", "wear-out"}

    one_of_each = {each.kind: each.day for each in whole}
    for end in sorted({day + after for day in one_of_each.values() for after in (0, 1)}):
        past = group.day < end
        births = np.unique(group.born[past])
        leaving = [(end, born, -group.joined[past & (group.born == born)].sum(), 0) for born in births]
        rows = np.vstack([np.array([group.day, group.born, group.joined, group.failed]).T[past], leaving])
        drives = sum(batch[1] for batch in batches if batch[0] < end)
        assert follow(Group("X", drives, *rows.T), Tuning()).decisions == [d for d in whole if d.day < end]


def test_change_points_weigh_ages_by_their_drives():
    drive_days = np.where(AGES[:600] < 400, 50_000, 20)
    failures = np.random.default_rng(0).poisson(drive_days * np.where(AGES[:600] < 100, 8, 2) / 36500)
    failures[550] += 1  # Among 20 drives: an AFR of 60% for that month, and no evidence.
    assert change_points(failures, drive_days) == [100]


@pytest.mark.parametrize(("failures", "low", "high"), [(0, 0, 3.689), (1, 0.0253, 5.572), (10, 4.795, 18.39)])
def test_intervals_are_the_exact_poisson_ones(failures, low, high):
    rate = Rate(failures, 36500)
    assert (rate.low_percent, rate.percent, rate.high_percent) == pytest.approx((low, failures, high), 1e-3)


@pytest.mark.parametrize(
    ("default", "max_parity", "expected"),
    [
        ((3, 1), 16, [(6, 3), (5, 3), (4, 2), (4, 2), (4, 2), (4, 2)]),
        ((9, 6), 3, [(9, 6), (17, 14), (16, 13), (15, 12), (13, 10), (13, 10)]),
        ((9, 6), 16, [(18, 14), (17, 14), (16, 13), (15, 12), (18, 14), (18, 14)]),
        ((14, 10), 16, [(28, 23), (28, 24), (25, 21), (25, 21), (28, 23), (28, 23)]),
    ],
)
def test_the_schemes_of_the_papers_table_3(default, max_parity, expected):
    """As (n, k). The paper leaves its worst model, the first here, on the default without a search."""
    width, data = default
    choices = Choices(Scheme(data, width - data), 2 * width, max_parity, repair_hours=0.25)
    target = choices.mttdl_years(choices.default, 4.01)
    found = [choices.cheapest(afr, target) for afr in (4.01, 1.82, 2.04, 2.07, 2.48, 2.44)]
    assert [(scheme.width, scheme.data) for scheme in found] == expected


def test_a_worse_model_needs_more_space_or_has_no_scheme():
    choices = Choices(Scheme(6, 3), max_width=9, max_parity=3, repair_hours=0.25)
    target = choices.mttdl_years(choices.default, 2)
    assert choices.saved_percent(choices.cheapest(3, target)) < 0
    assert choices.cheapest(20, target) is None
    assert choices.saved_percent(Scheme(14, 3)) == pytest.approx(19.05, abs=0.01)
