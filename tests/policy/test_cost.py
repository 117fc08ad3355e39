from math import exp, lgamma, log
from random import Random

import pytest

from toleraid.policy.cost import Estimates, followers

SERVICE, RETRY = 0.008, 0.025


@pytest.mark.parametrize("queued", [0, 1, 7, 40])
@pytest.mark.parametrize("utilisation", [0.01, 0.3, 0.7, 0.9])
def test_the_closed_form_is_the_papers_series(utilisation, queued):
    def poisson(n, mean):
        return exp(n * log(mean) - mean - lgamma(n + 1))

    series = sum(n * poisson(n, utilisation * (queued + n)) for n in range(1, 20_000))
    assert followers(utilisation, queued) == pytest.approx(series, rel=1e-6)


def watched(
    utilisation=0.5, failure=0.0, fast_fail=False, sectors=2, count=4000, estimates=None, service=SERVICE
):
    """Poisson arrivals at a drive that serves one at a time. Returns the estimates, and their averages."""
    rng, estimates, seen = Random(1), estimates or Estimates(), []
    names = "service_seconds", "retry_seconds", "sector_failure", "utilisation"
    arrival = free = max(0.0, estimates._last_end)
    for _ in range(count):
        arrival += rng.expovariate(utilisation / service)
        failed = rng.random() < 1 - (1 - failure) ** sectors
        free = max(arrival, free) + service * rng.uniform(0.5, 1.5) + RETRY * (failed and not fast_fail)
        estimates.served(arrival, free, sectors, failed if fast_fail else None)
        seen.append({name: getattr(estimates, name) for name in names})
    late = seen[count // 2 :]
    return estimates, {name: sum(each[name] for each in late) / len(late) for name in seen[0]}


@pytest.mark.parametrize("utilisation", [0.1, 0.5, 0.8])
def test_service_time_is_told_apart_from_queueing(utilisation):
    estimates, mean = watched(utilisation)
    assert mean["service_seconds"] == pytest.approx(SERVICE, rel=0.05)
    assert mean["utilisation"] == pytest.approx(utilisation, rel=0.1)
    assert estimates.sector_failure == estimates.retry_seconds == 0


@pytest.mark.parametrize("sectors", [1, 8])
def test_retries_are_inferred_from_completion_times_alone(sectors):
    _, mean = watched(failure=0.02, sectors=sectors, count=10_000)
    assert mean["sector_failure"] == pytest.approx(0.02, rel=0.25)
    assert mean["retry_seconds"] == pytest.approx(RETRY, rel=0.2)


def test_misses_count_as_failures_and_are_forgotten_once_they_stop():
    estimates, mean = watched(failure=0.02, fast_fail=True)
    assert mean["sector_failure"] == pytest.approx(0.02, rel=0.25)
    assert watched(estimates=estimates, fast_fail=True)[0].sector_failure < 1e-6


def test_a_drive_that_slows_for_good_is_not_taken_to_be_retrying_for_ever():
    estimates, _ = watched(estimates=watched()[0], service=20 * SERVICE)
    assert estimates.service_seconds == pytest.approx(20 * SERVICE, rel=0.2)
    assert estimates.sector_failure < 1e-4


def test_overload_and_operations_that_take_no_time_stay_finite():
    assert watched(utilisation=3)[0].utilisation < 1
    instant = Estimates()
    for _ in range(50):
        instant.served(1.0, 1.0, 1, None)
    assert instant.net_seconds(3, True, 1, True) == instant.net_seconds(3, True, 0, True) == 0


def test_each_term_of_equation_4():
    drive = Estimates()
    drive.service_seconds, drive.retry_seconds, drive.utilisation = SERVICE, RETRY, 0.5
    drive.sector_failure, drive.removal_chance = 0.1, 0.25
    later = followers(0.5, 6)
    assert drive.net_seconds(6, True, 1, True) == pytest.approx(later * (0.1 * RETRY + 0.25 * SERVICE))
    assert drive.net_seconds(6, False, 2, True) == pytest.approx(later * 0.19 * RETRY)
    assert drive.net_seconds(6, True, 0, True) == pytest.approx(-later * 0.75 * SERVICE)
    assert drive.net_seconds(6, False, 0, True) == pytest.approx(-later * SERVICE)
    assert drive.net_seconds(6, False, 2, False) == 0, "a drive that retries anyway saves nothing"


def test_the_removal_chance_follows_what_became_of_waiting_sub_requests():
    drive = Estimates()
    for turn in range(400):
        drive.waited(removed=turn % 4 == 0)
    assert drive.removal_chance == pytest.approx(0.25, abs=0.03)
