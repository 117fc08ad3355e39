"""`toleraid afr` on small generated files, clean and otherwise."""

import gzip
import json
import lzma
import os
import subprocess
import sys
import tempfile
from collections import Counter
from datetime import date, timedelta
from pathlib import Path
from random import Random

import numpy as np
import pytest
from typer.testing import CliRunner

from toleraid.advisor.afr.database import scratch_database
from toleraid.advisor.afr.fleet import Reading, read_fleet
from toleraid.advisor.errors import AdvisorError
from toleraid.cli import build_app
from toleraid.daemon.common.errors import OperatorError, UsageError

HEADER = "date,serial_number,model,failure,smart_9_raw,note"
FIRST = date(2021, 3, 1)


def run(*words):
    return CliRunner().invoke(build_app(["afr"]), ["afr", *map(str, words)], catch_exceptions=False)


def report(*words):
    return json.loads(run(*words, "--json").stdout, parse_constant=pytest.fail)


def totals(document):
    return {g["model"]: (g["drives"], g["drive_days"], g["failures"]) for g in document["groups"]}


def snapshots(drives=40, days=150, seed=1):
    """Rows of (date, serial, model, failure, hours), with gaps, across the edges of the blocks of days."""
    random, rows = Random(seed), []
    for number in range(drives):
        first, age = random.randrange(days // 2), random.randrange(800)
        last, fails = random.randrange(first, days), random.random() < 0.4
        rows += [
            (FIRST + timedelta(day), f"S{number}", f"Model {number % 3}", int(fails and day == last), hours)
            for day in range(first, last + 1)
            if (hours := 24 * (age + day - first) + 1) and (day in (first, last) or random.random() < 0.9)
        ]
    return sorted(rows)


def text_of(rows, header=HEADER, spell=str, separator=","):
    lines = (separator.join([spell(row[0]), *map(str, row[1:]), "x"]) for row in rows)
    return "\n".join([header.replace(",", separator), *lines]) + "\n"


@pytest.fixture
def write(tmp_path):
    def write(content, name="drives.csv"):
        (path := tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


ROWS = snapshots()
CLEAN = text_of(ROWS)


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    (path := tmp_path_factory.mktemp("clean") / "drives.csv").write_text(CLEAN)
    return report(path)


def test_every_day_and_failure_is_counted_at_its_age(write):
    with scratch_database() as database:
        groups = list(read_fleet(database, [str(write(CLEAN))], Reading())[1])

    assert len(groups) == 3
    for group in groups:
        rows = [row for row in ROWS if row[2] == group.model]
        failures, drive_days = (Counter(dict(enumerate(each))) for each in group.by_age())
        assert group.drives == len({row[1] for row in rows})
        assert +drive_days == Counter(row[4] // 24 for row in rows)
        assert +failures == Counter(row[4] // 24 for row in rows if row[3])


def test_the_json_adds_up(clean):
    assert (clean["kind"], clean["rows"], clean["warnings"]) == ("snapshots", len(ROWS), [])
    assert (clean["first_date"], clean["last_date"]) == (str(ROWS[0][0]), str(ROWS[-1][0]))
    for group in clean["groups"]:
        assert group["afr_percent"] == pytest.approx(group["failures"] / group["drive_days"] * 36500)
        assert group["afr_low_percent"] < group["afr_percent"] < group["afr_high_percent"]
        assert sum(band["drive_days"] for band in group["by_age"]) == group["drive_days"]
        assert (group["phase"], group["scheme"]) == ("too-small", None)


FORMS = {
    "gzip": lambda: gzip.compress(CLEAN.encode()),
    "xz": lambda: lzma.compress(CLEAN.encode()),
    "utf-16": lambda: CLEAN.encode("utf-16"),
    "gzipped utf-16": lambda: gzip.compress(CLEAN.encode("utf-16-le")),
    "windows": lambda: CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
    "title": lambda: "Drive stats, by day\n\n" + CLEAN,
    "joined": lambda: text_of(ROWS[:500]) + ",,,,,\n" + text_of(ROWS[500:]),
    "semicolons": lambda: text_of(ROWS, spell=lambda day: f"{day:%d.%m.%Y}", separator=";"),
    "american": lambda: text_of(ROWS, spell=lambda day: f"{day:%m/%d/%y} 12:30", separator="\t"),
    "decimal commas": lambda: text_of([(*r[:3], f"{r[3]},0", f"{r[4]},5") for r in ROWS], separator=";"),
    "thousands": lambda: text_of([(*row[:4], f'"{row[4]:,}"') for row in ROWS]),
    "exponents": lambda: text_of([(*row[:3], f"{row[3]:.0E}", f"{row[4]:.4E}") for row in ROWS]),
    "padded with NULs": lambda: CLEAN.replace("Model 1", "Model 1\0", 3),
    "words": lambda: text_of([(*row[:3], bool(row[3]), row[4]) for row in ROWS]),
    "spellings": lambda: CLEAN.replace("Model 1", " MODEL  1", 50).replace(",S1,", ", s1 ,", 9),
}


@pytest.mark.parametrize("form", FORMS)
def test_odd_files_give_the_same_result(write, clean, form):
    assert report(write(FORMS[form]())) == clean


def test_a_folder_of_days_whose_columns_change(write, clean, tmp_path):
    for number, day in enumerate(days := sorted({row[0] for row in ROWS})):
        rows = [row for row in ROWS if row[0] == day]
        text = text_of(rows, spell=lambda day: f"{day:%d/%m/%Y}")  # Most files alone would be ambiguous.
        if number > 70:
            text = "".join(f"extra,{line}\n" for line in text.splitlines())
        name = f"model=[{day:%m}]*/it's {day}?.csv"
        write(gzip.compress(text.encode()), f"{name}.gz") if number % 2 else write(text, name)
    write(b"\0\5\26\7", "__MACOSX/._2021-03-01.csv")
    write("Terms of use", "LICENSE.txt")

    assert report(tmp_path) == clean | {"files": len(days)}


def test_junk_and_cut_rows_are_counted_aloud(write, clean):
    junk = "soon,S1,Model 1,0,5,x\n2021-03-05,,Model 1,0,5,x\n2021-03-05,S99,Model 1,maybe,5,x\n"
    for extra, count in (junk, 3), (junk + "Total\n2021-03-05,S1,Mod", 5):
        done = run(write(CLEAN + extra), "--json")
        found = json.loads(done.stdout)
        assert (found["groups"], found["skipped_rows"]) == (clean["groups"], count)
        assert "3 rows were skipped as junk" in done.stderr
    assert "2 rows were skipped; line" in done.stderr


def fates(heading, failed, healthy, failures=5):
    rows = (f"S{n},M,365,{failed if n < failures else healthy}\n" for n in range(100))
    return f"serial,model,days,{heading}\n" + "".join(rows)


@pytest.mark.parametrize(
    "words", ["status FAULTED ONLINE", "health not_ok OK", "state failed active", "alive 0 1", "event 1 0"]
)
def test_fates_that_are_plain(write, words):
    assert totals(report(write(fates(*words.split())))) == {"M": (100, 36500, 5)}


@pytest.mark.parametrize(
    ("heading", "failed", "healthy", "failures"),
    [
        ("failed", "yes", "", 5),
        ("failed", "yes", "in service", 5),
        ("failed", "rma", "no", 3),
        ("status", "0", "1", 5),
        ("status", "2", "1", 5),
        ("status", "replaced", "ok", 1),
    ],
)
def test_other_fates_are_asked_for(write, heading, failed, healthy, failures):
    path = write(fates(heading, failed, healthy, failures))
    with pytest.raises(OperatorError, match=f"It has '{healthy}', '{failed}'. Give --failed-value"):
        run(path)
    assert totals(report(path, "--failed-value", failed.upper())) == {"M": (100, 36500, failures)}


def test_doubtful_options_on_fates_are_warned_of(write):
    path = write(fates("status", 1, 0))
    assert "1 is taken for a failure" in report(path, "--failure-column", "status")["warnings"][0]
    assert "No row has" in report(path, "--failed-value", "dead")["warnings"][0]
    with pytest.raises(OperatorError, match="working in others"):
        run(write(fates("failed", 1, 0), "a.csv"), write(fates("alive", 0, 1), "b.csv"))


@pytest.mark.parametrize(
    "text",
    [
        "model,drive_days,failures\nA,1800,0\nB,2700,1\n",
        "model,Anzahl,days,failures\nA,9,1800,0\nA,9,2700000,150\nA,9,800,20\n",
        "model,Qty,days,failed\nA,5,1800,0\nA,7,2700,1\n",
        "date,model,No. of disks,failed\n2021-03-01,A,5,0\n",
    ],
)
def test_totals_do_not_pass_for_drives(write, text):
    with pytest.raises(OperatorError, match="has totals, not drives"):
        run(write(text))


def test_drives_do_not_pass_for_totals(write):
    path = write("model,count,power_cycle_count,drive_days,failed\nA,1,40,9,0\nB,1,70,8,1\n")
    assert totals(report(path, "--failure-column", "failed")) == {"A": (1, 9, 0), "B": (1, 8, 1)}


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_a_legacy_letter_far_into_a_plain_file_is_warned_of(write, pack):
    found = report(write(pack(("model,days,failed\n" + "A,1,0\n" * 2500 + "Büro,9,1\n").encode("cp1252"))))
    assert totals(found) == {"A": (2500, 2500, 0), "B\\xfcro": (1, 9, 1)}
    assert ["not UTF-8 from line 2502" in warning for warning in found["warnings"]] == [True]


def test_the_limit_on_memory_names_its_way_on():
    with pytest.raises(AdvisorError, match="--memory 128m"), scratch_database(memory_mib=64) as database:
        database.execute("SELECT list(range) FROM range(100000000)")


def test_repeated_files_and_rows_count_once(write, clean):
    path = write(CLEAN)
    found = report(path, path, write(text_of(ROWS[:77]), "again.csv"), write("", "empty.csv"))
    assert (found["groups"], found["files"]) == (clean["groups"], 2)
    assert "empty.csv is empty" in found["warnings"][0] and "77 left out" in found["warnings"][1]


def test_a_drive_fails_once(write):
    rows = [(FIRST + timedelta(day), "A", "M", int(day in (9, 99)), 24 * day) for day in range(100)]
    found = report(write(text_of(rows)))
    assert totals(found) == {"M": (1, 10, 1)}
    assert "90 left out" in found["warnings"][0]


def test_age_comes_from_hours_once_they_are_read(write):
    hours = ["NA", 2**40, *range(24 * 400, 24 * 408, 24)]
    path = write(text_of([(FIRST + timedelta(day), "A", "M", 0, each) for day, each in enumerate(hours)]))

    def ages(*flags):
        return {band["from_age_days"]: band["drive_days"] for band in report(path, *flags)["fleet"]["by_age"]}

    assert ages() == {0: 2, 365: 8}
    assert ages("--ignore-hours") == {0: 10}


def test_one_day_gives_a_rate_and_says_that_it_is_little(write):
    rows = [(FIRST, f"S{number}", "M", int(number == 0), "") for number in range(365)]
    done = run(write(text_of(rows)))
    assert "The AFR is 100.00%" in done.stdout and "only 1 day" in done.stdout
    assert "Too small to judge" in done.stdout and "may be older" in done.stderr


LIFETIMES = {
    "days": "life,death,model\n100,1,A\n100,1,A\n165,0,A\n0,0,B\n7,1,4000787030016\n",
    "hours": "Model;Power-on hours;Failed\nA;2400,0;yes\nA;2399,5;yes\nA;3960;no\nB;0;no\nA;-5;no\n",
    "serials": "serial,model,days,failed\n1,A,100,1\n1,A,300,0\n2,A,100,1\n,A,165,0\n4,B,0,0\n5,B,NA,0\n",
}


@pytest.mark.parametrize("form", LIFETIMES)
def test_lifetime_tables(write, form):
    found = report(write(LIFETIMES[form]))
    assert totals(found) == {"A": (3, 365, 2), "B": (1, 0, 0)}
    assert [group["afr_percent"] for group in found["groups"]] == [200, None]
    assert (found["kind"], found["skipped_rows"], found["first_date"]) == ("lifetimes", 1, None)


def test_lifetimes_by_date_and_columns_by_flag(write):
    text = 'kind,"x""); DROP",in,out\nA,1,2020-01-01,2020-01-10\nA,0,2020-01-06,\nA,0,2020-02-01,2020-01-01\n'
    flags = "--model-column", "kind", "--failure-column", 'x"); DROP', "--start-column", "in"
    found = report(write(text), *flags, "--end-column", "out")
    assert (totals(found), found["skipped_rows"]) == ({"A": (2, 15, 1)}, 1)


def test_a_cut_model_and_a_copied_table_add_nothing(write):
    text = "life,death,model\n9,0,ST10000\n9,0,ST10000"
    assert totals(report(write(text))) == {"ST10000": (2, 18, 0)}
    found = report(write(text + "\n9,0,ST10"), write(gzip.compress(text.encode()), "copy.gz"))
    assert (totals(found), found["skipped_rows"]) == ({"ST10000": (2, 18, 0)}, 1)
    assert "copy.gz repeats" in found["warnings"][-1]


def dated_fleet(last_day):
    """Two models with known phases. On day 400, 150 drives of the better one are lost together."""
    random, lines = np.random.default_rng(5), ["model,failed,first_seen,last_seen"]
    dates = [str(FIRST + timedelta(day)) for day in range(last_day + 1)]
    for model, afr in ("Good $x^$ [red]", 1), ("Poor", 4):
        by_age = np.select([np.arange(3000) < 60, np.arange(3000) < 700], [3 * afr, afr], 5 * afr)
        ages = np.searchsorted(np.cumsum(by_age / 36500), random.exponential(size=12_000))
        born = random.integers(3, size=len(ages)) * 30
        ends = born + ages
        if afr == 1:
            ends[np.flatnonzero(ends > 400)[:150]] = 400
        lines += [
            f"{model},{int(end <= last_day)},{dates[first]},{dates[min(end, last_day)]}"
            for first, end in zip(born.tolist(), ends.tolist(), strict=True)
        ]
    return "\n".join(lines) + "\n"


def test_from_a_file_to_a_cheaper_scheme(write, tmp_path):
    path = write(dated_fleet(900))
    found = report(path, "--max-parity", 3)
    good, poor = found["groups"]

    assert [each["kind"] for each in good["decisions"]] == ["useful-life", "bulk-failure", "wear-out"]
    assert good["decisions"][1]["date"] == str(FIRST + timedelta(400))
    assert all(abs(group["wear_out_age_days"] - 700) <= 20 for group in (good, poor))
    assert found["default_scheme"]["afr_percent"] == poor["useful_life"]["afr_percent"] > 4
    assert (poor["scheme"]["data"], good["scheme"]["data"], good["scheme"]["parity"]) == (6, 15, 3)
    assert good["scheme"]["mttdl_years"] >= found["default_scheme"]["mttdl_years"]
    assert 0 < found["space_saved_percent"] < good["scheme"]["space_saved_percent"] == pytest.approx(20)

    text = run(path, "--max-parity", 3, "--default-afr", 3, "--plot", tmp_path / "afr.svg").stdout
    assert "6+3 is too weak for Poor." in text and "Good $x^$ [red] on 2022-04-05" in text
    assert "Wear-out begins" in (tmp_path / "afr.svg").read_text()


def test_later_snapshots_change_no_earlier_decision(write):
    random, rows = Random(2), []
    for number in range(300):
        first, read_from = random.choice([0, 20]), random.choice([0, 0, 0, 0, 0, 0, 0, 135])
        last = 100 if number < 30 else 160 + number % 30 if number < 60 else 999
        rows += [
            (
                FIRST + timedelta(day),
                number,
                "M",
                int(day == last),
                24 * (day + 9) if day >= read_from else "",
            )
            for day in range(first, min(last + 1, 200))
        ]

    def decided(days):
        path = write(text_of([row for row in rows if (row[0] - FIRST).days < days]))
        return report(path, "--min-drives", 100)["groups"][0]["decisions"]

    whole = decided(200)
    assert {each["kind"] for each in whole} == {"useful-life", "bulk-failure", "wear-out"}
    for days in 101, 130, whole[-1]["day"]:
        assert decided(days) == [each for each in whole if each["day"] < days]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "is empty"),
        (HEADER + "\n", "no row that tells of a drive"),
        ("a,b\n1,2\n", "--model-column"),
        ('{"model": "A", "failure": 0, "days": 1}\n', "is JSON"),
        ("model,failure\nA,0\n", "does not tell how long"),
        ("date,id,model,failure,hours\n2021-03-01,1,A,0,5\n", "--serial-column"),
        (HEADER + "\n01/02/2021,S,M,0,1,x\n", "--date-order dmy or --date-order mdy"),
        ("model;failed;hours\nA;0;13.969\n", "--decimal point or --decimal comma"),
        (gzip.compress(CLEAN.encode())[:-200], "cut short"),
        (b"PK\3\4" + bytes(99), "Unpack it"),
        ("model,failed,days\n" + "".join(f"M{n},0,1\n" for n in range(5001)), "over 5000 models"),
    ],
    ids=lambda value: value if len(value) < 40 else "",
)
def test_a_file_that_gives_no_answer_says_why(write, content, cause):
    with pytest.raises(OperatorError, match=cause):
        run(write(content))


def test_kinds_are_not_mixed(write):
    with pytest.raises(OperatorError, match="one kind at a time"):
        run(write(CLEAN), write(LIFETIMES["days"], "lives.csv"))


@pytest.mark.parametrize(
    "flags",
    ["--default-scheme 9,6", "--default-scheme 6+0", "--flatness nan", "--max-width 8", "--ages-of Nothing"],
)
def test_misuse(write, flags):
    with pytest.raises(UsageError):
        run(write(CLEAN), *flags.split())


def test_the_database_spills_fetches_nothing_and_leaves_nothing(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    with scratch_database(memory_mib=64) as database:
        database.execute("CREATE TEMP TABLE wide AS SELECT hash(range) FROM range(12000000)")
        [(path,), *_] = database.execute("SELECT path FROM duckdb_temporary_files()").fetchall()
        assert Path(path).is_relative_to(tmp_path)
        settings = "SELECT value FROM duckdb_settings() WHERE name LIKE 'auto%known_extensions'"
        assert database.execute(settings).fetchall() == [("false",), ("false",)]
    assert os.listdir(tmp_path) == []


def test_standard_input(clean):
    argv = [sys.executable, "-m", "toleraid", "afr", "-", "--json"]
    assert json.loads(subprocess.check_output(argv, input=gzip.compress(CLEAN.encode()))) == clean


def test_the_benchmark_runs():
    argv = [sys.executable, "-m", "benchmarks.afr", "--drives", "500", "--days", "1", "--rounds", "1"]
    text = subprocess.check_output(argv, cwd=Path(__file__).parents[2], text=True)
    assert "\n| 500 |" in text and "\n| toleraid afr | 1.0 " in text
