"""Whether to poll, on a made-up clock."""

import pytest

from toleraid.drives.polling import Polling

MICROSECOND = 1e-6


def polled_share(wait_seconds, overrun_every):
    """Over ten seconds in which each so-manieth poll loses its core for 3 ms."""
    polling, now, waits, polls = Polling(), 0.0, 0, 0
    polling.seconds = 200 * MICROSECOND
    while now < 10:
        began, waits = now, waits + 1
        now += wait_seconds
        if polling.pays(began):
            polls += 1
            now += 0 if polls % overrun_every else 0.003
            polling.polled(began, now)
        polling.turned(now - began)
    return polls / waits


def test_a_rare_hiccup_hardly_interrupts_it():
    assert polled_share(60 * MICROSECOND, overrun_every=1000) > 0.95


@pytest.mark.parametrize("overrun_every", [1, 2])
def test_on_a_crowded_core_too_few_waits_poll_to_move_the_tail(overrun_every):
    assert polled_share(60 * MICROSECOND, overrun_every) < 0.0005


def test_slow_drives_are_never_polled():
    assert polled_share(300 * MICROSECOND, overrun_every=1000) == 0
