"""The page, and the endpoint that serves it."""

import re
import socket
from dataclasses import asdict
from pathlib import Path

import pytest

from tests.monitor.feed import free_address, get, values
from tests.system.tools import eventually, tool
from toleraid.daemon.common.errors import OperatorError
from toleraid.daemon.monitor.endpoint import MOST_SCRAPERS
from toleraid.engine import MemberStatus, Progress, ScrubResult, StageStatus

ROOT = Path(__file__).parents[2]


@pytest.fixture
def full_page(make_feed):
    """Has every metric, and the most awkward members."""
    feed = make_feed(name='a"b\\')
    feed.snapshot["progress"] = asdict(Progress("rebuild", 1, 2, 3.0, 4.0))
    feed.snapshot["scrub"] = asdict(ScrubResult(repair=False))
    feed.members[0] |= {
        "path": 'x"} 1\n\\é\udcff',
        "drive": {"model": 'M "1"', "serial": None, "by_id": None},
    }
    feed.members[1] |= {"slot": 2, "path": "/disk2", "state": "failed", "latencies": {}}
    feed.members[4] |= {"slot": None, "state": "spare"}
    feed.members[5] |= {**asdict(MemberStatus(5, None, "missing")), "latencies": {}}
    feed.complete(2, None, 2, 2).push()
    eventually(lambda: values(feed.monitor.metrics(), "last_scrub_bad_rows"))
    return feed.monitor.metrics()


def test_promtool_accepts_the_page(full_page):
    assert tool("promtool", "check", "metrics", input=full_page.decode()) == ""


def test_users_text_stays_text_and_no_two_series_are_alike(full_page):
    assert values(full_page, "member_info", array='a"b\\', path='x"} 1\\n\\é\\udcff', model='M "1"') == [1]
    series = [line.rpartition(" ")[0] for line in full_page.decode().splitlines() if line[0] != "#"]
    assert len(series) == len(set(series))


def test_the_reference_rules_and_dashboard_agree_with_the_page(full_page):
    def named_in(path):
        names = re.findall(r"toleraid_[a-z_]+[a-z]", (ROOT / path).read_text())
        return {re.sub(r"_(bucket|count|sum)$", "", name) for name in names}

    exported = set(re.findall(r"^# TYPE (\S+)", full_page.decode(), re.MULTILINE))
    assert named_in("docs/reference/metrics.md") == exported
    assert named_in("monitoring/alerts.yml") | named_in("monitoring/dashboard.json") <= exported


def test_histograms_are_cumulative(feed):
    feed.complete(1, count=3).complete(100_000, count=1).push()
    page, labels = feed.monitor.metrics(), {"slot": "0", "operation": "read"}
    assert values(page, "member_operation_duration_seconds_bucket", **labels) == [0] * 4 + [3] * 17 + [4]
    assert values(page, "member_operation_duration_seconds_count", **labels) == [4]
    assert values(page, "member_operation_duration_seconds_sum", **labels) == pytest.approx([100.003])
    assert values(page, "member_operation_bytes_total", **labels) == [4 * 4096]


def test_the_stages_figures_and_zeros_without_one(feed):
    expected = {
        "stage_enabled": 1,
        "stage_capacity_bytes": 1 << 26,
        "stage_used_bytes": 20480,
        "stage_pending_writes": 3,
        "stage_pending_bytes": 12288,
        "stage_oldest_write_seconds": 0.25,
        "stage_kept_bytes": 4096,
        "staged_writes_total": 900,
        "write_hedges_total": 2,
        "copy_hedges_total": 5,
    }
    assert [values(feed.monitor.metrics(), name) for name in expected] == [[0]] * len(expected)
    feed.snapshot["stage"] = asdict(StageStatus(True, 1 << 26, 20480, 3, 12288, 0.25, 4096))
    feed.snapshot["counters"] |= {"staged_writes": 900, "write_hedges": 2, "copy_hedges": 5}
    feed.push()
    assert {name: values(feed.monitor.metrics(), name, array="tank")[0] for name in expected} == expected


def test_a_dead_engine_leaves_no_stale_good_news(feed):
    feed.monitor.engine_down()
    page = feed.monitor.metrics()
    assert (values(page, "engine_up"), values(page, "engine_exits_total")) == ([0], [1])
    assert values(page, "array_state") == []
    assert feed.monitor.recent() == {"name": "tank", "engine_up": False}
    feed.push()
    assert values(feed.monitor.metrics(), "array_state", state="clean") == [1]


def test_a_snapshot_is_rendered_once(feed):
    eventually(lambda: values(feed.monitor.metrics(), "last_scrub_bad_rows"))
    page = feed.monitor.metrics()
    assert feed.monitor.metrics() is page
    feed.push()
    assert feed.monitor.metrics() != page


def test_the_endpoint_opens_moves_and_closes(feed):
    feed.monitor.listen(first := free_address())
    feed.monitor.listen(first)
    assert values(get(first)[1], "engine_up") == [1]
    assert get(first, "/other")[0] == 404
    feed.monitor.listen(second := free_address())
    assert get(second, "/metrics?x=1")[0] == 200
    feed.monitor.listen(None)
    for address in first, second:
        socket.create_server(address).close()


@pytest.mark.parametrize("same_port", [False, True])
def test_a_taken_address_is_refused_and_the_old_one_kept(feed, same_port):
    feed.monitor.listen(old := free_address())
    with (
        socket.create_server(("127.0.0.2", old[1] if same_port else 0)) as other,
        pytest.raises(OperatorError, match=r"on 127\.0\.0\.2:\d+: Address already in use.*metrics\.listen"),
    ):
        feed.monitor.listen(other.getsockname())
    assert get(old)[0] == 200


def test_stalled_scrapers_give_way_to_one_that_works(feed, cleanup, capfd):
    feed.monitor.listen(address := free_address())
    stalled = [cleanup.enter_context(socket.create_connection(address)) for _ in range(2 * MOST_SCRAPERS)]
    stalled[-1].sendall(b"GET /metr")
    stalled[-2].sendall(b"\x16\x03\x01 not HTTP\r\n\r\n")
    feed.push()
    assert get(address)[0] == 200
    stalled[0].setblocking(False)
    assert stalled[0].recv(1) == b""
    assert capfd.readouterr().err == ""
