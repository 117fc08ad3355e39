"""What is kept on disk: latencies, and the last scrub."""

import os
from dataclasses import asdict

import pytest

from tests.monitor.feed import START, rows, values
from tests.system.tools import eventually
from toleraid.daemon.monitor import history
from toleraid.engine import ScrubResult


def kept(feed, name):
    eventually(lambda: values(feed.monitor.metrics(), name))
    return values(feed.monitor.metrics(), name)[0]


def scrub(feed, **result):
    feed.snapshot["scrub"] = asdict(ScrubResult(repair=False))
    feed.push()
    feed.snapshot["scrub"] |= {"finished": True, **result}
    feed.push()


def test_a_row_a_minute_for_each_member_that_worked(feed, folder):
    feed.members[1]["path"] = 'a,"b"\n'
    feed.complete(2, 40).complete(8, kind="write", count=10).complete(30, kind="flush", count=1).push()
    feed.idle(130)
    feed.complete(3).push()
    feed.monitor.close()
    first, second, third = rows(folder)
    assert ",".join(first.values()) == (
        "2027-01-15T08:00:00Z,/disk0,4.0000,uuid0,0,active,59.0,20,2.0000,81920,10,8.0000,40960,1,30.0000,0.0"
    )
    assert (second["drive"], second["latency_ms"], second["write_ms"]) == ('a,"b"\\n', "40.0000", "")
    assert (third["time"], third["reads"]) == ("2027-01-15T08:02:00Z", "20")


def test_a_hung_member_is_recorded_as_slow(feed, folder):
    feed.members[0]["in_flight"] = 1
    feed.idle(11)
    feed.monitor.close()
    assert [(row["latency_ms"], row["stalled_seconds"]) for row in rows(folder)] == [("10000.0000", "10.0")]


def test_a_rebuild_has_rows_of_its_own(feed, folder):
    for state, ms in ("rebuilding", 50), ("active", 50), ("active", 2):
        feed.members[0]["state"] = state
        feed.complete(ms, kind="write").push()
    feed.monitor.close()
    found = {row["state"]: row["latency_ms"] for row in rows(folder)}
    assert found == {"rebuilding": "50.0000", "active": "2.0000"}


def test_the_oldest_files_go(feed, folder, monkeypatch):
    monkeypatch.setattr(history, "FILE_BYTES", 1000)
    for _ in range(30):
        feed.complete(*[2] * 6).push(60)
    feed.monitor.close()
    sizes = [file.stat().st_size for file in folder.glob("latency-*")]
    assert len(sizes) == history.FILES and max(sizes) <= 1000
    assert [row["time"][14:16] for row in rows(folder)[::6]] == [str(minute) for minute in range(23, 31)]


@pytest.mark.parametrize("keep, zeros, survivors", [(-9, 0, 1), (-9, 200_000, 1), (7, 0, 0)])
def test_a_torn_last_line_is_dropped(make_feed, folder, keep, zeros, survivors):
    feed = make_feed()
    feed.complete(2, 2).push()
    feed.monitor.close()
    file = folder / "latency-000001.csv"
    file.write_bytes(file.read_bytes()[:keep] + bytes(zeros))
    feed = make_feed()
    feed.complete(5).push()
    feed.monitor.close()
    assert [row["latency_ms"] for row in rows(folder)] == ["2.0000"] * survivors + ["5.0000"]


def test_an_unwritable_history_is_one_warning(make_feed, make_file, capfd):
    feed = make_feed(history=make_file() / "history")
    for _ in range(3):
        feed.complete(2, 2).push(60)
    scrub(feed)
    feed.monitor.close()
    assert capfd.readouterr().err.count("warning: Cannot write the history") == 1
    assert kept(feed, "last_scrub_timestamp_seconds") == START + 182


def test_a_history_that_hangs_holds_up_nothing(make_feed, folder):
    os.mkfifo(pipe := folder / "scrub.json")
    feed = make_feed()
    for _ in range(100):
        feed.complete(2, 4, 2).push(60)
    assert values(feed.monitor.metrics(), "member_slowdown", slot="1") == pytest.approx([2])
    assert list(folder.iterdir()) == [pipe]
    pipe.write_text("")


def test_the_last_scrub_outlives_a_restart_but_not_the_array(make_feed):
    feed = make_feed()
    assert kept(feed, "last_scrub_timestamp_seconds") == 0
    scrub(feed, checked_bytes=1, mismatches=5, repaired=3, unreadable=1)
    feed.idle(3)
    feed.monitor.close()

    feed = make_feed()
    assert kept(feed, "last_scrub_timestamp_seconds") == START + 2
    assert kept(feed, "last_scrub_bad_rows") == 3
    feed.monitor.close()
    assert kept(make_feed(uuid="another"), "last_scrub_timestamp_seconds") == 0


def test_a_scrub_that_could_check_nothing_does_not_count(feed):
    scrub(feed, unchecked_bytes=1 << 30)
    feed.monitor.close()
    assert kept(feed, "last_scrub_timestamp_seconds") == 0


@pytest.mark.parametrize("content", [b"", b"[]", b"\xff", b'{"uuid": "array-uuid", "first_served": "x"}'])
def test_a_damaged_scrub_record_starts_afresh(make_feed, folder, content):
    (folder / "scrub.json").write_bytes(content)
    assert kept(make_feed(), "first_served_timestamp_seconds") == START
