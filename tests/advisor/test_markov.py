"""The Markov models, against the paper's closed form, exact arithmetic and simulation."""

import math
from dataclasses import replace
from fractions import Fraction
from random import Random
from statistics import fmean, stdev

import pytest

from toleraid.advisor.markov import independent_losses, mean_time_to_loss, multi_cell_mttf, stripe_mttf
from toleraid.advisor.mttdl import mttdl_years
from toleraid.advisor.plan.arrays import Drives, array_mttdl_years
from toleraid.advisor.plan.cells import SECONDS_PER_YEAR as YEAR
from toleraid.advisor.plan.cells import Cells
from toleraid.advisor.plan.choices import Scheme
from toleraid.advisor.plan.layouts import independent

DRIVES = Drives(8, 8 << 40, 0.02, 100 << 20, replace_seconds=86400, unreadable_per_bit=0)


def closed_form(chunks, needed, failure, recovery):
    """Section 8.2 of Availability in Globally Distributed Storage Systems."""
    terms = (
        (recovery / failure) ** i / math.perm(chunks - k + i, i + 1)
        for k in range(chunks - needed + 1)
        for i in range(k + 1)
    )
    return sum(terms) / failure


def solved_in_fractions(losses, recovery):
    """Plain Gauss-Jordan elimination of the generator's equations."""
    states = len(losses)
    rows = [[Fraction(0)] * states + [Fraction(1)] for _ in losses]
    for state, rates in enumerate(losses):
        for step, rate in [*enumerate(rates), (-1, recovery if state else 0)]:
            rows[state][state] += Fraction(rate)
            if 0 <= state + step < states:
                rows[state][state + step] -= Fraction(rate)
    for pivot in range(states):
        rows[pivot] = [cell / rows[pivot][pivot] for cell in rows[pivot]]
        for other in set(range(states)) - {pivot}:
            rows[other] = [a - rows[other][pivot] * b for a, b in zip(rows[other], rows[pivot], strict=True)]
    return rows[0][-1]


def assert_agrees(predicted, lifetimes):
    error = stdev(lifetimes) / math.sqrt(len(lifetimes))
    assert error < 0.03 * predicted
    assert abs(fmean(lifetimes) - predicted) < 3.5 * error


def array_years(scheme, spares=0, **changes):
    drives = replace(DRIVES, **changes)
    return array_mttdl_years(drives, scheme, spares, independent(scheme, drives.afr))


@pytest.mark.parametrize("data, parity", [(1, 0), (1, 1), (1, 2), (6, 3), (28, 4), (20, 12)])
@pytest.mark.parametrize("afr, hours", [(0.0401, 0.25), (0.001, 0.001), (3.0, 2000)])
def test_independent_failures_give_the_closed_form(data, parity, afr, hours):
    exact = closed_form(data + parity, data, Fraction(afr), 8760 / Fraction(hours))
    assert mttdl_years(data, parity, afr, hours) == pytest.approx(float(exact), rel=1e-13)


def test_three_copies_at_the_afr_of_the_heart_paper():
    assert f"{mttdl_years(1, 2, 0.0401, 0.25):.2e}" == "3.17e+12"


@pytest.mark.parametrize(
    "default, expected",
    [
        ((3, 1), [(5, 3), (4, 2), (4, 2), (4, 2), (4, 2)]),
        ((9, 6), [(17, 14), (16, 13), (15, 12), (18, 14), (18, 14)]),
        ((14, 10), [(28, 24), (25, 21), (25, 21), (28, 23), (28, 23)]),
    ],
)
def test_the_schemes_of_the_heart_paper_come_out(default, expected):
    width, data = default
    target = mttdl_years(data, width - data, 0.0401, 0.25)
    schemes = [(n, k) for n in range(2 * width + 1) for k in range(1, n - (width - data) + 1)]
    schemes.sort(key=lambda scheme: scheme[0] / scheme[1])
    assert expected == [
        next((n, k) for n, k in schemes if mttdl_years(k, n - k, afr, 0.25) >= target)
        for afr in (0.0182, 0.0204, 0.0207, 0.0248, 0.0244)
    ]


def test_drives_that_never_fail_lose_nothing():
    assert mttdl_years(4, 2, 0, 1) == math.inf


@pytest.mark.parametrize("seed", range(5))
def test_correlated_failures_keep_every_digit_beyond_1e20_years(seed):
    random = Random(seed)
    losses = [[0, *(random.random() * 1e-7**more for more in range(1, 8))] for _ in range(5)]
    exact = solved_in_fractions(losses, 35040)
    assert exact > 1e30
    assert stripe_mttf(losses, 35040) == pytest.approx(float(exact), rel=1e-13)


def test_independent_failures_match_a_simulation():
    random = Random(1)

    def lifetime():
        time, missing = 0, 0
        while missing <= 2:
            failure = min(random.expovariate(1) for _ in range(6 - missing))
            recovery = random.expovariate(12) if missing else math.inf
            time, missing = time + min(failure, recovery), missing + (1 if failure < recovery else -1)
        return time

    assert_agrees(stripe_mttf(independent_losses(6, 2, 1), 12), [lifetime() for _ in range(4000)])


@pytest.mark.parametrize("spares", [0, 2])
def test_an_array_matches_a_simulation_of_its_drives(spares):
    random, size, per_bit = Random(spares), 1 << 40, 1e-14

    def lifetime():
        time, members, idle = 0, 5, spares
        while members >= 3:
            rates = {"member": members, "idle": idle, "swap": 8, "rebuilt": 12 * (idle > 0 and members < 5)}
            time += random.expovariate(sum(rates.values()))
            match random.choices(list(rates), list(rates.values()))[0]:
                case "member":
                    members -= 1
                case "idle":
                    idle -= 1
                case "swap":
                    idle = 5 + spares - members
                case "rebuilt" if members == 3 and random.expovariate(per_bit) < 3 * 8 * size:
                    break
                case "rebuilt":
                    members, idle = members + 1, idle - 1
        return time

    drives = Drives(5, size, 1.0, size * 12 / YEAR, YEAR / 8, per_bit)
    predicted = array_mttdl_years(drives, Scheme(3, 2), spares, independent(Scheme(3, 2), 1.0))
    assert_agrees(predicted, [lifetime() for _ in range(2500)])


def test_an_array_with_no_wait_and_no_bad_sectors_is_one_stripe():
    stripe = mttdl_years(6, 2, 0.02, DRIVES.rebuild_seconds / 3600)
    assert array_years(Scheme(6, 2), replace_seconds=0) == pytest.approx(stripe, rel=1e-4)


def test_with_one_parity_a_loss_is_a_failure_and_then_a_bad_sector():
    chance = 1 - math.exp(-7 * 8 * DRIVES.usable_bytes * 1e-15)
    assert array_years(Scheme(7, 1), unreadable_per_bit=1e-15) == pytest.approx(1 / (0.16 * chance), rel=0.01)


def test_a_spare_saves_most_of_the_wait():
    none, one, at_once = (array_years(Scheme(6, 2), spares) for spares in (0, 1, 8))
    assert 2 * none < one < at_once == pytest.approx(array_years(Scheme(6, 2), replace_seconds=0), rel=1e-3)


@pytest.mark.parametrize(
    "days, recovery_days, expected", [(1.47e5, 1, 1.08e10), (1.47e5, 1 / 24, 2.58e11), (1.03e7, 1, 5.32e13)]
)
def test_two_cells_give_the_availability_papers_table(days, recovery_days, expected):
    cells = Cells(2, recovery_days * 86400)
    assert cells.years_to_loss(days / 365) * 365 == pytest.approx(expected, rel=0.01)
    assert cells.copied_per_day(10**15, days / 365) == pytest.approx(1e15 / days)


def test_a_cell_as_a_chunk_is_close_to_the_product_of_two_cells_chains():
    def moves():
        for state in ((one, other) for one in range(3) for other in range(3) if (one, other) != (2, 2)):
            for cell, missing in enumerate(state):
                steps = [(0, 50)] if missing == 2 else [(missing + 1, 2 - missing), (0, 5000)]
                for after, rate in steps:
                    target = (after, state[1]) if cell == 0 else (state[0], after)
                    yield state, None if target == (2, 2) else target, rate

    cell = stripe_mttf(independent_losses(2, 1, 1), 5000)
    assert multi_cell_mttf(cell, 2, 50) == pytest.approx(mean_time_to_loss((0, 0), moves()), rel=0.02)


def test_the_loss_of_a_whole_site_bounds_a_single_cell():
    assert Cells(1, mttf_years=100).years_to_loss(1e20) == pytest.approx(100)
