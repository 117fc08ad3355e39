"""The benchmarks still run. Their figures depend on the machine, so only the tables' shapes are checked."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from benchmarks import growth, memory, throughput
from benchmarks.report import spread
from benchmarks.rounds import interleave, ratios

TINY = "--mib 32 --rounds 1 --seconds 0.05"

needs_peers = pytest.mark.skipif(
    not (shutil.which("fio") and shutil.which("qemu-nbd")), reason="needs fio and qemu-utils"
)


@pytest.fixture
def tables_of(capsys):
    """Runs a benchmark, and returns each table as rows of {head: cell}."""

    def run(benchmark, words):
        benchmark.main(words.split())
        machine, *paragraphs = capsys.readouterr().out.split("\n\n")
        assert "parity kernel" in machine
        tables = []
        for heads, _, *rows in (map(cells, text.splitlines()) for text in paragraphs if text.startswith("|")):
            tables.append([dict(zip(heads, row, strict=True)) for row in rows])
        return tables

    return run


def cells(line):
    return [cell.strip() for cell in line.split("|")[1:-1]]


@needs_peers
def test_throughput_fills_every_column(tables_of):
    (read, write), (_, cpu) = tables_of(throughput, f"{TINY} --jobs read randwrite")
    assert len(write) == 7 and all(write.values()) and all(cpu.values())
    assert [head for head, cell in read.items() if not cell] == ["Journal over bitmap"]


@needs_peers
def test_growth_reaches_the_most_members_and_connections(tables_of):
    members, connections = tables_of(growth, f"{TINY} --jobs randread --members 32 4 --connections 16")
    assert [row["Members"] for row in members] == ["4", "32"]
    assert [row["Connections"] for row in connections] == ["16"]


@needs_peers
def test_memory_samples_every_server(tables_of):
    (rows,) = tables_of(memory, "--mib 32 --seconds 1")
    assert len(rows) == 4 and all(float(row["Peak"]) > 0 for row in rows)


def test_contenders_take_turns_to_go_first():
    clock = iter(range(1, 7))
    outcomes = interleave({"ours": lambda: next(clock), "theirs": lambda: next(clock)}, rounds=3)
    assert outcomes == {"ours": [1, 4, 5], "theirs": [2, 3, 6]}
    assert spread(ratios(*outcomes.values())) == "0.83 (0.50 to 1.33)"


def test_an_unknown_benchmark_is_refused_before_any_runs():
    argv = [sys.executable, "-m", "benchmarks", "cost", "speed"]
    done = subprocess.run(argv, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (2, "")
    assert "no benchmark 'speed'" in done.stderr
