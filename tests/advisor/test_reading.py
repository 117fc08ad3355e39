"""Tables, numbers and dates as people save them."""

import gzip
import subprocess
import sys
from datetime import UTC, datetime

import pytest

from toleraid.advisor.dates import Dates
from toleraid.advisor.errors import AdvisorError
from toleraid.advisor.numbers import Numbers
from toleraid.advisor.spellings import DateOrder, DecimalMark
from toleraid.advisor.tables import Column, Table

COLUMNS = [
    Column("drive", ["drive", "disk_id"], "--drive-column"),
    Column("latency", ["latency"], "--latency-column"),
    Column("size", ["size"], "--size-column", required=False),
]
CLEAN = "disk_id,latency,note\nsda,1,\nsdb,2,\n"
EVENING = datetime(2022, 7, 18, 19, 30, tzinfo=UTC).timestamp()
MIDNIGHT = datetime(2022, 7, 18, tzinfo=UTC).timestamp()


@pytest.fixture
def table(tmp_path):
    def make(content, columns=COLUMNS):
        (path := tmp_path / "t.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        return Table(str(path), columns)

    return make


@pytest.mark.parametrize(
    "saved",
    [
        CLEAN,
        CLEAN.replace("\n", "\r\n").encode("utf-16"),
        gzip.compress(CLEAN.encode("utf-8-sig"), mtime=0),  # The bytes name the test, on every worker alike.
        "sep=;\nDrive latency report\n\n" + CLEAN.replace(",", ";").replace("disk_id", " Disk ID "),
        CLEAN.replace(",", "\t").replace("\n", "\n\t\t\n"),
        "drive   latency\nsda     1\nsdb     2",
        'Latency,"DRIVE",note\n"1","sda","two\nlines"\nLatency,"DRIVE",note\n2,sdb,3.5" disk\n',
    ],
)
def test_a_table_reads_alike_however_it_was_saved(table, saved):
    opened = table(saved)
    assert [row.cells for row in opened.rows()] == [["sda", "1", ""], ["sdb", "2", ""]]
    assert opened.skipped.warnings() == []


def test_junk_and_cut_rows_are_counted_and_a_stray_quote_costs_one_row(table):
    opened = table(CLEAN + '"sdc,3,\nsdd,4,\nsde,5,,6\nsdf,1')
    assert opened.sample(0) == list(opened.preview(0)) == ["sda", "sdb", "sdd"]
    assert [row.line for row in opened.rows()] == [2, 3, 5]
    assert opened.skipped.warnings() == [f"{opened.name}: 3 rows were skipped; line 4 is cut short."]


def test_a_missing_column_is_named_with_its_flag(table):
    with pytest.raises(AdvisorError, match=r"no latency column. Line 2 has 'drive', 'ms'.*--latency-column"):
        table("Report\ndrive,ms\nsda,1\n")
    chosen = [COLUMNS[0], Column("latency", [], "--latency-column", chosen="MS")]
    assert table("drive,ms\nsda,1\n", chosen).sample(1) == ["1"]
    with pytest.raises(AdvisorError, match="is empty"):
        table("\n\n")


@pytest.mark.parametrize(
    ("cell", "others", "value"),
    [
        *[(cell, [], 1234.5) for cell in ("1234.5", "1234,5", "1,234.5", "1.234,5", "1 234,5", "1.2345E+3")],
        ("1,234", ["0,5"], 1.234),
        ("1,234", ["0.5"], 1234),
        ("1.234", ["0,5"], 1234),
        ("1.234", [], 1.234),
        *[(cell, ["0,5"], float(cell)) for cell in ("1.23", "1.2345")],
        ("0,234", [], 0.234),
        ("-.5", [], -0.5),
        ("NA", [], None),
    ],
)
def test_numbers(cell, others, value):
    assert Numbers(others).read(cell) == value


@pytest.mark.parametrize("cell", ["fast", "1.2.3", "inf", "1e999", "1_000", "9" * 400, "."])
def test_junk_is_no_number(cell):
    with pytest.raises(ValueError):
        Numbers().read(cell)


def test_a_number_that_reads_two_ways_is_asked_about():
    for cell in "1,234", "1.234":
        with pytest.raises(AdvisorError, match="--decimal"):
            Numbers(["7"], separator=";").read(cell)
        assert Numbers(separator=";").whole(cell) == 1234
    assert Numbers(mark=DecimalMark.COMMA).read("1,234") == 1.234


@pytest.mark.parametrize(
    ("cell", "seconds"),
    [
        *[
            (cell, EVENING)
            for cell in (
                *(
                    "2022-07-18T19:30:00Z",
                    "2022-07-18 21:30:00.0+02:00",
                    "2022/07/18 19:30",
                    "7/18/22 7:30 PM",
                ),
                *(
                    "18.07.2022 19:30",
                    "18/07/2022, 19:30:00",
                    "18 Jul 2022 19:30",
                    "Mon Jul 18 19:30:00 2022",
                ),
                *("Mon 07/18/2022 19:30", "Monday, 18.07.2022 19:30", "7:30 PM 7/18/2022"),
                *("2022-07-18 19:30 CET", "2022-07-18 21:30:00 +0200 CEST", "2022-07-18 21:30 UTC+2"),
                *("Mon Jul 18 2022 21:30:00 GMT+0200", "Mon Jul 18 19:30:00 EDT 2022"),
                *("202207181930", "20220718193000", "20220718T213000+0200", "20220718 19:30"),
                *("1658172600", "1658172600000", "1,658,172,600", "44760.8125", "44760,8125"),
            )
        ],
        *[(cell, MIDNIGHT) for cell in ("20220718", "18-Jul-22", "July 18, 2022", "44760", "2022-07-18")],
        ("", None),
    ],
)
def test_dates(cell, seconds):
    assert Dates().read(cell) == seconds


@pytest.mark.parametrize(
    "cell", ["soon", "5-Apr", "2022-13-01", "2022-07-18 25:00", "31/31/2022", "12", "7/18/202"]
)
def test_junk_is_no_date(cell):
    with pytest.raises(ValueError):
        Dates().read(cell)


def test_the_order_of_day_and_month_is_learnt_from_any_row_or_else_asked_for():
    early = ["01/02/2024"] * 5000
    (dates := Dates()).learn(early)
    with pytest.raises(AdvisorError, match="--date-order dmy or --date-order mdy"):
        dates.read("01/02/2024")
    dates.learn([*early, "13/02/2024"])
    assert dates.read("01/02/2024") == Dates(DateOrder.MDY).read("02/01/2024") == Dates().read("2024-02-01")
    with pytest.raises(AdvisorError, match="not in the order dmy"):
        dates.read("02/13/2024")


@pytest.mark.parametrize("cell", ["Thu 01/02/2024 10:00", "10:00 AM UTC 01/02/2024", "01/02/2024 10:00 CET"])
def test_a_word_beside_a_date_does_not_settle_its_order(cell):
    with pytest.raises(AdvisorError, match="--date-order"):
        Dates().read(cell)
    assert Dates(DateOrder.DMY).read(cell) == datetime(2024, 2, 1, 10, tzinfo=UTC).timestamp()


def test_a_rounded_timestamp_is_refused():
    with pytest.raises(AdvisorError, match="rounded by a spreadsheet"):
        Dates().read("1.65817E+09")


@pytest.mark.parametrize(
    "words", [["slowdown", "x.csv"], ["afr", "x.csv"], ["plan", "--drives", "8"], ["--help"]]
)
def test_without_the_extra_each_command_gives_the_install_command(words):
    script = """
import sys
sys.modules.update(dict.fromkeys(["dateutil", "duckdb", "matplotlib", "numpy", "ruptures", "scipy"]))
from toleraid.cli import main
main()
"""
    done = subprocess.run([sys.executable, "-c", script, *words], capture_output=True, text=True)
    if words == ["--help"]:
        assert done.returncode == 0 and "slowdown" in done.stdout
    else:
        assert done.returncode == 1 and "pip install '.[analysis]'" in done.stderr
