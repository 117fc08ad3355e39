"""A few hundred crashes, and proof that the simulator notices when a safeguard is taken away."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.simulator.bench import KIB, small_geometry
from tests.simulator.chaos import Chaos
from tests.simulator.story import Story
from toleraid import compiled

# A crash abandons the engine's coroutines wherever they are, and Python remarks on that as it frees them.
pytestmark = pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning", "ignore:coroutine")


@pytest.mark.parametrize("seed", range(40))
def test_nothing_is_lost(seed):
    story = Story(seed)
    story.play(crashes=20)
    assert story.crashes == 20


@pytest.mark.parametrize("seeds", [range(10), range(10, 20)])
def test_beyond_its_limits_the_array_fails_requests_and_never_lies(seeds):
    models = []
    for seed in seeds:
        (chaos := Chaos(seed)).play(crashes=20)
        models.append(chaos.model)
    assert sum(model.answered for model in models) > sum(model.refused for model in models) > 0


@pytest.mark.parametrize(("data", "parity", "chunk"), [(3, 2, 512 * KIB), (28, 4, 4 * KIB)])
def test_sets_of_sectors_and_members_may_outgrow_a_machine_word(monkeypatch, data, parity, chunk):
    geometry = small_geometry(
        data, parity, chunk, rows=max(3 * chunk, 48 * KIB), unit=chunk, journal=1024 * KIB
    )
    monkeypatch.setattr("tests.simulator.story.small_geometry", lambda *_, **__: geometry)
    for seed in range(3):
        (story := Story(seed)).play(crashes=3)
        assert story.crashes == 3


def test_a_seed_replays_exactly():
    first, second = Story(7), Story(7)
    first.play(5)
    second.play(5)
    assert first.bench.log == second.bench.log
    assert [drive.pages for drive in first.bench.drives] == [drive.pages for drive in second.bench.drives]


def simulate(*words, interpreted):
    environment = os.environ | ({compiled.SWITCH: "0"} if interpreted else {})
    argv = [sys.executable, "-m", "tests.simulator", *words]
    return subprocess.run(
        argv, cwd=Path(__file__).parents[2], env=environment, capture_output=True, text=True
    ).stdout


@pytest.mark.parametrize("mode", [[], ["--chaos"]])
def test_compiled_and_interpreted_engines_write_the_same_bytes(mode):
    words = "--seed", "100", "--crashes", "200", *mode
    pattern = r"over 10 seeds .* (\w+) engine, 0 seeds failed; the drives' digest is (\w+)"
    ours, plain = (re.search(pattern, simulate(*words, interpreted=choice)) for choice in (False, True))
    assert (ours[1], plain[1]) == ("compiled", "interpreted"), "run scripts/test, which compiles the sources"
    assert ours[2] == plain[2]


@pytest.mark.parametrize(
    ("sabotage", "consistency"),
    [
        ("no_flush", "journal"),
        ("no_flush", "bitmap"),
        ("no_locks", "journal"),
        ("no_version_check", "journal"),
        ("no_journal", "journal"),
        ("journal_not_durable", "journal"),
        ("old_records_revive", "journal"),
        ("no_intent_bitmap", "bitmap"),
        ("failures_not_recorded", "journal"),
        ("no_checkpoint_before_promotion", "journal"),
        ("batch_answered_early", "journal"),
    ],
)
def test_the_simulator_bites(sabotage, consistency):
    words = "--sabotage", sabotage, "--consistency", consistency, "--crashes", "4000"
    assert re.search(
        r"Error: .*(sector \d+ holds|mismatches=[1-9]|writes race)", simulate(*words, interpreted=True)
    )
