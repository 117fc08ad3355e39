"""The decisions of a hedged read, with no engine and no drives."""

from math import inf

from toleraid.policy import Candidate, Hedging, Pace, Policy, ReadPlan, ReadSettings


def warmed_up(policy):
    """Six members that take 10 ms."""
    hedging = Hedging(ReadSettings(policy), parity=2)
    hedging.follow([Pace() for _ in range(6)])
    for _ in range(16):
        hedging.record(4096, 0, 0.01)
    return hedging


def test_a_read_is_hedged_at_twice_the_median_from_the_least_busy_members():
    hedging = warmed_up(Policy.REACTIVE)
    plan = ReadPlan(hedging)
    assert not plan.begin()
    plan.asking(hedging.paces[0], 0, 4096, 0, now=1)
    assert plan.next_deadline() == 1.02 and not plan.is_time_to_hedge(1.019)
    assert plan.is_time_to_hedge(1.02) and plan.slow_slots() == {0}
    others = [Candidate(slot, hedging.paces[slot], 9 * (slot == 2), False) for slot in range(1, 6)]
    assert plan.choose(others, 4) == [1, 3, 4, 5]


def test_none_has_no_deadline_and_proactive_asks_for_more_at_once():
    plain, eager = ReadPlan(warmed_up(Policy.NONE)), ReadPlan(warmed_up(Policy.PROACTIVE))
    plain.asking(Pace(), 0, 4096, 0, now=0)
    assert plain.next_deadline() == inf
    assert eager.begin() and len(eager.choose([Candidate(s, Pace(), 0, False) for s in range(6)], 4)) == 5
