"""The papers' experiments, shortened."""

import json
import sys
from random import Random

import pytest

from toleraid.bench.experiments import EXPERIMENTS
from toleraid.bench.experiments.plot import draw_plot
from toleraid.bench.experiments.results import Panel
from toleraid.bench.experiments.virtual import VirtualArray, WrongData
from toleraid.bench.harness import run_toleraid
from toleraid.cli.experiment import experiment
from toleraid.daemon.common.errors import UsageError
from toleraid.drives import Behaviour


def rows_of(name, scale, table=0):
    return EXPERIMENTS[name].run(1, scale).tables[table].rows


def pick(rows, *values):
    """The row that begins with these cells."""
    (row,) = [row for row in rows if tuple(row.values())[: len(values)] == values]
    return row


def test_figure_12():
    rare, periodic = (table.rows for table in EXPERIMENTS["tail-12"].run(1, 0.1).tables)
    assert pick(rare, "proactive 1")["Extra bytes %"] == pytest.approx(100 / 6)
    assert pick(rare, "proactive 2")["Extra bytes %"] == pytest.approx(100 / 3)
    assert 0 < pick(rare, "reactive")["Extra bytes %"] < 0.5
    assert pick(rare, "reactive")["Worst"] < 4 < pick(rare, "none")["Worst"]
    p99 = [pick(periodic, policy)["p99"] for policy in ("none", "reactive", "adaptive")]
    assert p99 == pytest.approx([5, 3, 1], rel=0.01)


def test_figure_3():
    by_decoder, by_engine = (table.rows for table in EXPERIMENTS["hdd-3"].run(1, 0.15).tables)
    assert [row["Decoder"] for row in by_decoder[:3]] == pytest.approx([1.46e-3, 2.06e-4, 2.74e-5], rel=0.003)
    assert [row["Paper's formula"] for row in by_decoder[3:]] == pytest.approx([7.5e-4, 9.8e-5], rel=0.005)
    assert all(row["Decoder"] <= row["Paper's formula"] * (1 + 1e-6) for row in by_decoder)
    for row in by_engine:
        assert abs(row["Repeated"] - row["Expected"]) <= 1 + 4 * row["Expected"] ** 0.5


def test_retries_cost_wide_reads_most():
    rows = rows_of("hdd-tables", 0.08)
    narrow, wide = (pick(rows, 5, 2, kib)["mean ms"] / pick(rows, 3, 0, kib)["mean ms"] for kib in (8, 40))
    assert 1 < narrow < wide


@pytest.mark.parametrize("name", ["hdd-5", "hdd-6"])
def test_narrow_reads_are_better_normal_and_wide_ones_assisted(name):
    rows = rows_of(name, 0.1)
    assert pick(rows, 24, 32, 1)["normal"] < pick(rows, 24, 32, 1)["and remove"]
    assert pick(rows, 80, 32, 2)["normal"] > pick(rows, 80, 32, 2)["and remove"]


def test_expansion_saves_reading_again():
    rows = rows_of("hdd-7", 0.1)
    plain, expanded = (pick(rows, f"{code}, 5 rotations", 2)["Read again %"] for code in ("RAID-5", "eRAID"))
    assert expanded < plain


@pytest.mark.parametrize("name", ["hdd-8", "hdd-9"])
def test_choosing_beats_either_mode_alone(name):
    rows = rows_of(name, 0.07)
    mean = {policy: pick(rows, 5, 2, policy)["mean ms"] for policy in ("none", "assisted", "cost")}
    assert mean["cost"] < min(mean["none"], mean["assisted"])


def test_the_load_sweep_knows_the_best_rates():
    small, _, sustained = (table.rows for table in EXPERIMENTS["load"].run(1, 0.03).tables)
    best = [pick(sustained, "4 KiB", slowdown)["Best a second"] for slowdown in (1, 2, 4, 20)]
    assert best == pytest.approx([1000, 769, 654, 561], abs=1)
    assert pick(small, 30, 20)["adaptive / none"] < 0.8


def test_the_journal_costs_seeks_and_depth_wins_some_back():
    light, sustained = (table.rows for table in EXPERIMENTS["writes"].run(1, 0.03).tables)
    assert pick(light, "Plain, median")["Bitmap"] < pick(light, "Plain, median")["Stage off"]
    assert pick(light, "Plain, median")["Bitmap"] < pick(light, "FUA, median")["Bitmap"]
    assert len(sustained) == 6 and all(row["Stage off"] < row["Bitmap"] for row in sustained)
    assert all(row["On / off"] == row["Stage on"] / row["Stage off"] for row in sustained)
    assert pick(sustained, "4 KiB random", 32)["Bitmap"] > 3 * pick(sustained, "4 KiB random", 1)["Bitmap"]


@pytest.mark.parametrize(("depth", "seconds"), [(1, 0.24), (4, 0.06)])
def test_a_closed_loop_keeps_its_depth(depth, seconds):
    array = VirtualArray(2, 1, 4096, seed=0)
    stripes = [(0.0, number * 8192, 8192) for number in range(0, 48, 2)]
    array.keep_writing(iter(stripes), 1, 1)  # Sets the intent bit.
    array.behave(Behaviour(stall_chance=1, stall_seconds=0.01))
    began, before = array.loop.now, array.commands.status().counters.writes
    array.keep_writing(iter(stripes * 2), 24, depth)
    assert array.loop.now - began == pytest.approx(seconds)
    assert array.commands.status().counters.writes - before == 24


def test_a_seed_decides_everything():
    first, again, other = (EXPERIMENTS["hdd-7"].run(seed, 0.004) for seed in (1, 1, 2))
    assert first == again != other


def test_wrong_data_is_noticed():
    array = VirtualArray(2, 1, 4096, seed=0)
    array.drives[0]._inner.store(array.geometry.data_offset_bytes, bytes(64 << 10))
    with pytest.raises(WrongData):
        array.measure(array.stripes(0.001, Random(0)), 100)


def test_the_command_lists_them():
    assert [row["name"] for row in json.loads(run_toleraid("experiment", "--json").stdout)] == [*EXPERIMENTS]


def test_the_command_draws_a_plot_and_prints_json(tmp_path, capsys):
    pytest.importorskip("matplotlib")
    experiment("HDD-3", tmp_path / "plot.png", scale=0.001, as_json=True)
    shown = json.loads(capsys.readouterr().out)
    assert shown["plot"] == str(tmp_path / "plot.png") and shown["claims"][0]["here"] == "1.46e-03"
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")


def test_without_matplotlib_the_table_still_prints(tmp_path, capsys, monkeypatch):
    monkeypatch.delitem(sys.modules, "toleraid.bench.experiments.plot", raising=False)
    monkeypatch.setitem(sys.modules, "matplotlib.axes", None)
    experiment("tail-12", tmp_path / "plot.png", scale=0.001)
    shown = capsys.readouterr()
    assert "proactive 2" in shown.out and ".[analysis]" in shown.err
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "keys", [{"name": "hdd-4"}, {"scale": 0}, {"scale": float("nan")}, {"plot": "no/x.png"}]
)
def test_bad_arguments_are_refused_before_the_run(tmp_path, keys):
    arguments = {"name": "hdd-3", "plot": "x.png"} | keys
    with pytest.raises(UsageError):
        experiment(**arguments | {"plot": tmp_path / arguments["plot"]})


def test_long_labels_stay_inside_the_plot_and_off_its_lines():
    long = "a label that goes on and on " * 3
    figure = draw_plot(2 * long, 2 * [Panel(long, long, long, {long: [(1, 1), (2, 5)]})])
    figure.draw_without_rendering()
    boxes = [figure.texts[0].get_window_extent()]
    for axes in figure.axes:
        parts = axes, axes.title, axes.xaxis.label, axes.yaxis.label, axes.get_legend()
        boxes += [part.get_window_extent() for part in parts]
    for index, box in enumerate(boxes):
        assert figure.bbox.contains(*box.min) and figure.bbox.contains(*box.max)
        assert not box.count_overlaps(boxes[:index])
