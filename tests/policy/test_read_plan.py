"""The decisions of a hedged read, with no engine and no drives."""

from math import inf

import pytest

from toleraid.policy import Hedging, Pace, Policy, ReadPlan, ReadSettings

SIZE = 4096


def warmed_up(policy, queues=(0,), **settings):
    """Eight members that take 10 ms a read, one after another."""
    hedging = Hedging(ReadSettings(policy, **settings), parity=2)
    hedging.follow([Pace() for _ in range(8)])
    for number in range(1024):
        ahead = queues[number % len(queues)]
        hedging.record(hedging.paces[number % 8], SIZE, ahead, number, number + 0.01 * (ahead + 1))
    return hedging


def slow_down(hedging, factor, reads=3):
    hedging.paces[0].heard(1999, 1999)  # Or it could be leaving standby.
    for number in range(reads):
        hedging.record(hedging.paces[0], SIZE, 0, 2000 + number, 2000 + number + 0.01 * factor)


def candidates(plan, hedging, ahead, wanted=1, silent_seconds=0.0, now=2005):
    return [
        plan.candidate(slot, slot < wanted, pace, SIZE, ahead[slot], silent_seconds * (slot == 0), now)
        for slot, pace in enumerate(hedging.paces)
    ]


def avoided(hedging, ahead, **keys):
    plan = ReadPlan(hedging)
    plan.route(candidates(plan, hedging, ahead, **keys), 6, extra_reads=6 - keys.get("wanted", 1))
    return list(plan.avoided)


def test_a_read_is_hedged_at_twice_the_median_from_the_least_busy_members():
    hedging = warmed_up(Policy.REACTIVE)
    plan = ReadPlan(hedging)
    assert not plan.begin()
    plan.asking(hedging.paces[0], 0, SIZE, 0, now=1)
    assert plan.next_deadline() == pytest.approx(1.02) and not plan.overdue(1.019)
    others = candidates(plan, hedging, [0, 0, 9, 0, 0, 0, 0, 0])[1:]
    assert plan.is_time_to_hedge(plan.overdue(1.02), others, 6, 1.02) and plan.slow_slots() == {0}
    assert plan.choose(others, 6) == [1, 3, 4, 5, 6, 7]


def test_a_hedge_waits_while_the_others_would_be_later_still():
    hedging = warmed_up(Policy.ADAPTIVE)
    plan = ReadPlan(hedging)
    plan.asking(hedging.paces[0], 0, SIZE, 0, now=1)
    assert not plan.is_time_to_hedge(plan.overdue(1.02), candidates(plan, hedging, [9] * 8)[1:], 6, 1.02)
    assert plan.next_deadline() == pytest.approx(1.04) and not plan.slow_slots()


def test_none_has_no_deadline_and_proactive_asks_for_more_at_once():
    plain, eager = ReadPlan(warmed_up(Policy.NONE)), ReadPlan(hedging := warmed_up(Policy.PROACTIVE))
    plain.asking(Pace(), 0, SIZE, 0, now=0)
    assert plain.next_deadline() == inf
    assert eager.begin() and len(eager.choose(candidates(eager, hedging, [0] * 8), 6)) == 7


def test_a_slow_member_serves_what_it_can_do_sooner_than_a_detour():
    hedging = warmed_up(Policy.ADAPTIVE, queues=(0, 0, 0, 1, 2))
    slow_down(hedging, 4)
    assert avoided(hedging, [0] * 8) == [0]
    assert avoided(hedging, [0, *[1] * 7]) == []
    assert avoided(hedging, [1, *[1] * 7]) == [0]


def test_a_detour_that_adds_no_read_has_no_price():
    hedging = warmed_up(Policy.ADAPTIVE, queues=(0, 0, 0, 1, 2))
    ahead = [2, *[0] * 7]
    assert avoided(hedging, ahead, wanted=1) == [] and avoided(hedging, ahead, wanted=6) == [0]


def test_a_silent_member_is_avoided_before_any_read_of_it_has_ended():
    hedging = warmed_up(Policy.ADAPTIVE)
    assert avoided(hedging, [1, *[0] * 7], silent_seconds=0.015) == []
    assert avoided(hedging, [1, *[0] * 7], silent_seconds=0.025) == [0]


@pytest.mark.parametrize("repeats", [1, 3, 10])
def test_slowdown_repeats_make_a_member_suspect_and_clear_it(repeats):
    for reads, suspect in (repeats - 1, False), (repeats, True):
        slow_down(hedging := warmed_up(Policy.ADAPTIVE, slowdown_repeats=repeats), 5, reads)
        assert hedging.paces[0].suspect == suspect == (avoided(hedging, [0] * 8) == [0])
    slow_down(hedging, 1, repeats)
    assert not hedging.paces[0].suspect and not avoided(hedging, [0] * 8)


def test_a_member_that_nobody_wants_is_not_held_to_an_old_slowness():
    slow_down(hedging := warmed_up(Policy.ADAPTIVE), 100)
    for now, seconds in (2005, 1), (2100, 0.01):
        assert candidates(ReadPlan(hedging), hedging, [0] * 8, wanted=0, now=now)[0].seconds == pytest.approx(
            seconds
        )


def test_a_read_is_looked_at_again_soon_however_long_it_should_take():
    slow_down(hedging := warmed_up(Policy.ADAPTIVE), 100)
    (plan := ReadPlan(hedging)).asking(hedging.paces[0], 0, SIZE, 30, now=0)
    assert plan.next_deadline() <= 0.25


def test_a_deadline_that_is_put_off_always_moves():
    hedging = Hedging(ReadSettings(hedge_floor_seconds=0), parity=1)
    hedging.record(Pace(), SIZE, 0, 0, 0)
    (plan := ReadPlan(hedging)).asking(Pace(), 0, SIZE, 0, now=1)
    assert not plan.is_time_to_hedge(plan.overdue(1), [], 1, 1) and not plan.overdue(1)


def test_a_spare_is_asked_for_only_where_reads_stall():
    for stalls, asked in (0, 6), (1, 7):
        slow_down(hedging := warmed_up(Policy.ADAPTIVE), 50, stalls)
        plan = ReadPlan(hedging)
        plan.avoided = [0]
        assert len(plan.choose(candidates(plan, hedging, [0] * 8), 6)) == asked
