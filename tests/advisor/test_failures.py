"""Bursts, rack affinity, placement and replay, mostly against counting every case."""

import math
import re
from collections import Counter
from itertools import combinations
from random import Random
from statistics import fmean

import pytest

from toleraid.advisor.errors import AdvisorError
from toleraid.advisor.markov import stripe_mttf
from toleraid.advisor.plan import log as log_module
from toleraid.advisor.plan import replay as replay_module
from toleraid.advisor.plan.affinity import Affinities, rack_score
from toleraid.advisor.plan.bursts import Burst, find_bursts, share_by_chance
from toleraid.advisor.plan.choices import Placement, Scheme
from toleraid.advisor.plan.correlation import Correlation
from toleraid.advisor.plan.events import Failure, Unit
from toleraid.advisor.plan.fleet import Fleet, FleetOptions, find_fleet
from toleraid.advisor.plan.history import History
from toleraid.advisor.plan.layouts import independent
from toleraid.advisor.plan.log import LogOptions, read_log
from toleraid.advisor.plan.placement import Exposure, damage_of
from toleraid.advisor.plan.replay import Replay
from toleraid.advisor.spellings import DateOrder

SIZES = [1, 3, 3, 4]
RACK_OF = [rack for rack, size in enumerate(SIZES) for _ in range(size)]
UNITS = [Unit(str(number)) for number in range(len(RACK_OF))]
FLEET = Fleet(SIZES, dict(zip(UNITS, RACK_OF, strict=True)), None, [])
NOON = 1_700_049_600


def by_rack(units):
    return Counter(RACK_OF[unit] for unit in units)


def placements(width, placement):
    """Spread means that no chunk could move to a rack with room and two chunks fewer."""
    for units in combinations(range(len(UNITS)), width):
        held = by_rack(units)
        emptiest = min((held[rack] for rack, size in enumerate(SIZES) if held[rack] < size), default=width)
        if placement is Placement.RANDOM or max(held.values()) <= emptiest + 1:
            yield set(units)


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (path := tmp_path / "log.csv").write_text(text)
        return read_log(str(path), LogOptions(**options))

    return read


@pytest.fixture
def fleet_of(read):
    def fleet_of(names, **options):
        log = read("time,disk\n" + "".join(f"{NOON},{name}\n" for name in names.split()))
        return find_fleet(log, FleetOptions(**options))

    return fleet_of


def test_the_papers_rack_scores():
    assert (rack_score((1, 4)), rack_score((1, 1, 1, 2))) == (6, 1)


@pytest.mark.parametrize("size", range(1, len(UNITS) + 1))
def test_affinity_equals_a_count_of_every_burst_and_averages_a_half(size):
    bursts = Counter(tuple(by_rack(units).values()) for units in combinations(range(len(UNITS)), size))
    scores = [rack_score(burst) for burst in bursts.elements()]
    affinities = Affinities(SIZES)
    for burst in bursts:
        counted = fmean((other < rack_score(burst)) + (other == rack_score(burst)) / 2 for other in scores)
        assert affinities.of(burst) == (pytest.approx(counted, abs=1e-12), True)
    assert fmean(affinities.of(burst).value for burst in bursts.elements()) == pytest.approx(0.5, abs=1e-12)


def test_affinity_in_a_larger_fleet_equals_whole_number_arithmetic():
    sizes, burst = [8] * 12 + [5] * 4, [7, 6, 5, 4, 4, 3, 3, 2, 2, 1, 1, 1, 1]
    ways = Counter({(0, 0): 1})
    for size in sizes:
        ways, before = Counter(), ways
        for (failed, score), count in before.items():
            for more in range(min(size, sum(burst) - failed) + 1):
                ways[failed + more, score + math.comb(more, 2)] += count * math.comb(size, more)
    scores = {score: count for (failed, score), count in ways.items() if failed == sum(burst)}
    lower = sum(count for score, count in scores.items() if score < rack_score(burst))
    exact = (lower + scores[rack_score(burst)] / 2) / math.comb(sum(sizes), sum(burst))
    assert 0.999 < exact < 1
    assert Affinities(sizes).of(burst).value == pytest.approx(exact, abs=1e-11)


def test_random_bursts_of_a_thousand_in_ten_thousand_average_a_half():
    random, affinities = Random(1), Affinities([40] * 250)
    bursts = [Counter(unit // 40 for unit in random.sample(range(10_000), 1000)) for _ in range(300)]
    found = [affinities.of(list(burst.values())) for burst in bursts]
    assert all(affinity.exact for affinity in found)
    assert fmean(affinity.value for affinity in found) == pytest.approx(0.5, abs=0.05)
    assert (affinities.of([40] * 25).value, affinities.of([4] * 250).value) == (1, 0)


def test_beyond_its_allowance_affinity_is_sampled_and_says_so():
    exact = Affinities([8] * 10).of([3, 2, 2, 1, 1, 1]).value
    assert Affinities([8] * 10, allowance=0).of([3, 2, 2, 1, 1, 1]) == (pytest.approx(exact, abs=0.05), False)


def test_a_burst_chains_failures_within_the_window_and_counts_a_unit_once():
    starts = [(0, 0), (120, 1), (240, 2), (300, 1), (421, 3), (1000, 4), (1000, 8)]
    bursts = find_bursts([Failure(start, None, UNITS[unit]) for start, unit in starts], FLEET, 120)
    assert bursts == [(0, {0: 1, 1: 2}), (421, {1: 1}), (1000, {2: 1, 3: 1})]


@pytest.mark.parametrize("resolution", [1, 60])
def test_the_share_in_bursts_that_chance_gives(resolution):
    random = Random(resolution)
    starts = sorted(random.randrange(20_000_000) // resolution * resolution for _ in range(20_000))
    failures = [Failure(start, None, Unit(str(number))) for number, start in enumerate(starts)]
    bursts = find_bursts(failures, Fleet([20_000], {f.unit: 0 for f in failures}, None, []), 120)
    share = sum(burst.size for burst in bursts if burst.size > 1) / 20_000
    assert share_by_chance(0.001, 120, resolution) == pytest.approx(share, abs=0.012)


@pytest.mark.parametrize("placement", Placement)
@pytest.mark.parametrize("width", range(1, len(UNITS) + 1))
def test_chunks_hit_equal_a_count_of_every_placement(width, placement):
    random, stripes = Random(width), list(placements(width, placement))
    weights, counted = Counter(), [0.0] * (width + 1)
    for size in range(1, len(UNITS) + 1):
        failed, weight = set(random.sample(range(len(UNITS)), size)), random.random()
        weights[damage_of(by_rack(failed), SIZES)] += weight
        for stripe in stripes:
            counted[len(stripe & failed)] += weight / len(stripes)
    assert Exposure(SIZES, weights, placement).hits(width) == pytest.approx(counted, rel=1e-11, abs=0)


def test_a_tiny_chance_of_being_hit_keeps_its_digits():
    sizes = [1000] * 1000
    exposure = Exposure(sizes, {damage_of(dict.fromkeys(range(8), 1), sizes): 1}, Placement.SPREAD)
    assert exposure.hits(8)[8] == pytest.approx(1 / math.comb(1000, 8) / 1000**8, rel=1e-11, abs=0)


def test_single_failures_are_the_independent_model():
    correlation = Correlation([Burst(0, by_rack([unit])) for unit in range(11)], FLEET, Placement.SPREAD)
    assert stripe_mttf(correlation.losses(Scheme(2, 4), 0.01), 35040) == pytest.approx(
        stripe_mttf(independent(Scheme(2, 4), 0.01), 35040), rel=1e-11
    )


@pytest.mark.parametrize("placement", Placement)
def test_the_correlated_model_matches_a_simulation_of_bursts_on_real_placements(placement):
    random, stripes = Random(2), list(placements(4, placement))
    events = [{unit} for unit in range(11)] + [{1, 2, 3}, {7, 8, 9, 10}, {0, 5}, {2, 4, 9}]
    per_year = len(events) * 11 / sum(map(len, events))  # So that each unit fails once a year.

    def lifetime():
        time, missing = 0, 0
        while missing <= 2:
            recovery = 10 * bool(missing)
            time += random.expovariate(per_year + recovery)
            if random.random() < recovery / (per_year + recovery):
                missing -= 1
            else:
                left = random.sample(sorted(random.choice(stripes)), 4 - missing)
                missing += len(random.choice(events).intersection(left))
        return time

    correlation = Correlation([Burst(0, by_rack(event)) for event in events], FLEET, placement)
    predicted = stripe_mttf(correlation.losses(Scheme(2, 2), 1), 10)
    assert predicted == pytest.approx(fmean(lifetime() for _ in range(3000)), rel=0.06)
    assert predicted < 0.8 * stripe_mttf(independent(Scheme(2, 2), 1), 10)


@pytest.mark.parametrize("placement", Placement)
def test_a_replay_equals_looking_at_every_stripe_in_every_second(placement):
    random, stripes = Random(3), list(placements(5, placement))
    outages = [
        (start := random.randrange(80), start + random.randrange(20), random.randrange(11)) for _ in range(40)
    ]
    down = [{unit for start, end, unit in outages if start <= second < end} for second in range(100)]
    replay = Replay([(start, end, UNITS[unit]) for start, end, unit in outages], FLEET, 100)
    counted = fmean(len(stripe & units) > 2 for units in down for stripe in stripes)
    assert replay.unavailability(Scheme(3, 2), placement) == pytest.approx(counted, rel=1e-11)
    share = fmean(map(len, down)) / 11
    assert replay.independent_unavailability(Scheme(1, 2)) == pytest.approx(share**3)


def test_a_replay_with_too_many_states_keeps_random_placement(monkeypatch):
    monkeypatch.setattr(replay_module, "_MOST_DAMAGED_DOMAINS", 3)
    replay = Replay([(number, 20, unit) for number, unit in enumerate(UNITS)], FLEET, 20)
    assert replay.unavailability(Scheme(1, 1), Placement.SPREAD) is None
    assert replay.unavailability(Scheme(1, 1), Placement.RANDOM) > 0.5


def test_recovery_cuts_outages_short_and_brief_ones_can_be_ignored(read):
    rows = [(0, 1000, "a"), (0, 1000, "b"), (500, 510, "c")]
    log = read("start,end,node\n" + "".join(f"{NOON + a},{NOON + b},{unit}\n" for a, b, unit in rows))
    history = History(log, find_fleet(log, FleetOptions()), 120, shortest_seconds=60)
    assert (history.unit_failures, history.mean_outage_seconds) == (2, 1000)
    assert history.replay(1, 300).unavailability(Scheme(1, 1), Placement.RANDOM) == pytest.approx(0.3 / 3)


def test_a_log_of_several_systems_gives_the_busiest_or_the_chosen(read):
    text = (
        "System,nodes,nodenum,Prob Started,Prob Fixed\n"
        "3,128,0,1/2/2005 9:00,1/2/2005 9:30\n"
        "2,49,0,6/21/2005 10:54,6/21/2005 11:00\n"
        "2,49,7,3/4/2005 9:13,\n"
        "2,49,,3/5/2005 9:13,3/5/2005 9:14\n"
        "2,49,7,3/6/2005 9:13,3/5/2005 9:14\n"
    )
    log = read(text)
    assert (log.system, log.systems, log.stated_units, log.skipped_rows) == ("2", {"2": 2, "3": 1}, 49, 2)
    assert [(f.unit.name, f.end and f.end - f.start) for f in log.failures] == [("7", None), ("0", 360)]
    assert "2 rows were skipped; line 5 has no 'nodenum'" in log.warnings[0]
    assert read(text, system="3").stated_units == 128
    with pytest.raises(AdvisorError, match="It has '2', '3'"):
        read(text, system="9")


def test_an_ambiguous_date_order_is_asked_for(read):
    with pytest.raises(AdvisorError, match=r"line 2.*--date-order"):
        read("time;disk\n01/02/2024;a\n")
    assert read("time;disk\n01/02/1971;a\n", date_order=DateOrder.DMY).failures[0].start == (365 + 31) * 86400


def test_names_typed_by_hand_are_one_and_an_unused_column_is_ignored(read):
    cells = "7,Süd", "7.0,SU\u0308D.", "\uff17,süd", "#REF!,Süd"
    log = read("time,slot,shelf,system\n" + "".join(f"{NOON},{c},\n" for c in cells), unit_column="slot")
    assert [failure.unit for failure in log.failures] == [Unit("7", "", "Süd")] * 3
    assert (log.skipped_rows, log.system) == (1, None)


def test_the_day_and_the_time_may_be_apart(read):
    assert read("Date,Time,Disk\n2023-11-15,12:01,a\n").failures[0].start == NOON + 60


def test_placeholder_dates_do_not_stretch_the_log(read):
    log = read(f"start,end,disk\n{NOON},9999-12-31,a\n1970-01-01,{NOON},b\n")
    assert (log.failures, log.skipped_rows) == ([(NOON, None, Unit("a"))], 1)


def test_times_rounded_to_the_day_are_warned_of(read):
    log = read("date,disk\n2024-01-01,a\n2024-01-01,b\n2024-03-01,c\n")
    warnings = History(log, find_fleet(log, FleetOptions()), 120, 0).warnings()
    assert any("same day count as a burst" in warning for warning in warnings)


@pytest.mark.parametrize(
    "text, message",
    [
        ("time,disk\n", "lists no failures"),
        ("when,disk\n1,a\n", "--start-column"),
        ("2024-01-01,a\n2024-01-02,b\n", "That is no header. Add a first line that names the columns.$"),
        ("Some notes on what failed\n", "That is no table"),
        ("disk,rack\na,1\n", "no start time column.* Add one"),
        (f"time,disk,rack\n{NOON},a,1\n{NOON},b,\n{NOON},c,\n", "it. Name another with --domain-column"),
        ('[\n {"time": 1, "disk": "a"}\n]\n', "is JSON"),
        (f"time,disk\n5,a\n9,b\n{NOON},c\n", "That is most of it"),
        ("time,disk\n" + f"{NOON},a\n" * 6, "over 5 rows.* shorter period"),
    ],
)
def test_an_unusable_log_is_refused(read, monkeypatch, text, message):
    monkeypatch.setattr(log_module, "MOST_ROWS", 5)
    with pytest.raises(AdvisorError, match=message):
        read(text)


def test_one_name_on_two_hosts_is_two_units_and_unseen_units_even_out_the_domains(read):
    log = read(f"time,shelf,host,disk\n{NOON},A,h1,sda\n{NOON},A,h2,sda\n{NOON},B,h3,sda\n")
    assert find_fleet(log, FleetOptions()).sizes == [2, 1]
    assert find_fleet(log, FleetOptions(units=8)).sizes == [4, 4]


@pytest.mark.parametrize(
    "names, options, sizes, domains",
    [
        ("n0 n3 n4 n9", {"domain_size": 4}, [4, 4, 2], [0, 0, 1, 2]),
        ("n1 n4 n5", {"domain_size": 4, "units": 14}, [4, 4, 4, 2], [0, 0, 1]),
        ("n1 n4 n5", {"domain_size": 4, "first_number": 0}, [4, 2], [0, 1, 1]),
        ("c0d1 c0d2 c1d1", {"domain_pattern": re.compile(r"c(\d+)")}, [2, 1], [0, 0, 1]),
    ],
)
def test_domains_from_the_units_names(fleet_of, names, options, sizes, domains):
    fleet = fleet_of(names, **options)
    assert (fleet.sizes, list(fleet.domain_of.values())) == (sizes, domains)


@pytest.mark.parametrize(
    "names, options, message",
    [
        ("sda sdb", {"domain_size": 4}, "one is called 'sda'"),
        ("a1 b1", {"domain_size": 4}, "several units have the number 1"),
        ("a1 b1", {"domain_pattern": re.compile("a")}, "does not match the unit 'b1'"),
        ("a b c", {"units": 2}, "names 3"),
        ("a b c", {"units": 10**12}, "at most"),
        ("n0 n1", {"units": 10**5, "domain_size": 2}, "50,000 domains.* --domain-size 25 or more"),
    ],
)
def test_a_fleet_that_makes_no_sense_is_refused(fleet_of, names, options, message):
    with pytest.raises(AdvisorError, match=message):
        fleet_of(names, **options)


@pytest.mark.parametrize(
    "text",
    [
        "start_date,end_date,disk\n2023-11-15 12:00,2023-11-16 01:00,a\n",
        "Start Date,Start Time,End Date,End Time,Disk\n15/11/2023,12:00,16/11/2023,1:00 AM,a\n",
        "date,start,end,disk\n2023-11-15,12:00,01:00,a\n",
        "date,time,until,disk\n2023-11-15,12:00,01:00,a\n",
    ],
)
def test_dates_may_have_columns_of_their_own(read, text):
    assert read(text).failures == [Failure(NOON, NOON + 13 * 3600, Unit("a"))]
