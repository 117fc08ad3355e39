"""The statistics of `bench` beside known values, and what it concludes from runs that are made up."""

import itertools
import math
import re
from collections import Counter
from dataclasses import replace
from random import Random

import pytest

from toleraid.bench.fio import Result, Totals
from toleraid.bench.histogram import Histogram
from toleraid.bench.stalls import Row, Tail
from toleraid.bench.variation import statistics
from toleraid.bench.variation.cautions import cautions
from toleraid.bench.variation.charts import Axis, Chart
from toleraid.bench.variation.hypercube import latin_hypercube
from toleraid.bench.variation.measuring import Run
from toleraid.bench.variation.opening import Stalls
from toleraid.bench.variation.page import render_page
from toleraid.bench.variation.plan import Pattern, Plan
from toleraid.bench.variation.report import analyse
from toleraid.bench.variation.tables import Table
from toleraid.bench.variation.verdict import verdict
from toleraid.policy import Policy

PLAN = Plan(
    chunks_bytes=[65536],
    parities=[2],
    policies=[Policy.NONE, Policy.ADAPTIVE],
    depths=[8],
    sweep=None,
    slowdown=1,
    pattern=Pattern.RANDOM_READ,
    block_bytes=4096,
    span_bytes=1 << 20,
    runs=4,
    run_seconds=2,
    window_seconds=1,
    max_relative_range=0.1,
    seed=1,
)


def histogram(samples):
    return Histogram(Counter(samples))


def run(*windows, seconds=0.002, state="clean"):
    requests = sum(windows)
    iops = requests / len(windows)
    reads = Totals(iops, 4096 * requests, 4096 * iops, seconds, Histogram({seconds: requests}), windows)
    writes = Totals(0, 0, 0, 0, Histogram({}), [0] * len(windows))
    return Run(Result(reads, writes), state, 4096 * requests, 0)


def judged(none, adaptive, **changes):
    plan = replace(PLAN, runs=len(none), **changes)
    measured = dict(zip(plan.cases(), (none, adaptive), strict=True))
    report = analyse(plan, measured)
    return report, list(cautions(plan, measured, report))


def test_spread_uses_the_sample_deviation():
    spread = statistics.Spread.of([2, 4, 4, 4, 5, 5, 7, 9])
    assert (spread.mean, spread.median, spread.relative_range) == (5, 4.5, 7 / 5)
    assert spread.rsd == pytest.approx(math.sqrt(32 / 7) / 5)


def test_percentiles_are_by_nearest_rank_and_need_ten_samples_beyond():
    thousand = histogram(range(1, 1001))
    assert [thousand.percentile(percent) for percent in (0, 50, 99, 99.9, 100)] == [1, 500, 990, 999, 1000]
    assert statistics.supported_percentile(thousand, 99) == 990
    assert statistics.supported_percentile(histogram(range(999)), 99) is None
    assert statistics.supported_percentile(thousand, 99.9) is None


def test_ks_of_shifted_uniform_distributions_is_the_widest_shift():
    assert statistics.ks_range([histogram(range(at, at + 100)) for at in (10, 0, 30)]) == pytest.approx(0.3)
    assert statistics.ks_range([histogram([1, 2]), histogram([1, 1, 2, 2])]) == 0


def test_pearson_of_anscombes_first_set():
    xs = [10, 8, 13, 9, 11, 14, 6, 4, 12, 7, 5]
    ys = [8.04, 6.95, 7.58, 8.81, 8.33, 9.96, 7.24, 4.26, 10.84, 4.82, 5.68]
    assert statistics.pearson(xs, ys) == pytest.approx(0.81642, abs=1e-5)
    assert statistics.pearson_interval(0.81642, 11) == pytest.approx((0.4244, 0.9507), abs=1e-4)
    assert statistics.pearson(xs[:2], ys[:2]) is None
    assert statistics.pearson(xs, [1] * 11) is None


@pytest.mark.parametrize("seed", range(3))
def test_statistics_agree_with_scipy(seed):
    stats = pytest.importorskip("scipy.stats")
    rng = Random(seed)
    runs = [[round(rng.lognormvariate(0.1 * n, 1), 1) for _ in range(300 + 50 * n)] for n in range(4)]
    distances = [stats.ks_2samp(*pair, method="asymp").statistic for pair in itertools.combinations(runs, 2)]
    assert statistics.ks_range(list(map(histogram, runs))) == pytest.approx(max(distances))
    assert statistics.Spread.of(runs[0]).rsd == pytest.approx(stats.variation(runs[0], ddof=1))
    xs, ys = runs[0][:9], runs[1][:9]
    theirs, ours = stats.pearsonr(xs, ys), statistics.pearson(xs, ys)
    assert ours == pytest.approx(theirs.statistic)
    assert statistics.pearson_interval(ours, 9) == pytest.approx(tuple(theirs.confidence_interval()))


def test_the_fewest_runs_are_apart_by_chance_less_than_one_time_in_twenty():
    def chance(runs):
        ranks = set(range(2 * runs))
        splits = [(first, ranks - set(first)) for first in itertools.combinations(ranks, runs)]
        return sum(statistics.apart(*split) for split in splits) / len(splits)

    assert chance(statistics.FEWEST_RUNS) < 0.05 < chance(statistics.FEWEST_RUNS - 1)


@pytest.mark.parametrize(
    "levels", [(4, 4, 4, 4), (1, 1, 4, 4), (2, 3, 6, 1), (2, 2, 2, 2), (5, 1, 1, 1)], ids=str
)
def test_a_hypercube_has_distinct_points_and_even_levels(levels):
    total = math.prod(levels)
    for samples in {*range(1, 18), min(total // 2, 40), total + 5}:
        points = latin_hypercube(levels, samples, Random(samples))
        assert len(set(points)) == len(points) == min(samples, total)
        for axis, count in enumerate(levels):
            uses = [sum(point[axis] == level for point in points) for level in range(count)]
            assert sum(uses) == len(points) and max(uses) - min(uses) <= 1, f"samples={samples}"


def test_the_seed_decides_the_sample_and_the_order_of_each_round():
    plan = replace(PLAN, chunks_bytes=[4096, 8192], parities=[1, 2], depths=[1, 4, 16], sweep=6, slowdown=20)
    turns = list(plan.schedule())
    assert turns == list(replace(plan).schedule())
    assert plan.cases() != replace(plan, seed=2).cases()
    rounds = [tuple(case for _, case in turns[at : at + 12]) for at in range(0, len(turns), 12)]
    assert len(set(rounds)) == plan.runs
    assert all(set(each) == set(plan.cases()) for each in rounds)


def test_throughput_n_shows_what_the_whole_run_hides():
    report, warnings = judged([run(500, 1500), run(1500, 500)] * 2, [run(1000, 1000)] * 4)
    assert [(each.seconds, each.max_relative_range) for each in report.rows[0].windows] == [(1, 1), (2, 0)]
    assert warnings == []


def test_a_clear_difference_is_conclusive():
    report, warnings = judged(
        [run(1000 + n, 1000, seconds=0.04) for n in range(4)], [run(3000 + 3 * n, 3000) for n in range(4)]
    )
    (comparison,) = report.comparisons
    assert (comparison.case.policy, comparison.baseline.policy) == ("adaptive", "none")
    assert (comparison.iops_ratio.median, comparison.p99_ratio["read"].median) == pytest.approx((3, 0.05))
    assert comparison.iops_ratio.conclusive and comparison.p99_ratio["read"].conclusive
    assert warnings == []


def test_runs_that_overlap_conclude_nothing_and_are_warned_of():
    noisy = [run(iops, iops, seconds=2 / iops) for iops in (800, 1000, 2000, 1000)]
    report, warnings = judged([run(950, 950)] * 4, noisy)
    assert not report.comparisons[0].iops_ratio.conclusive
    assert (
        "throughput ranges over more than 10% in 1 of 2 cases, and up to 100% (adaptive, healthy)"
        in warnings[0]
    )
    assert "the read p99 ranges" in warnings[1]
    assert judged([run(950, 950)] * 4, noisy, max_relative_range=1.1)[1] == []


def test_few_runs_few_requests_and_a_change_of_state_are_warned_of():
    report, warnings = judged([run(300, 300)] * 2, [run(900, 900), run(900, 900, state="degraded")])
    latency = report.rows[0].latency["read"]
    assert (latency.p99_seconds, latency.p999_seconds, latency.run_p99_seconds) == (0.002, None, None)
    assert report.comparisons[0].p99_ratio == {} and not report.comparisons[0].iops_ratio.conclusive
    for phrase, warning in zip(
        ("under 1000 reads", "3 clean, 1 degraded", "--runs 4"), warnings, strict=True
    ):
        assert phrase in warning


@pytest.mark.parametrize("lowest, highest", [(1, 1), (0.03, 0.031), (2, 50), (0.011, 9000), (1000, 1000)])
def test_an_axis_covers_its_values(lowest, highest):
    for axis in Axis.log("", lowest, highest), Axis.linear("", highest):
        assert 2 <= len(axis.ticks) <= 9
        assert axis.ticks[0][0] <= lowest and highest <= axis.ticks[-1][0]
        assert 0 <= axis.share(lowest) <= axis.share(highest) <= 1


def test_a_table_too_wide_for_the_terminal_is_cut_between_columns():
    table = Table("", ["Case", "a", "b", "c"], 1, [["first", "111", "222", "333"]], [])
    assert list(table.fitted(20)) == [table]
    assert [piece.rows for piece in table.fitted(19)] == [[["first", "111", "222"]], [["first", "333"]]]
    assert len(list(table.fitted(1))) == 3


def test_a_page_can_be_drawn_from_almost_nothing():
    plan = replace(PLAN, policies=[Policy.NONE], runs=2, window_seconds=2)
    measured = {plan.cases()[0]: [run(1), run(1)]}
    page = render_page(plan, measured, analyse(plan, measured), ["<b>"], ["a & b"], "\x1b")
    assert "&lt;b&gt;" in page and "a &amp; b" in page and "\x1b" not in page
    assert page.count("<figure>") == 4 and "nan" not in page
    assert f'</h1>\n<p class="verdict">{verdict(analyse(plan, measured))}</p>' in page


def test_the_verdict_claims_only_what_the_runs_bear_out():
    slow, fast = [run(900, 900, seconds=0.04)] * 4, [run(900, 900, seconds=0.004)] * 4
    report = judged(slow, fast)[0]
    assert (
        verdict(report) == "On healthy drives, read p99 under adaptive was 0.10 times that with policy none."
    )
    assert "cannot tell read p99" in verdict(judged(slow, [*fast[:3], slow[0]])[0])
    assert "cannot tell read p99" in verdict(judged(slow[:3], fast[:3])[0])
    assert "throughput under adaptive was 2.00 times" in verdict(
        judged([run(9, 9)] * 4, [run(18, 18)] * 4)[0]
    )

    def stalled(requests):
        tails = [Tail(requests, 0.001, p99, 1) for p99 in (0.005, 0.09, 0.006)]
        return Stalls(300, 0.05, 0.08, [Row("", "", tail, tail) for tail in tails])

    assert "was 6.00 ms, against 90.0 ms when waiting for it and 5.00 ms" in verdict(report, stalled(1000))
    assert verdict(report, stalled(999)) == verdict(report)


def test_long_tick_labels_neither_clip_nor_overlap():
    svg = Chart(Axis.log("x", 10_000, 4_000_000), Axis.linear("y", 30_000_000)).svg("")
    across = re.findall(r'<text x="([\d.]+)" y="\d+" text-anchor="middle">([^<]+)', svg)
    edges = [float(x) + side * 3.8 * len(label) for x, label in across for side in (-1, 1)]
    assert len(across) > 3 and edges == sorted(edges) and edges[0] > 0 and edges[-1] < 520
    down = re.findall(r'<text x="([\d.]+)"[^>]*"end">([^<]+)', svg)
    assert down[-1][1] == "30,000,000" and all(float(x) - 7.6 * len(label) > 18 for x, label in down)
