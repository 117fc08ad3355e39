"""`toleraid slowdown` on sar and sadf, several hosts at once, wide tables, and reads apart from writes."""

import json

import pytest

from tests.advisor.slowdown_tools import by_name, refusal, report, run, slow_windows

WINDOW = "--window", "10m"
CLOCKS = "23:40:01", "23:50:01", "00:00:01", "00:10:01"
DAYS = "2027-01-15", "2027-01-15", "2027-01-16", "2027-01-16"
LATENCIES = {"sdb": 5.0, "sdc": 5.2, "sdd": 40.0, "sde": 5.4}
SAR_COLUMNS = "tps rkB/s wkB/s dkB/s areq-sz aqu-sz await %util"
IOSTAT_COLUMNS = "Device r/s w/s r_await w_await %util"


def sar_figures(ms):
    return f"100.00 6400.00 0.00 0.00 64.00 1.00 {ms:.2f} 50.00"


def sar(latencies=LATENCIES, name_last=False, twelve_hours=False):
    def line(clock, name, rest):
        if twelve_hours and clock[0].isdigit():
            clock = f"11{clock[2:]} PM" if clock.startswith("23") else f"12{clock[2:]} AM"
        return f"{clock} {rest} {name}\n" if name_last else f"{clock} {name} {rest}\n"

    rows = [line(clock, name, sar_figures(ms)) for clock in CLOCKS for name, ms in latencies.items()]
    averages = [line("Average:", name, sar_figures(900 / ms)) for name, ms in latencies.items()]
    banner = "Linux 6.1.0 (vault) \t01/15/2027 \t_x86_64_\t(4 CPU)\n\n"
    return "".join([banner, line("23:30:01", "DEV", SAR_COLUMNS), *rows, "\n", *averages])


def sadf_d(latencies=LATENCIES):
    rows = [
        f"vault;600;{day} {clock} UTC;{name};{sar_figures(ms).replace(' ', ';')}\n"
        for day, clock in zip(DAYS, CLOCKS, strict=True)
        for name, ms in latencies.items()
    ]
    return f"# hostname;interval;timestamp;DEV;{SAR_COLUMNS.replace(' ', ';')}\n" + "".join(rows)


def sadf_j(latencies=LATENCIES):
    disks = [
        {"disk-device": name, "tps": 100.0, "areq-sz": 64.0, "await": ms, "util-percent": 50.0}
        for name, ms in latencies.items()
    ]
    statistics = [
        {"timestamp": {"date": day, "time": clock, "utc": 1, "interval": 600}, "disk": disks}
        for day, clock in zip(DAYS, CLOCKS, strict=True)
    ]
    host = {"nodename": "vault", "file-date": DAYS[0], "statistics": statistics}
    return json.dumps({"sysstat": {"hosts": [host]}}, indent=1)


def timed(header, *rows):
    times = [f"{day} {clock}" for day, clock in zip(DAYS, CLOCKS, strict=True)]
    return f"time,{header}\n" + "".join(f"{time},{row}\n" for time in times for row in rows)


def wide(latencies=LATENCIES, heading="{}", cell="{} ms"):
    return timed(",".join(map(heading.format, latencies)), ",".join(map(cell.format, latencies.values())))


def iostat(reads=LATENCIES, writes=LATENCIES):
    rows = "".join(f"{name} 100.00 100.00 {reads[name]} {writes[name]} 50.00\n" for name in reads)
    times = zip((DAYS[0], *DAYS), ("23:30:01", *CLOCKS), strict=True)
    return "".join(f"{day}T{clock}\n{IOSTAT_COLUMNS}\n{rows}\n" for day, clock in times)


@pytest.fixture
def saved(tmp_path):
    def save(text):
        (path := tmp_path / "log").write_bytes(text if isinstance(text, bytes) else text.encode())
        return path, *WINDOW

    return save


SHAPES = {
    "sar": sar,
    "sar, names last": lambda latencies: sar(latencies, name_last=True),
    "sar, 12 hours": lambda latencies: sar(latencies, twelve_hours=True),
    "sadf -d": sadf_d,
    "sadf -j": sadf_j,
    "wide": wide,
    "wide, units in the headings": lambda latencies: wide(latencies, "vault {} latency (ms)", "{}"),
    "wide, as Prometheus names series": lambda latencies: wide(latencies, '"{{device=""{}""}}"'),
    "long": lambda latencies: timed("device,await", *(f"{name},{ms}" for name, ms in latencies.items())),
    "iostat": lambda latencies: iostat(latencies, latencies),
}


@pytest.mark.parametrize("shape", SHAPES.values(), ids=SHAPES)
def test_every_shape_gives_one_answer_and_volumes_are_no_drives(saved, shape):
    found = report(*saved(shape(LATENCIES | {"dm-0": 90.0, "md127": 80.0})))
    assert [(d["name"], d["slow_windows"], d["windows"]) for d in found["drives"]] == [
        (name, 4 * (name == "sdd"), 4) for name in LATENCIES
    ]
    assert found["drives"][2]["median_slowdown"] == pytest.approx(40 / 5.3, abs=0.01)
    assert {left["name"] for left in found["left_out"]} == {"dm-0", "md127"}
    assert found["warnings"] == []


def test_sar_is_read_across_a_restart_and_among_other_reports(saved):
    restart = f"\n23:55:00 LINUX RESTART\t(4 CPU)\n\n23:56:00 DEV {SAR_COLUMNS}\n"
    processors = "\n23:30:01 CPU a b c d e f g h\n23:40:01 all 1 1 1 1 1 1 900.00 1\n"
    found = report(*saved(sar().replace("00:00:01", restart + "00:00:01", 1) + processors))
    assert [(d["name"], d["windows"]) for d in found["drives"]] == [(name, 4) for name in LATENCIES]
    assert found["left_out"] == found["warnings"] == []


@pytest.mark.parametrize("shape", [sar, sadf_d, sadf_j])
def test_device_numbers_tell_drives_from_partitions_and_volumes(saved, shape):
    drives = {"dev8-16": 5.0, "dev8-32": 5.0, "dev65-0": 5.0, "dev259-1": 5.0}
    others = dict.fromkeys(("dev8-17", "dev9-0", "dev253-0"), 50.0)
    assert set(by_name(*saved(shape(drives | others)))) == set(drives)


def test_numbers_that_could_be_drives_or_volumes_are_asked_about(saved):
    words = saved(sadf_d({"dev254-0": 5.0, "dev254-16": 5.0, "dev254-32": 20.0, "dev253-0": 50.0}))
    assert "do not tell drives from volumes" in refusal(*words)
    assert slow_windows(*words, "--drives", "dev254-*") == {"dev254-32": 4}


@pytest.mark.parametrize("prefix", ["{}: ", "[{}] ", "{}\t"])
@pytest.mark.parametrize("shape", [SHAPES["iostat"], sar])
def test_the_mingled_lines_of_hosts_are_kept_apart(saved, shape, prefix):
    logs = shape(dict.fromkeys(LATENCIES, 40.0)), shape(LATENCIES)
    pairs = zip(*(log.splitlines(keepends=True) for log in logs), strict=True)
    text = "".join(prefix.format("node1") + one + prefix.format("node2") + other for one, other in pairs)
    assert slow_windows(*saved(text)) == {"node2/sdd": 4}


def test_columns_that_name_no_device_are_drives_only_when_told(saved):
    words = saved(wide({"red": 5.0, "green": 5.0, "blue": 30.0}))
    assert "give --wide" in refusal(*words)
    assert slow_windows(*words, "--wide") == {"blue": 4}


def test_headings_in_capitals_name_drives_too(saved):
    assert slow_windows(*saved(wide({name.upper(): ms for name, ms in LATENCIES.items()}))) == {"SDD": 4}


def test_a_wide_table_may_hold_other_measures_and_gaps(saved):
    text = timed("sdb await,sdb iops,sdc await,sdc iops,sdd await,sdd iops,sde await", "5,900,5,9,30,9,")
    assert slow_windows(*saved(text)) == {"sdd": 4}


SOUND = dict.fromkeys(LATENCIES, 5.0)
BY_KIND = {
    "iostat": iostat,
    "two columns": lambda reads, writes: timed(
        "disk,read_latency_ms,write_latency_us", *(f"{d},{reads[d]},{writes[d] * 1000}" for d in reads)
    ),
    "a column of kinds": lambda reads, writes: timed(
        "disk,op,latency_ms", *(f"{d},read,{reads[d]}" for d in reads), *(f"{d},W,{writes[d]}" for d in reads)
    ),
    "wide": lambda reads, writes: wide(
        {f"{d} read": reads[d] for d in reads} | {f"{d} write": writes[d] for d in reads}
    ),
}


@pytest.mark.parametrize("shape", BY_KIND.values(), ids=BY_KIND)
def test_hedging_is_credited_with_slow_reads_and_not_with_slow_writes(saved, shape):
    def seen(reads, writes):
        found = report(*saved(shape(reads, writes)))
        sdd = found["drives"][2]
        assert sdd["slow_windows"] == found["tail_windows"] == 4
        saving = found["tails"][1]["time_saved_percent"]
        return sdd["slow_read_windows"], sdd["slow_write_windows"], round(saving), found["conclusion"]

    *figures, conclusion = seen(SOUND, LATENCIES)
    assert figures == [0, 4, 0] and "on writes alone" in conclusion and "would save nothing" in conclusion
    assert "On writes" in run(*saved(shape(SOUND, LATENCIES))).stdout
    *figures, conclusion = seen(LATENCIES, SOUND)
    assert figures == [4, 0, 86] and "on reads alone" in conclusion and "hide every tail" in conclusion


def test_a_log_that_mixes_reads_with_writes_says_that_the_saving_is_in_doubt(saved):
    found = report(*saved(sar()))
    assert found["drives"][2]["slow_read_windows"] is None
    assert "only if reads were slow" in found["conclusion"]


@pytest.mark.parametrize(
    ("text", "name"),
    [
        ("   capacity  operations  bandwidth\npool alloc free read write read write\n", "zpool iostat"),
        ("10:00:01 CPU %user %nice %idle\n10:10:01 all 1.00 0.00 99.00\n", "sar's report on other things"),
        ("vault\t600\t2027-01-15 10:10:00 UTC\tsdb\ttps\t100.00\n", "sadf -p"),
        ("   8  16 sdb 1 2 3 4 5 6 7 8 9 10 11\n", "/proc/diskstats"),
        ("AAA,progname,nmon\n", "nmon"),
        (b"\x96\xd5\x75\x21" + bytes(range(9)) * 50, "sysstat's binary record"),
    ],
)
def test_a_format_that_is_not_read_is_named_and_no_column_is_asked_for(saved, text, name):
    message = refusal(*saved(text))
    assert name in message and "-column" not in message
