"""The benchmarks still run. Their figures depend on the machine, so only the tables' shapes are checked."""

import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from benchmarks.report import spread
from toleraid.bench.rounds import interleave, ratios

TINY = "--mib 32 --rounds 1 --seconds 0.05"


def run_module(words):
    argv = [sys.executable, "-m", *words.split()]
    return subprocess.run(argv, cwd=Path(__file__).parents[2], capture_output=True, text=True)


def tables_of(words):
    """Each table that a benchmark prints, as rows of {head: cell}."""
    done = run_module(f"benchmarks.{words}")
    assert done.returncode == 0, done.stderr
    machine, *paragraphs = done.stdout.split("\n\n")
    assert "parity kernel" in machine
    tables = (map(cells, text.splitlines()) for text in paragraphs if text.startswith("|"))
    return [[dict(zip(heads, row, strict=True)) for row in rows] for heads, _, *rows in tables]


def cells(line):
    return [cell.strip() for cell in line.split("|")[1:-1]]


@pytest.mark.skipif(not (shutil.which("fio") and shutil.which("qemu-nbd")), reason="needs fio and qemu-utils")
def test_the_benchmarks_print_their_tables():
    commands = [
        f"throughput {TINY} --jobs write-stripes",
        f"growth {TINY} --jobs randread --members 32 --connections 16",
        "memory --mib 32 --seconds 1",
        "busy --loads 20 --slowdowns 2 --seconds 0.2",
    ]
    # Together, because much of their time is spent waiting for processes to start.
    with ThreadPoolExecutor() as pool:
        ([speed], [cpu]), ([members], [connections]), [memory], [busy] = pool.map(tables_of, commands)

    assert len(speed) == 8 and all(speed.values()) and all(cpu.values())
    assert (members["Members"], connections["Connections"]) == ("32", "16")
    assert len(memory) == 4 and all(float(row["Peak"]) > 0 for row in memory)
    assert len(busy) == 3 and all(float(row["20%"]) > 0 for row in busy)


def test_the_stalls_table_has_a_row_for_each_fault():
    [rows] = tables_of("stalls --levels raid5 --faults two slow --seconds 0.3 --rounds 1")
    assert [row.pop("Fault") for row in rows] == ["Two drives stall on 3%", "One drive 4 times slower"]
    assert list(rows[0]) == ["Reads: waiting", "Reads: toleraid", "Writes: waiting", "Writes: toleraid"]
    assert all(float(cell) >= 0 for row in rows for cell in row.values())


def test_every_stage_of_a_life_runs():
    stages, rebuilds = tables_of("life --seconds 0.2")
    assert len(stages) == 7 and all(float(row["Longest turn, ms"]) > 0 for row in stages)
    assert [row["Load"] for row in rebuilds] == ["None", "5%", "30%"]


def test_contenders_take_turns_to_go_first():
    clock = iter(range(1, 7))
    outcomes = interleave({"ours": lambda: next(clock), "theirs": lambda: next(clock)}, rounds=3)
    assert outcomes == {"ours": [1, 4, 5], "theirs": [2, 3, 6]}
    assert spread(ratios(*outcomes.values())) == "0.83 (0.50 to 1.33)"


def test_an_unknown_benchmark_is_refused_before_any_runs():
    done = run_module("benchmarks cost speed")
    assert (done.returncode, done.stdout) == (2, "")
    assert "no benchmark 'speed'" in done.stderr
