"""`toleraid plan`, as it is typed."""

import json
import re
import shlex
from pathlib import Path
from random import Random

import pytest
import typer.main

from toleraid.advisor.plan.choices import Scheme
from toleraid.advisor.plan.layouts import possible_layouts
from toleraid.bench.harness import LocalArray, run_toleraid
from toleraid.cli import build_app, plan_drives
from toleraid.daemon.common.errors import OperatorError

MANUAL = Path(__file__).parents[2] / "docs/using/plan.md"
TWELVE = "--drives 12 --size 8t --afr 2"
GROUPS = [
    {"model": "ST4000DM000", "drives": 900, "failures": 80, "afr_percent": 2.95},
    {"model": "HGST HMS5C4040ALE640", "drives": 900, "failures": 15, "afr_percent": 0.57},
    {"model": "HGST HMS5C4040BLE640", "drives": 90, "failures": 2, "afr_percent": 0.56},
    {"model": "NEW1000", "drives": 9, "failures": 0, "afr_percent": 0.0},
]


@pytest.fixture
def shown(capsys, folder, monkeypatch):
    """Runs in `folder`, which has afr.json and log.csv: 4 shelves of 6 drives, with whole shelves lost."""
    monkeypatch.chdir(folder)
    (folder / "afr.json").write_text(json.dumps({"groups": GROUPS}, indent=2))
    random, lines = Random(1), ["start,end,drive,shelf,system"]
    for day in range(200):
        shelf, start = random.randrange(4), 1_600_000_000 + day * 86400 + random.randrange(3600)
        for slot in [random.randrange(6)] if day % 50 else range(6):
            lines.append(f"{start + slot},{start + 3600},slot{slot},{shelf},$\\nonsense$ [red]")
    (folder / "log.csv").write_text("\n".join(lines))

    def show(line):
        build_app(["plan"])(["plan", *shlex.split(line)], standalone_mode=False)
        return capsys.readouterr().out

    return show


@pytest.fixture
def planned(shown):
    return lambda line: json.loads(shown(f"{line} --json"), parse_constant=pytest.fail)


def merits(layout):
    return layout["capacity_bytes"], layout["mttdl_years"], layout["slow_drives_masked"]


def test_the_table_ends_in_the_best_layout_and_its_command(shown):
    text = shown(TWELVE)
    assert re.search(r"^\* +9\+3 +72 TiB +3 ", text, re.MULTILINE)
    assert "Best: 9+3, the largest that reaches an MTTDL of 10,000 years" in text
    assert re.search(r"toleraid create tank( DRIVE\d+){12} --parity 3\n$", text)


@pytest.mark.parametrize("target", [1, 1e3, 1e6, 1e9, 1e11])
def test_the_best_is_the_largest_that_meets_the_target(planned, target):
    report = planned(f"--drives 40 --size 4t --afr 2 --all --target-years {target}")
    meeting = [layout for layout in report["layouts"] if layout["mttdl_years"] >= target]
    assert merits(report["best"]) == max(map(merits, meeting))
    assert len(report["layouts"]) == report["layouts_considered"]


def test_only_layouts_that_another_beats_on_every_count_are_left_out(planned):
    every = [merits(layout) for layout in planned(f"{TWELVE} --all")["layouts"]]
    beaten = {a for a in every for b in every if a != b and all(x <= y for x, y in zip(a, b, strict=True))}
    assert [merits(layout) for layout in planned(TWELVE)["layouts"]] == [a for a in every if a not in beaten]


def test_a_target_out_of_reach_is_said_to_be(shown, planned):
    assert "No layout reaches" in shown(f"{TWELVE} --target-years 1e30")
    assert planned(f"{TWELVE} --target-years 1e30")["best"]["meets_target"] is False


def test_constraints_narrow_the_choice(planned):
    best = planned("--drives 16 --size 1t --afr 1 --min-masked 3 --max-members 7 --spares 1")["best"]
    assert best["arrays"] == [{"count": 2, "data": 4, "parity": 3, "spares": 1}]


def test_two_arrays_lose_data_twice_as_often_as_one(planned):
    one, two = (planned(f"--drives {n} --size 8t --afr 2 --max-members 8")["best"] for n in (8, 16))
    assert (one["name"], two["name"]) == ("6+2", "2 x (6+2)")
    assert one["mttdl_years"] == pytest.approx(2 * two["mttdl_years"])


@pytest.mark.parametrize("drives", [3, 4, 32, 33, 100])
def test_every_layout_uses_every_drive_within_the_limits_of_an_array(drives):
    layouts = list(possible_layouts(drives, plan_drives.product().schemes))
    assert len(set(layouts)) == len(layouts) > 0
    for layout in layouts:
        assert sum((scheme.width + layout.spares) * count for scheme, count in layout.arrays) == drives
        assert all(3 <= s.width <= 32 and 1 <= s.parity <= 4 and s.data for s, _ in layout.arrays)
    assert any(layout.arrays == ((Scheme(28, 4), 1),) for layout in layouts) == (drives in (32, 33))


def test_the_printed_commands_make_the_planned_arrays(shown, planned, folder):
    for number in range(9):
        with open(f"-it's $a disk;{number}", "wb") as disk:
            disk.truncate(16 << 20)
    line = "--device '*disk*' --size 16m --afr 2 --max-members 4 --spares 1 --name 'my pool.toml'"
    commands = [shlex.split(text) for text in shown(line).splitlines() if text.startswith("  toleraid ")]
    best = planned(line)["best"]
    assert commands == list(map(shlex.split, best["create_commands"] + best["spare_commands"]))
    for command in commands[:2]:
        run_toleraid(*command[1:], cwd=folder)
    arrays = [LocalArray(folder, name=f"my pool{number}") for number in (1, 2)]
    with arrays[0].serving():
        run_toleraid(*commands[2][1:], cwd=folder)
        assert planned("'my pool1.toml' --afr 2")["current"]["name"] == "3+1, 1 spare"
    stopped = [planned(f"'{array.config}' --afr 2")["current"] for array in arrays]
    assert [layout["name"] for layout in stopped] == ["3+1, 1 spare", "2+1"]
    assert sum(layout["capacity_bytes"] for layout in stopped) == best["capacity_bytes"]


def test_an_arrays_models_are_looked_up_and_the_worst_counts(shown, planned, array, monkeypatch):
    models = dict(
        zip(map(str, array.members), ["HGST_HMS5C4040ALE640", "ST4000DM000-1F2168"] * 3, strict=True)
    )
    monkeypatch.setattr(plan_drives, "describe", lambda path: {"model": models[path]})
    drives = planned("array.toml --afr-json afr.json")["drives"]
    assert (drives["count"], drives["model"], drives["afr_percent"]) == (6, "ST4000DM000", 2.95)
    text = shown("array.toml --afr-json afr.json")
    assert "4+2 (now)" in text and "toleraid create new-array DRIVE1" in text


@pytest.mark.parametrize(
    "flags, percent, warning",
    [
        ("--afr 2", 2, ""),
        ("--afr 2%", 2, ""),
        ("--afr '1,5 %'", 1.5, ""),
        ("--afr 0.02%", 0.02, ""),
        ("--afr 0.02", 0.02, "give --afr 2%"),
        ("--afr-json afr.json --model st4000dm000", 2.95, ""),
        ("--afr-json afr.json --model 'HGST HMS5C4040BL'", 0.56, "few failures (2)"),
    ],
)
def test_the_afr_is_always_in_percent(planned, flags, percent, warning):
    report = planned(f"--drives 6 --size 1t {flags}")
    assert report["drives"]["afr_percent"] == percent
    assert [warning in text for text in report["warnings"]] == [True] * bool(warning)


def test_one_stripe_and_its_copies(planned):
    alone = planned("--scheme 1+2 --afr 4.01")["stripes"]["schemes"][0]
    assert alone["mttf_years"] == {
        "independent": pytest.approx(3.17e12, rel=0.002),
        "random": None,
        "spread": None,
    }
    assert alone["recovery_bytes_per_pib_day"] == pytest.approx(2**50 * 3 * 0.0401 / 365)
    endless = planned("--scheme 1+31 --afr 0.001% --recovery 1s --cells 8")["stripes"]["schemes"][0]
    assert endless["mttf_years"]["independent"] == 1e300


def test_a_second_cell_allows_less_parity_at_a_cost_in_bandwidth(planned, shown):
    best = planned(f"{TWELVE} --cells 2")["best"]
    in_one = next(layout for layout in planned(TWELVE)["layouts"] if layout["name"] == "11+1")
    assert best["name"] == "11+1"
    copied = best["capacity_bytes"] / in_one["mttdl_years"] / 365
    assert best["cross_cell_bytes_per_day"] == pytest.approx(copied)
    assert "GiB/day" in shown(f"{TWELVE} --cells 2")


def test_a_log_of_lost_shelves_shows_what_spreading_gains(planned, shown):
    report = planned("--failures log.csv --scheme 2+2")
    log, (scheme,) = report["log"], report["stripes"]["schemes"]
    assert (log["units"], log["domains"], log["failures"]) == (24, 4, 220)
    assert [(burst["units"], burst["domains"], burst["rack_score"]) for burst in log["bursts"]] == [
        (6, 1, 15)
    ] * 4
    assert log["mean_affinity"] == pytest.approx(1 - 2 / 134596)
    assert scheme["mttf_years"]["spread"] == pytest.approx(scheme["mttf_years"]["independent"])
    assert scheme["mttf_years"]["random"] < scheme["mttf_years"]["independent"] / 100
    assert scheme["unavailability"]["spread"] == 0 < scheme["unavailability"]["random"]
    assert "Spread over the domains, it lasts" in shown("--failures log.csv --scheme 2+2").splitlines()[-1]
    assert planned("--failures log.csv --window 0")["log"]["bursts"] == []


def test_bursts_change_the_best_layout(planned, shown):
    line = "--drives 8 --size 1t --afr 2 --failures log.csv"
    at_random, spread = planned(line), planned(f"{line} --placement spread")
    names = at_random["best_if_independent"]["name"], spread["best"]["name"], at_random["best"]["name"]
    assert names == ("6+2", "5+3", "4+4")
    assert "Were failures independent, 6+2 would do." in shown(line)


def test_the_plot_has_every_panel_and_keeps_names_as_text(shown):
    shown(f"{TWELVE} --failures log.csv --plot plan.svg")
    picture = Path("plan.svg").read_text()
    assert all(title in picture for title in ("Layouts", "nonsense$ [red]", "Markov", "replayed"))
    assert "mathdefault" not in picture


@pytest.mark.parametrize(
    "line, code, message",
    [
        ("", 2, "Give --drives"),
        ("--drives 12 --afr 2", 2, "--size 8t"),
        ("--drives 12 --size 8t", 2, "--afr 1.5%"),
        ("--drives 2 --size 8t --afr 2", 2, "3 to 2048 drives"),
        ("--drives 99999999999 --size 8t --afr 2", 2, "3 to 2048 drives"),
        ("--drives 12 --size 8 --afr 2", 2, "16 MiB or more"),
        ("--drives 12 --size 8t --afr nan", 2, "not a percentage"),
        ("--drives 12 --size 8t --afr 0", 2, "not a percentage"),
        (f"{TWELVE} --target-years nan", 2, "--target-years must be"),
        (f"{TWELVE} --unreadable-per-bit 1e15", 2, "--unreadable-per-bit must be"),
        (f"{TWELVE} --rebuild-speed 100", 2, "give 100m"),
        (f"{TWELVE} --min-masked 5", 2, "No layout"),
        (f"{TWELVE} --window 5m", 2, "--window has no effect without --failures"),
        (f"{TWELVE} --afr-json afr.json", 2, "not both"),
        (f"{TWELVE} --device log.csv", 2, "--device names 1"),
        (f"{TWELVE} --device log.csv --device ./log.csv", 2, "the same drive"),
        (f"{TWELVE} --name a/b", 2, "ARRAY is a name"),
        ("--scheme 6 --afr 2", 2, "such as 6+2"),
        ("--failures log.csv --afr 2", 2, "no effect"),
        ("--failures log.csv --domain-pattern '('", 2, "not a regular expression"),
        ("--failures log.csv --scheme 28+4", 1, "needs 32 units"),
        ("--failures log.csv --min-outage 1d", 1, "no outage as long"),
        ("--failures nothing.csv", 1, "Cannot read nothing.csv"),
        ("--drives 6 --size 1t --afr-json afr.json", 2, "Choose one with --model"),
        ("--drives 6 --size 1t --afr-json afr.json --model HMS5C4040", 1, "several models like"),
        ("--drives 6 --size 1t --afr-json afr.json --model other", 1, "no model 'other'"),
        ("--drives 6 --size 1t --afr-json afr.json --model NEW1000", 1, "too few of them failed"),
        ("--drives 6 --size 1t --afr-json log.csv", 1, "is not JSON"),
    ],
)
def test_bad_input_gets_a_sentence(shown, line, code, message):
    with pytest.raises(OperatorError, match=re.escape(message)) as raised:
        shown(line)
    assert raised.value.exit_code == code


def test_the_manual_names_every_json_key_and_only_real_options(planned):
    def keys(value):
        if isinstance(value, dict):
            yield from value
            value = list(value.values())
        for part in value if isinstance(value, list) else []:
            yield from keys(part)

    command = typer.main.get_command(build_app(["plan"])).commands["plan"]
    options = {flag for option in command.params for flag in option.opts if flag.startswith("--")}
    named = set(re.findall(r"`([-\w]+)", MANUAL.read_text()))
    assert set(keys(planned(f"{TWELVE} --failures log.csv"))) - named == set()
    assert {name for name in named if name.startswith("--")} - options == set()
