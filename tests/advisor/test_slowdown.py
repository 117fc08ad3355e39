"""`toleraid slowdown` on tables and on the daemon's history."""

import gzip
import json
import subprocess
import sys
import tracemalloc
from random import Random
from statistics import fmean, median

import pytest

from tests.advisor.slowdown_tools import HOUR, START, by_name, refusal, report, run, slow_windows, table
from tests.monitor.feed import Feed
from toleraid.advisor.slowdown import tally
from toleraid.advisor.slowdown.options import Options
from toleraid.advisor.slowdown.report import measure
from toleraid.daemon.common.errors import UsageError
from toleraid.daemon.monitor.monitor import Monitor

HEALTHY = [1, 1, 1, 1, 1]
ONE_SLOW = [1, 1, 4, 1, 1]


def test_it_agrees_with_the_definition_on_shuffled_rows(tmp_path):
    random = Random(1)
    rows = [
        (START + 600 * step, f"d{drive}", round(random.uniform(4, 6) * (1 + (drive == 3) * step / 30), 2))
        for step in range(60)
        for drive in range(8)
    ]
    random.shuffle(rows)
    (tmp_path / "log.csv").write_text("ts,disk_id,latency\n" + "".join("{},{},{}\n".format(*r) for r in rows))
    ratios = []
    for hour in range(10):
        own = [[ms for t, d, ms in rows if d == f"d{n}" and (t - START) // HOUR == hour] for n in range(8)]
        means = list(map(fmean, own))
        ratios.append([mean / median(means) for mean in means])

    found = report(tmp_path / "log.csv")
    assert found["windows"] == 10
    for drive, expected in zip(found["drives"], zip(*ratios, strict=True), strict=True):
        assert drive["slow_windows"] == sum(ratio >= 2 for ratio in expected)
        assert drive["max_slowdown"] == pytest.approx(max(expected), abs=1e-4)
    assert 0 < found["slow_windows"] < 10
    for rank, tail in enumerate(found["tails"], 1):
        assert tail["mean_slowdown"] == pytest.approx(fmean(sorted(r)[-rank] for r in ratios), abs=1e-4)


def test_each_parity_cuts_one_tail(tmp_path):
    hours = [[1] * 7, [8, *[1] * 6], [8, 4, *[1] * 5], [8, 4, 3, *[1] * 4]]
    found = report(table(tmp_path / "log.csv", hours))
    assert [tail["tail_windows"] for tail in found["tails"]] == [3, 2, 1]
    assert [tail["time_saved_percent"] for tail in found["tails"]] == [0, 60, 76]
    assert "1 of the 3 tail windows, and with two 2" in found["conclusion"]


def test_window_and_threshold(tmp_path):
    log = table(tmp_path / "log.csv", [[0.1, 0.1, 0.3], [0.1, 0.1, 0.1]])
    assert slow_windows(log, "--threshold", 3) == {"d2": 1}
    assert slow_windows(log, "--threshold", 3.1) == {}
    assert by_name(log, "--window", "2h")["d2"]["max_slowdown"] == 2


@pytest.mark.parametrize("hour, slow", [([1, 1, 9, 9], {"d2": 1, "d3": 1}), ([1, 3], {"d1": 1})])
def test_a_slow_half_cannot_hide(tmp_path, hour, slow):
    assert slow_windows(table(tmp_path / "log.csv", [hour])) == slow


def test_how_long_slowdowns_last_and_how_soon_they_recur(tmp_path):
    hours = [HEALTHY, *[ONE_SLOW] * 3, *[HEALTHY] * 2, ONE_SLOW, *[[]] * 30, ONE_SLOW, HEALTHY]
    assert report(table(tmp_path / "log.csv", hours))["episodes"] == {
        "count": 3,
        "cut_short": 2,
        "median_windows": 1,
        "longest_windows": 3,
        "recurrences": 1,  # Nothing shows that it recovered during the gap.
        "recurrences_within_day": 1,
        "median_recurrence_seconds": 2 * HOUR,
    }


@pytest.mark.parametrize(
    "load, rate, size, verdict",
    [("100,400", 0, 0, "does not explain"), ("300,1200", 1, 0, "more work"), ("100,1200", 0, 1, "more work")],
)
def test_whether_load_explains_it(tmp_path, load, rate, size, verdict):
    rows = [f"{START},a,1,100,400", f"{START},b,1,100,400", f"{START},c,5,{load}"]
    (tmp_path / "log.csv").write_text("\n".join(["time,drive,latency,iops,kB/s", *rows]))
    found = report(tmp_path / "log.csv")
    assert found["imbalance"]["rate"]["slow_and_imbalanced_windows"] == rate
    assert found["imbalance"]["size"]["slow_and_imbalanced_windows"] == size
    assert verdict in found["conclusion"]


def test_idle_drives_do_not_pull_the_median_down(tmp_path):
    found = report(table(tmp_path / "log.csv", [[5, 5, 5, 0, 0, 0, 0], [5, 50, 0, 0, 0, 0, 0]]))
    assert (found["windows"], found["skipped_windows"], found["slow_windows"]) == (1, 1, 0)
    assert {each["name"]: each["reason"] for each in found["left_out"]} == {
        f"d{n}": "idle" for n in range(3, 7)
    }
    assert found["imbalance"] == {"rate": None, "size": None, "throughput": None}


def test_a_spreadsheet_with_other_headings_and_junk(tmp_path):
    rows = ["Export", "Wann;Platte;Dauer (µs)"]
    rows += [f"15.01.2027 08:00;{cells}" for cells in ("ä;1.000,5", "b;1.000,5", "c;3.001,5", "c;NA", "c;-1")]
    (log := tmp_path / "log.csv.gz").write_bytes(
        gzip.compress("\r\n".join([*rows, "15.01"]).encode("utf-16"))
    )
    assert "--time-column" in refusal(log)
    found = report(log, "--time-column", "wann", "--drive-column", "Platte", "--latency-column", "Dauer (µs)")
    assert [(d["name"], d["mean_latency_ms"]) for d in found["drives"] if d["slow_windows"]] == [
        ("c", 3.0015)
    ]
    assert "3 rows were skipped" in found["warnings"][0]


@pytest.mark.parametrize(
    "heading, times, start",
    [
        ("time", ["0", "30000"], None),
        ("date,time", ["2027-01-15,08:10:00", "2027-01-16,08:10:00"], "2027-01-15T08:00:00Z"),
        ("time", ["02/01/2027 08:10", "13/01/2027 08:10"], "2027-01-02T08:00:00Z"),
    ],
)
def test_ways_to_give_the_time(tmp_path, heading, times, start):
    rows = [f"{time},{drive},1\n" for time in times for drive in "abc"]
    (tmp_path / "log.csv").write_text(f"{heading},drive,latency\n" + "".join(rows))
    (group,) = report(tmp_path / "log.csv")["groups"]
    assert (group["windows"], group["start"]) == (2, start)


def test_units_in_cells_and_other_spellings_of_a_name(tmp_path):
    cells = "h,a,900 us", "H,b,0.9ms", "h,c,1.7 ms", "h,C,0.0019 s"
    (log := tmp_path / "log.csv").write_text(
        "ts,host,disk,await\n" + "".join(f"{START},{c}\n" for c in cells)
    )
    assert {name: drive["max_slowdown"] for name, drive in by_name(log).items()} == {"a": 1, "b": 1, "c": 2}


def test_an_ambiguous_date_is_asked_about(tmp_path):
    (log := tmp_path / "log.csv").write_text("time,drive,latency\n02/01/2027,a,1\n02/01/2027,b,1\n")
    assert "--date-order" in refusal(log)
    assert report(log, "--date-order", "mdy")["groups"][0]["start"] == "2027-02-01T00:00:00Z"


def test_each_folder_is_a_host(tmp_path):
    table(tmp_path / "fast/1.csv", [ONE_SLOW])
    table(tmp_path / "fast/2.csv", [[], ONE_SLOW])
    table(tmp_path / "slow/1.csv", [[10] * 5])
    (tmp_path / "README").write_text("Logs of two hosts.\n")
    found = report(tmp_path)
    assert slow_windows(tmp_path) == {"fast/d2": 2}
    assert [(group["name"], group["windows"]) for group in found["groups"]] == [("fast", 2), ("slow", 1)]
    assert "README" in found["warnings"][0]
    assert slow_windows(tmp_path, "--exclude", "fast/d2") == {}


def test_a_host_column_parts_the_peers(tmp_path):
    rows = [
        f"{START},{host},d{n},{ms}\n" for host, ms, count in [("a", 1, 4), ("b", 9, 3)] for n in range(count)
    ]
    (log := tmp_path / "log.csv").write_text("time,host,drive,latency\n" + "".join(rows))
    assert slow_windows(log) == {}
    assert slow_windows(log, "--group-by", "none") == {"b/d0": 1, "b/d1": 1, "b/d2": 1}


def test_two_hosts_in_one_folder_are_not_averaged(tmp_path):
    logs = table(tmp_path / "a.csv", [ONE_SLOW] * 2), table(tmp_path / "b.csv", [[9] * 5] * 2)
    assert "--group-by file" in refusal(*logs)
    assert slow_windows(*logs, "--group-by", "file") == {"a.csv/d2": 2}


def test_overlapping_files_count_once(tmp_path):
    hours = [HEALTHY, ONE_SLOW, HEALTHY]
    whole = table(tmp_path / "whole.csv", hours)
    header, *rows = whole.read_text().splitlines(keepends=True)
    (early := tmp_path / "early.csv").write_text("".join([header, *rows[:40]]))
    (late := tmp_path / "late.csv").write_text("".join([header, *rows[25:]]))
    found = report(late, early, early)
    assert found["tails"] == report(whole)["tails"]
    assert "15 samples are also in" in found["warnings"][0]


@pytest.fixture
def history(tmp_path):
    """A feed to the daemon's own writer, and a function that ends it and gives the folder."""
    (folder := tmp_path / "tank.history").mkdir()
    monitor = Monitor("tank", folder)

    def finish():
        monitor.close()
        return folder

    yield Feed(monitor), finish
    monitor.close()


def test_only_active_members_are_peers(history):
    feed, finish = history
    for member, state in zip(feed.members[2:], ["lagging", "lagging", "lagging", "rebuilding"], strict=True):
        member["state"] = state
    feed.complete(2, 2, None, 3, 3, 90).complete(None, None, 40, count=1).push()
    found = report(finish())
    assert [drive["max_slowdown"] for drive in found["drives"]] == [1, 1, 20, 1.5, 1.5]
    assert [(each["name"], each["reason"]) for each in found["left_out"]] == [("/disk5", "rebuilding")]


def test_a_member_that_only_writes_is_not_slow_for_that(history):
    feed, finish = history
    feed.complete(None, *[1] * 5, count=200).complete(*[10] * 6, kind="write").push()
    assert {drive["max_slowdown"] for drive in report(finish())["drives"]} == {1}


def test_a_hung_member_is_slow(history):
    feed, finish = history
    feed.members[0]["in_flight"] = 1
    for _ in range(11):
        feed.complete(None, *[2] * 5).push()
    found = report(finish())
    assert found["drives"][0]["max_slowdown"] == 5000
    assert found["stalls"] == [{"name": "/disk0", "seconds": 10}]


def test_a_member_is_known_by_its_uuid_and_a_torn_line_is_skipped(history):
    feed, finish = history
    feed.complete(9, *[2] * 5).push()
    feed.members[0]["path"], feed.members[1]["uuid"] = "/dev/sdq1", "new"
    feed.complete(9, *[2] * 5).push(60)
    with next((folder := finish()).glob("*.csv")).open("a") as file:
        file.write("2027-01-15T08:01:00Z,/disk2,1,uuid2,2,active,1,1,1,1,0,,0,0,,99")
    drives = by_name(*folder.iterdir(), "--window", "1m")
    assert {name: d["slow_windows"] for name, d in drives.items() if d["slow_windows"]} == {"/dev/sdq1": 2}
    assert {"/disk1 [uuid1]", "/disk1 [new]"} < drives.keys()


@pytest.mark.parametrize(
    "content, cause",
    [
        (b"", "is empty"),
        (b"time,drive,latency\n", "no usable rows"),
        (b"time,drive,latency\nsoon,a,1\n", "'soon' for a time"),
        (b"time,drive,latency\n2027-01-15,a,1\n", "only one device, a"),
        (b"time,drive,latency\n2027-01-15,sda1,1\n2027-01-15,md0,1\n", "sda1 (a partition)"),
        (b"time,drive\n2027-01-15,a\n", "--latency-column"),
        (bytes(range(256)), "binary"),
    ],
)
def test_bad_input_gets_its_cause(tmp_path, content, cause):
    (tmp_path / "log").write_bytes(content)
    assert cause in refusal(tmp_path / "log")


@pytest.mark.parametrize(
    "option, value",
    [
        *(("--window", text) for text in ("0", "soon", "999d")),
        *(("--threshold", text) for text in ("1", "nan", "inf")),
        *(("--interval", "0"), ("--drives", "d0,d9"), ("--exclude", "x*"), ("--plot", "log.csv")),
    ],
)
def test_misuse_names_the_option(tmp_path, option, value):
    assert option in refusal(table(tmp_path / "log.csv", [HEALTHY]), option, value, kind=UsageError)


def test_too_many_windows_are_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(tally, "MOST_DRIVE_WINDOWS", 9)
    assert "longer --window" in refusal(table(tmp_path / "log.csv", [HEALTHY] * 2), kind=UsageError)


def test_memory_does_not_grow_with_rows(tmp_path):
    def peak_bytes(rows):
        (log := tmp_path / "log.csv").write_text(
            "time,drive,latency\n" + f"{START},a,1\n{START},b,1\n" * rows
        )
        tracemalloc.start()
        measure([str(log)], Options(), [])
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak

    assert peak_bytes(3300) < 1.2 * peak_bytes(1100)


def test_names_stay_text_in_the_table_and_the_plot(tmp_path):
    log = table(tmp_path / "log.csv", [ONE_SLOW] * 3)
    log.write_text(log.read_text().replace("d2", "[red]$\\x$\x1b"))
    text = run(log, "--plot", tmp_path / "plot.svg").stdout
    assert text.splitlines()[-1].startswith("[red]$\\x$\\x1b was slow in 3 of 3 windows")
    assert "[red]$\\x$?" in (tmp_path / "plot.svg").read_text()


def test_a_pipe_in_and_only_json_out(tmp_path):
    command = [sys.executable, "-m", "toleraid", "slowdown", "-", "--json"]
    text = table(tmp_path / "log.csv", [ONE_SLOW]).read_text() + "junk\n"
    done = subprocess.run(command, input=text, capture_output=True, text=True, check=True)
    assert json.loads(done.stdout)["slow_windows"] == 1
    assert "1 row was skipped" in done.stderr


@pytest.mark.parametrize("cell", ["NA", "timeout", "-1"])
def test_a_drive_with_no_usable_row_is_named(tmp_path, cell):
    log = table(tmp_path / "log.csv", [[1, 1, cell, 1, 1], [1, cell, cell, 1, 1]])
    found = report(log)
    assert [(each["name"], each["reason"]) for each in found["left_out"]] == [("d2", "without a usable row")]
    assert [drive["windows"] for drive in found["drives"]] == [2, 1, 2, 2]
    assert "Left out: d2" in run(log).stdout
