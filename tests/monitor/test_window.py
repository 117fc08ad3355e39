"""Slowdowns and tails: who counts as a peer, and what cannot pass for healthy."""

from dataclasses import asdict

import pytest

from toleraid.drives.latencies import latencies_by_kind
from toleraid.engine import StageStatus


def test_slowdown_is_over_the_median_and_the_tails_are_the_three_largest(feed):
    feed.complete(2, 40, 2, 6, 2, 1).push()
    assert feed.slowdowns() == [1, 20, 1, 3, 1, 0.5]
    assert feed.monitor.recent()["tails"] == pytest.approx([20, 3, 1])


def test_half_the_members_cannot_hide_by_being_slow_together(feed):
    feed.complete(2, 2, 2, 20, 20, 20).push()
    assert feed.slowdowns() == [1, 1, 1, 10, 10, 10]


def test_idle_members_are_no_peers(feed):
    feed.complete(8, 8).complete(None, None, 0.1, 0.1, 0.1, count=2).push()
    assert feed.slowdowns() == [1, 1, None, None, None, None]


def test_one_busy_member_has_nothing_to_be_compared_with(feed):
    feed.complete(8).push()
    assert feed.monitor.recent()["tails"] == []


@pytest.mark.parametrize("state", ["spare", "rebuilding", "failed"])
def test_only_active_members_are_peers(feed, state):
    for member in feed.members[2:]:
        member["state"] = state
    feed.push()
    feed.complete(8, 8, 1, 1, 1, 90).push()
    assert feed.slowdowns() == [1, 1, None, None, None, None]


def test_lagging_members_are_measured_but_do_not_move_the_median(feed):
    for member in feed.members[2:]:
        member["state"] = "lagging"
    feed.complete(2, 2, 50, 50, 50, 50).push()
    assert feed.slowdowns() == [1, 1, 25, 25, 25, 25]


def test_a_rebuild_is_not_held_against_its_target_afterwards(feed):
    feed.members[0]["state"] = "rebuilding"
    feed.complete(50, kind="write").push()
    feed.members[0]["state"] = "active"
    feed.complete(50, kind="write").push()
    feed.complete(*[2] * 6, kind="write").push()
    assert feed.slowdowns() == [1] * 6


def test_a_member_that_is_left_only_the_writes_is_not_slow_for_that(feed):
    feed.complete(None, *[1] * 5, count=500).complete(*[10] * 6, kind="write").push()
    assert feed.slowdowns() == [1] * 6


def test_a_member_too_slow_to_complete_much_is_not_idle(feed):
    feed.complete(None, *[2] * 5).complete(1500, count=1).push()
    assert feed.slowdowns()[0] == 750


def test_a_member_that_reads_go_around_is_judged_by_its_probes(feed):
    feed.members[0]["slow"] = True
    feed.complete(None, *[2] * 5).complete(40, count=2).push()
    assert feed.slowdowns()[0] == 20


def test_a_hung_member_stays_slow_after_its_peers_fall_idle(feed):
    feed.members[3]["in_flight"] = 4
    feed.complete(*[2] * 6).push()
    feed.idle(20)
    assert feed.slowdowns() == [None, None, None, 10_000, None, None]
    assert feed.monitor.recent()["members"][3]["stalled_seconds"] == 20

    feed.complete(None, None, None, 20_000, count=1).push()
    assert feed.monitor.recent()["members"][3]["stalled_seconds"] == 0


def test_a_busy_member_is_not_hung(feed):
    feed.members[0]["in_flight"] = 32
    for _ in range(5):
        feed.complete(*[2] * 6).push()
    assert feed.slowdowns() == [1] * 6


def test_a_slowdown_leaves_the_window(feed):
    feed.complete(200, *[2] * 5).push()
    for _ in range(10):
        feed.complete(*[2] * 6).push()
    assert feed.slowdowns() == [1] * 6
    assert feed.monitor.recent()["window_seconds"] == 10


def test_rates_and_percentiles(feed):
    feed.members[0]["hedges"] = 30
    feed.complete(1, count=98).complete(100, count=2).push(2)
    member = feed.monitor.recent()["members"][0]
    expected = {
        "per_second": 50,
        "bytes_per_second": 204_800,
        "mean_seconds": 0.00298,
        "p99_seconds": 0.131072,
    }
    assert member["read"] == pytest.approx(expected)
    assert (member["hedges_per_second"], member["write"]["mean_seconds"]) == (15, None)


def test_counts_that_start_again_give_no_negative_rate(feed):
    feed.members[0]["hedges"] = 9
    feed.complete(2, count=100).push()
    feed.members[0] |= {"latencies": latencies_by_kind(), "hedges": 1}
    feed.complete(2, count=10).push()
    member = feed.monitor.recent()["members"][0]
    assert (member["read"]["per_second"], member["hedges_per_second"]) == (55, 5)


def test_setting_the_clock_invents_no_long_stall(feed):
    feed.members[0]["in_flight"] = 1
    for seconds in 0, 86_400, -200_000:
        feed.push(seconds)
    assert feed.monitor.recent()["members"][0]["stalled_seconds"] == 0


def test_the_stages_rates_cover_the_window_alone(feed):
    assert feed.monitor.recent()["stage"] is None
    stage = feed.snapshot["stage"] = asdict(StageStatus(True, 1 << 20, 8192, 1, 4096, 0.5))
    feed.snapshot["counters"] |= {"staged_writes": 1000, "write_hedges": 1000, "copy_hedges": 1000}
    feed.idle(20)
    feed.snapshot["counters"] |= {"staged_writes": 1500, "write_hedges": 1020, "copy_hedges": 1005}
    feed.push()
    rates = {"staged_writes_per_second": 50, "write_hedges_per_second": 2, "copy_hedges_per_second": 0.5}
    assert feed.monitor.recent()["stage"] == stage | rates


def test_our_own_pause_does_not_make_a_member_hung(feed):
    feed.members[0]["in_flight"] = 1
    feed.push()
    feed.push(60)
    assert feed.monitor.recent()["members"][0]["stalled_seconds"] == 0
    feed.idle(2)
    assert feed.monitor.recent()["members"][0]["stalled_seconds"] == 3.25
