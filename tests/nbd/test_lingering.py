"""How long the rest of a write is waited for, on a made-up clock."""

import pytest

from toleraid.drives import Polling
from toleraid.nbd.lingering import Lingering

POLL = 200


def lingered(gap, turns=1, poll=POLL, step=1):
    """Times are whole numbers. For each turn, the time spent waiting and the gaps that were bridged."""
    polling, now, outcomes = Polling(), 0.0, []
    polling.seconds = float(poll)
    lingering = Lingering(polling)
    for _ in range(turns):
        lingering.begin_turn(began := now)
        bridged, gap_began = 0, now
        while lingering.goes_on(now):
            now += step
            if now - gap_began >= gap:
                lingering.end_gap(now)
                bridged, gap_began = bridged + 1, now
        outcomes.append((now - began, bridged))
    return outcomes


@pytest.mark.parametrize("gap", [1, 30, 199])
def test_short_gaps_are_bridged_but_never_for_longer_than_one_poll(gap):
    assert lingered(gap, turns=3) == [(POLL, POLL // gap)] * 3


def test_a_slow_client_is_seldom_waited_for():
    assert [waited for waited, _ in lingered(gap=1000, turns=34)] == ([POLL] + [0] * 16) * 2


def test_it_is_off_when_polling_is():
    assert lingered(gap=1, turns=2, poll=0) == [(0, 0)] * 2


def test_losing_the_core_pauses_it():
    assert lingered(gap=10**6, turns=40, step=3 * POLL) == [(3 * POLL, 0)] + [(0, 0)] * 39
