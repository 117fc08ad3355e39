"""Which changes are news, on a clock that the test turns, and alerts whose command fails."""

from contextlib import closing
from dataclasses import asdict
from itertools import pairwise
from random import Random
from time import monotonic, sleep

import pytest

from tests.system.tools import eventually
from toleraid.daemon.common.errors import OperatorError
from toleraid.daemon.common.location import locate
from toleraid.daemon.monitor import alerts
from toleraid.daemon.monitor.episodes import Episodes, troubles_in
from toleraid.engine import MemberStatus, Status


def status(*states, errors=0, **fields):
    """Of 4+2, from the states of its first members."""
    members = [
        MemberStatus(
            slot, f"/disk{slot}", state.replace("slow", "active"), f"uuid{slot}", slow=state == "slow"
        )
        for slot, state in enumerate([*states, *["active"] * 6][:6])
    ]
    members[0].read_errors = errors
    redundancy = sum(member.state == "active" for member in members) - 4
    state = "clean" if redundancy == 2 else "degraded" if redundancy >= 0 else "failed"
    whole = Status(state, "uuid", "tank", 1 << 30, 4, 2, 65536, "rotating", 1, "journal", members, redundancy)
    return asdict(whole) | fields


def told_at(*spells):
    """The seconds at which there is news, from pairs of a length in seconds and a status."""
    episodes = Episodes()
    seconds = [troubles for length, report in spells for troubles in [troubles_in(report)] * length]
    return [now for now, troubles in enumerate(seconds) if episodes.is_news(troubles, now)]


def stall(calm_seconds, *others):
    states = [(2, "lagging"), (1, "rebuilding"), (1, "slow"), (calm_seconds, "active")]
    return [(seconds, status(state, *others)) for seconds, state in states]


def test_a_drive_that_keeps_stalling_is_one_alert_and_one_all_clear():
    assert told_at(*stall(4) * 100, (600, status())) == [0, 795 + 60]


def test_a_trouble_that_returns_after_its_all_clear_must_then_stay_away_longer():
    assert told_at(*stall(296) * 20, (4000, status())) == [0, 63, 300, 5701 + 2 * 299]


@pytest.mark.parametrize("seed", range(3))
def test_stalls_at_random_are_a_few_alerts_and_are_cleared_within_an_hour(seed):
    random = Random(seed)
    spells = [spell for _ in range(100) for spell in stall(int(random.expovariate(1 / 120)))]
    told = told_at(*spells, (3601, status()))
    assert len(told) in (2, 4, 6, 8) and told[-1] > sum(seconds for seconds, _ in spells[:-1])


@pytest.mark.parametrize(
    "worse",
    [
        status("failed"),
        status("missing"),
        status("active", "slow"),
        status("lagging", "lagging"),
        status("missing", "missing", "missing"),
        status(errors=1),
        status(lost_bytes=4096),
        status(disputed_bytes=4096),
        status(stage={"kept_bytes": 512}),
    ],
)
def test_what_gets_worse_during_an_episode_is_told_at_once(worse):
    assert told_at(*stall(4) * 3, (5, worse)) == [0, 24]


def test_a_stall_that_spends_the_last_parity_is_news_though_both_drives_are_known():
    spells = *stall(4), (8, status("active", "failed")), *stall(4, "failed") * 5
    assert told_at(*spells) == [0, 8, 16]


def test_harm_is_told_again_at_each_tenfold():
    assert told_at(*[(1, status(errors=count)) for count in range(200)]) == [1, 10, 100]
    assert told_at(*[(1, status(lost_bytes=count * 4096)) for count in range(200)]) == [1, 10, 100]


def test_a_repair_is_told_step_by_step_and_each_failure_at_once():
    repair = [(10, status(state)) for state in ("failed", "rebuilding", "active")]
    assert told_at(*repair) == [0, 10, 20]
    assert {30, 60} <= set(told_at(*repair * 3))


def test_an_outage_that_keeps_coming_back_is_told_twice():
    outage = (5, status("failed", "failed", "missing")), (20, status())
    assert told_at(*outage * 20, (60, status())) == [0, 5, 25, 479 + 2 * 21]


def test_troubles_that_are_long_over_are_forgotten():
    episodes = Episodes()
    for minute in range(1000):
        episodes.is_news({minute: 0.0}, 60 * minute)
    assert len(episodes._episodes) == 61


class Mailer:
    words = ("mail",)

    def __init__(self, failures):
        self.failures, self.tried_at, self.sent = failures, [], []

    def run(self, facts):
        self.tried_at.append(monotonic())
        if len(self.tried_at) <= self.failures:
            raise OperatorError("No server.")
        self.sent.append(facts)


@pytest.fixture
def alerting(folder, cleanup, monkeypatch):
    def start(failures, first_retry_seconds):
        monkeypatch.setattr(alerts, "_FIRST_RETRY_SECONDS", first_retry_seconds)
        mailer = Mailer(failures)
        return cleanup.enter_context(closing(alerts.Alerts(locate(f"{folder}/tank.toml"), mailer))), mailer

    return start


def test_an_alert_is_tried_at_growing_intervals_until_it_is_sent(alerting):
    teller, mailer = alerting(4, 0.01)
    teller.note(status("missing"))
    eventually(lambda: mailer.sent)
    teller.close()
    pauses = [later - earlier for earlier, later in pairwise(mailer.tried_at)]
    assert all(pause >= least for pause, least in zip(pauses, [0.01, 0.02, 0.04, 0.08], strict=True))
    assert [facts["status"]["state"] for facts in mailer.sent] == ["degraded"]


def test_an_alert_is_given_up_in_the_end(alerting):
    teller, mailer = alerting(1000, 1e-6)
    teller.note(status("missing"))
    eventually(lambda: len(mailer.tried_at) >= 14)
    sleep(0.1)
    teller.close()
    assert len(mailer.tried_at) == 14


def test_a_later_alert_goes_at_once_and_tells_of_the_one_that_failed(alerting):
    teller, mailer = alerting(1, 3600)
    teller.note(status("missing"))
    eventually(lambda: mailer.tried_at)
    teller.note(status())
    eventually(lambda: mailer.sent)
    teller.close()
    (facts,) = mailer.sent
    assert facts["severity"] == "ok" and "could not be sent: tank is degraded" in facts["details"][-1]


def test_a_reload_tries_again_at_once(alerting):
    teller, mailer = alerting(1, 3600)
    teller.note(status("missing"))
    eventually(lambda: teller._waiting and teller._waiting[0].tries)
    teller.use(mailer)
    eventually(lambda: mailer.sent)


def test_a_run_of_crashes_is_one_alert(alerting):
    teller, mailer = alerting(0, 1)
    for _ in range(3):
        teller.note_crash("It died.")
    teller.close()
    assert [facts["event"] for facts in mailer.sent] == ["engine_died"]
