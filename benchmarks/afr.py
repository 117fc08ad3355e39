"""The time and memory of `toleraid afr` on daily snapshots, beside a bare scan."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from datetime import date, timedelta
from functools import partial
from pathlib import Path
from random import Random
from typing import NamedTuple

from benchmarks import options
from benchmarks.report import print_machine, print_table, spread
from toleraid.bench.rounds import interleave, ratios

FIRST_DATE = date(2020, 1, 1)
AFR_BY_MODEL = {"ALPHA 4000": 0.03, "BETA 8000": 0.012, "GAMMA 12000": 0.006, "DELTA 16000": 0.02}
BATCHES = 20
ATTRIBUTES_ADDED = 5
"""To the files of the second half, as Backblaze does from time to time."""

# The least that gives an AFR: the columns are known, and no row is checked or compared with another.
SCAN = """
import duckdb, itertools, json, sys
database = duckdb.connect(config={"autoinstall_known_extensions": False, "autoload_known_extensions": False})
database.execute("SET enable_progress_bar = false")
totals = []
for header, paths in itertools.groupby(sys.argv[1:], lambda path: open(path).readline().strip()):
    columns = dict.fromkeys(header.split(","), "VARCHAR") | {"failure": "INTEGER"}
    totals += database.execute(
        "SELECT count(*), sum(failure) FROM read_csv(?, columns = ?, header = true, auto_detect = false) "
        "GROUP BY model",
        [list(paths), columns],
    ).fetchall()
print(json.dumps({"fleet": dict(zip(("drive_days", "failures"), map(sum, zip(*totals))))}))
"""
CONTENDERS = {"afr": ["-m", "toleraid", "afr", "--json"], "scan": ["-c", SCAN]}


class Drive(NamedTuple):
    before_failure: str
    hours_on_day_0: int
    after_hours: str
    fails_on: int


class Run(NamedTuple):
    seconds: float
    peak_mib: float


def new_drive(random: Random, number: int, today: int, attributes: int) -> Drive:
    model, afr = random.choice(list(AFR_BY_MODEL.items()))
    age_days = 0 if today else random.randrange(BATCHES) * 7
    # As in real files, a drive reports a quarter of the attributes.
    smart = "".join(
        f",{random.randint(60, 200)},{random.randrange(10 ** random.randint(1, 4))}" if n % 4 == 0 else ",,"
        for n in range(attributes - 1)
    )
    fails_on = today + int(random.expovariate(afr / 365))
    return Drive(f"ZL{number:010X},{model},4000787030016", 24 * (age_days - today), smart, fails_on)


def write_snapshots(folder: Path, drives: int, days: int, attributes: int) -> list[int]:
    """A drive that fails is replaced. Returns the failures of each day."""
    random = Random(1)
    fleet = [new_drive(random, number, 0, attributes) for number in range(drives)]
    failures: list[int] = []
    for day in range(days):
        today, added = str(FIRST_DATE + timedelta(day)), ATTRIBUTES_ADDED * (day >= days // 2)
        ids, end = range(9, 9 + attributes + added), ",," * added + "\n"
        smart = ",".join(f"smart_{n}_normalized,smart_{n}_raw" for n in ids)
        with open(folder / f"{today}.csv", "w") as file:
            file.write(f"date,serial_number,model,capacity_bytes,failure,{smart}\n")
            file.writelines(
                f"{today},{before},{int(fails_on == day)},100,{hours + 24 * day}{after}{end}"
                for before, hours, after, fails_on in fleet
            )
        failed = [slot for slot, drive in enumerate(fleet) if drive.fails_on == day]
        for slot in failed:
            fleet[slot] = new_drive(random, (day + 1) * drives + slot, day + 1, attributes)
        failures.append(len(failed))
    return failures


def run(contender: str, paths: Sequence[Path], rows: int, failures: int) -> Run:
    began = time.perf_counter()
    argv = [sys.executable, *CONTENDERS[contender], *map(str, paths)]
    with subprocess.Popen(argv, stdout=subprocess.PIPE) as process:
        assert process.stdout
        output = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    seconds = time.perf_counter() - began
    fleet = {} if status else json.loads(output)["fleet"]
    if (fleet.get("drive_days"), fleet.get("failures")) != (rows, failures):
        sys.exit(f"{contender} did not find {failures} failures in {rows} drive-days.")
    return Run(seconds, usage.ru_maxrss / 1024)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--drives", type=options.positive, default=50_000, help="rows in each file")
    parser.add_argument("--days", type=options.positive, default=400, help="files; a tenth is run too")
    parser.add_argument("--attributes", type=options.positive, default=45, help="of SMART; two columns each")
    parser.add_argument("--rounds", type=options.positive, default=2, help="runs of each contender")
    arguments = parser.parse_args()
    print_machine()

    with tempfile.TemporaryDirectory(prefix="toleraid-") as folder:
        failures = write_snapshots(Path(folder), arguments.drives, arguments.days, arguments.attributes)
        os.sync()  # Or the first runs would share the disk with the writing.
        paths = sorted(Path(folder).iterdir())
        few, many = max(arguments.days // 10, 1), arguments.days
        megabytes = {days: sum(path.stat().st_size for path in paths[:days]) / 1e6 for days in (few, many)}
        contenders = {
            (days, name): partial(run, name, paths[:days], days * arguments.drives, sum(failures[:days]))
            for days in megabytes
            for name in CONTENDERS
        }
        runs = interleave(contenders, arguments.rounds)

    seconds = {key: [each.seconds for each in outcomes] for key, outcomes in runs.items()}
    print_table(
        f"{arguments.drives} drives, start-up included. Median and range of {arguments.rounds} rounds:",
        ["Rows", "MB", "Seconds", "Time over DuckDB's scan", "Peak MiB"],
        (
            [
                days * arguments.drives,
                f"{size:.0f}",
                spread(seconds[days, "afr"], 1),
                spread(ratios(seconds[days, "afr"], seconds[days, "scan"])),
                f"{max(each.peak_mib for each in runs[days, 'afr']):.0f}",
            ]
            for days, size in megabytes.items()
        ),
    )
    print_table(
        f"With {many / few:.3g} times the rows:",
        ["Reader", "Times as long"],
        (
            [title, spread(ratios(seconds[many, name], seconds[few, name]), 1)]
            for name, title in (("afr", "toleraid afr"), ("scan", "DuckDB's scan"))
        ),
    )


if __name__ == "__main__":
    main()
