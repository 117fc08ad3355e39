"""`toleraid slowdown` on what each generation of sysstat prints."""

import json
import re
from datetime import datetime, timedelta

import pytest

from tests.advisor.slowdown_tools import by_name, refusal, report, slow_windows

BANNER = "Linux 6.1.0 (vault) \t01/15/2027 \t_x86_64_\t(4 CPU)\n\n"
CPU = "avg-cpu:  %user   %nice %system %iowait  %steal   %idle\n  1.00 0.00 1.00 1.00 0.00 97.00\n\n"
OLDEST = "Device: rrqm/s wrqm/s r/s w/s rsec/s wsec/s avgrq-sz avgqu-sz await svctm %util"
MIDDLE = "Device: rrqm/s wrqm/s r/s w/s rkB/s wkB/s avgrq-sz avgqu-sz await r_await w_await svctm %util"
NEWEST = "Device r/s rkB/s r_await rareq-sz w/s wkB/s w_await wareq-sz d/s d_await f/s f_await aqu-sz %util"
SHORT = "Device tps kB/s rqm/s await areq-sz aqu-sz %util"
PRETTY = "r/s r_await rareq-sz Device", "w/s w_await wareq-sz Device", "f/s f_await aqu-sz %util Device"


def device(ms=5.0, rate=50.0, utilisation=40.0):
    figures = {"r/s": rate, "w/s": rate, "tps": 2 * rate, "%util": utilisation, "avgrq-sz": 8}
    sizes = dict.fromkeys(("areq-sz", "rareq-sz", "wareq-sz"), 4)
    return figures | sizes | dict.fromkeys(("await", "r_await", "w_await"), ms)


ARRAY = {"sda": device(), "sdb": device(), "sdc": device()}
SINCE_BOOT = ARRAY | {"sda": device(9000)}
REPORTS = [SINCE_BOOT, *[ARRAY] * 2, *[ARRAY | {"sdc": device(20)}] * 4]


def stamps(form):
    """Two reports to a minute, across midnight."""
    return ((datetime(2027, 1, 15, 23, 58, 30) + timedelta(seconds=30 * n)).strftime(form) for n in range(99))


def log(reports=REPORTS, headers=(NEWEST,), stamp="%m/%d/%Y %I:%M:%S %p"):
    text = BANNER
    for devices, time in zip(reports, stamps(stamp), strict=False):
        text += f"{time}\n{CPU}"
        for header in headers:
            rows = [
                " ".join(name if "Device" in c else f"{cells.get(c, 0):.2f}" for c in header.split())
                for name, cells in devices.items()
            ]
            text += "\n".join([header, *rows, "\n"])
    return text


def as_json(indent):
    statistics = [
        {"timestamp": time, "disk": [{"disk_device": name, **cells} for name, cells in devices.items()]}
        for devices, time in zip(REPORTS, stamps("%FT%T+0000"), strict=False)
    ]
    whole = json.dumps(
        {"sysstat": {"hosts": [{"nodename": "vault", "statistics": statistics}]}}, indent=indent
    )
    return whole.rstrip("]} \n") + "}"  # As when iostat is killed.


def with_time_before_each_line():
    parts = re.split("(?=avg-cpu)", log(stamp=""))
    times = ["2027-01-15 23:58:30", *stamps("%F %T")]
    return "".join(
        f"{t} {line}\n" for t, part in zip(times, parts, strict=False) for line in part.splitlines()
    )


FORMS = {
    "await alone, and times without dates": log(headers=[OLDEST], stamp="Time: %I:%M:%S %p"),
    "await of each kind": log(headers=[MIDDLE]),
    "no plain await": log(),
    "short": log(headers=[SHORT]),
    "pretty": log(headers=PRETTY),
    "human": log(headers=PRETTY).replace(" 4.00", " 4.0k").replace("40.00", "40.0%"),
    "names on their own lines": re.sub(r"(sd\w) ", r"\1\n   ", log(headers=[MIDDLE])),
    "German": re.sub(r"(\d)\.(\d\d\s)", r"\1,\2", log(stamp="%d.%m.%Y %T")),
    "Japanese": log(stamp="%Y年%m月%d日 %H時%M分%S秒"),
    "ISO": log(stamp="%FT%T+0000"),
    "colours": re.sub(r"(sd\w)", "\x1b[32;22m\\1\x1b[0m", log()),
    "no blank lines": re.sub("\n+", "\n", log()),
    "through ts": with_time_before_each_line(),
    "JSON": as_json(None),
    "indented JSON": as_json(2),
}


@pytest.fixture
def save(tmp_path):
    def write(text, name="iostat.log"):
        (tmp_path / name).write_text(text)
        return tmp_path / name

    return write


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same(save, form):
    found = report(save(FORMS[form]), "--window", "1m")
    figures = [
        (d["name"], d["slow_windows"], d["max_slowdown"], d["mean_latency_ms"]) for d in found["drives"]
    ]
    assert figures == [("sda", 0, 1, 5), ("sdb", 0, 1, 5), ("sdc", 2, 4, 15)]
    (group,) = found["groups"]
    assert (group["name"], group["start"], group["windows"]) == ("vault", "2027-01-15T23:59:00Z", 3)
    assert found["imbalance"]["size"]["slow_windows"] == 2
    assert found["warnings"] == []


def test_without_times_it_takes_the_interval(save):
    untimed = save(log(stamp=""))
    assert "--interval" in report(untimed)["warnings"][0]
    found = report(untimed, "--interval", "30s", "--window", "1m")
    assert (found["windows"], found["slow_windows"], found["groups"][0]["start"]) == (3, 2, None)
    assert report(untimed, save(log(stamp=""), "more"), "--interval", "30", "--window", "1m")["windows"] == 6


def test_the_first_report_of_every_run_is_dropped(save):
    assert slow_windows(save(log() + log().replace("2027", "2028"))) == {"sdc": 2}
    alone = save(log([SINCE_BOOT]))
    assert "since boot" in refusal(alone)
    assert slow_windows(alone, "--keep-first-report") == {"sda": 1}


def test_a_report_weighs_as_much_as_its_operations(save):
    reports = [ARRAY, ARRAY | {"sda": device(5, rate=99)}, ARRAY | {"sda": device(105, rate=1)}]
    assert by_name(save(log(reports)))["sda"]["mean_latency_ms"] == 6


def test_only_busy_drives_are_peers(save):
    others = {
        name: device(0.1) for name in ("sda1", "nvme0n1p2", "dm-0", "md127", "loop3", "zram0", "vg-root")
    }
    others |= {"sdd": device(0, 0, 0), "sde": device(30, 0.2)}
    path = save(log([ARRAY | others] * 3))
    found = report(path)
    assert [(drive["name"], drive["max_slowdown"]) for drive in found["drives"]] == [(n, 1) for n in ARRAY]
    assert {each["name"]: each["reason"] for each in found["left_out"]} == {
        **dict.fromkeys(("sda1", "nvme0n1p2"), "a partition"),
        **dict.fromkeys(("dm-0", "md127", "loop3"), "stacked on other devices"),
        "zram0": "not a drive",
        "vg-root": "not a drive's name",
        "sdd": "idle",
        "sde": "idle",
    }
    assert list(by_name(path, "--drives", "sd*", "--exclude", "/dev/sdb")) == ["sda", "sdc"]
    assert list(by_name(path, "--drives", "sda1,sd[bc]")) == ["sda1", "sdb", "sdc"]
    assert list(by_name(path, "--drives", "dm*", "--drives", "loop*")) == ["dm-0", "loop3"]


@pytest.mark.parametrize("ill", [device(900, rate=0.5), device(0, rate=0, utilisation=100)])
def test_a_drive_that_completes_little_or_nothing_is_not_idle(save, ill):
    assert slow_windows(save(log([ARRAY | {"sdd": ill}] * 3))) == {"sdd": 1}


def test_nvme_among_other_drives_is_pointed_out(save):
    assert "--drives" in report(save(log([ARRAY | {"nvme0n1": device(0.1)}] * 2)))["warnings"][0]


def test_hosts_are_told_apart_and_one_without_peers_is_passed_over(save, tmp_path):
    save(log(), "a")
    save(log([ARRAY] * 7).replace("vault", "crypt"), "b")
    save(log([{"sda": device()}] * 7).replace("vault", "laptop"), "c")
    assert slow_windows(tmp_path, "--window", "1m") == {"vault/sdc": 2}
    assert "laptop has only one device" in report(tmp_path)["warnings"][0]


def test_damaged_lines_are_counted(save):
    text = log().replace("sdb 50.00", "sdb 5x", 2) + "sda 50.00 0.00"
    found = report(save(text), "--window", "1m")
    assert found["slow_windows"] == 2
    assert "2 rows were skipped" in found["warnings"][0]


def test_a_log_without_latencies_says_how_to_record_one(save):
    assert "iostat -xt" in refusal(save(log(headers=["Device tps kB_read/s kB_wrtn/s kB_read kB_wrtn"])))


def test_a_table_with_iostats_headings_is_a_table(save):
    rows = [f"{name}\t2027-01-15T08:00\t9\t{ms}\n" for name, ms in [("sda", 1), ("sdb", 1), ("sdc", 7)]]
    assert slow_windows(save("Device\ttime\tr/s\tawait\n" + "".join(rows))) == {"sdc": 1}
