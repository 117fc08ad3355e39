"""A few hundred crashes, and proof that the simulator notices when a safeguard is taken away."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.simulator.bench import KIB, small_geometry
from tests.simulator.changes import Adopted, Growing, GrowingInChaos
from tests.simulator.chaos import Chaos
from tests.simulator.disasters import Disasters
from tests.simulator.story import Story
from toleraid import compiled

# A crash abandons the engine's coroutines wherever they are, and Python remarks on that as it frees them.
pytestmark = pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning", "ignore:coroutine")


@pytest.mark.parametrize("seed", range(40))
def test_nothing_is_lost(seed):
    story = Disasters(seed)
    story.play(crashes=20)
    assert story.crashes == 20


@pytest.mark.parametrize("seeds", [range(10), range(10, 20)])
def test_beyond_its_limits_the_array_fails_requests_and_never_lies(seeds):
    models = []
    for seed in seeds:
        (chaos := Chaos(seed)).play(crashes=20)
        models.append(chaos.model)
    assert sum(model.answered for model in models) > sum(model.refused for model in models) > 0


@pytest.mark.parametrize("kind", [Growing, GrowingInChaos])
def test_nothing_is_lost_in_a_growth(kind):
    for story in (stories := list(map(kind, range(10)))):
        story.play(crashes=20)
    assert any(story.geometry.bitmaps_last for story in stories)


@pytest.mark.parametrize("seed", range(10))
def test_wrong_parity_from_md_is_never_believed(seed):
    (story := Adopted(seed)).play(crashes=20)
    assert not story.has_wrong_parity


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
    first, second = Disasters(7), Disasters(7)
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


@pytest.mark.thorough
@pytest.mark.parametrize("mode", [[], ["--chaos"]])
def test_compiled_and_interpreted_engines_write_the_same_bytes(mode):
    words = "--seed", "100", "--crashes", "200", *mode
    pattern = r"over 10 seeds .* (\w+) engine, 0 seeds failed; the drives' digest is (\w+)"
    ours, plain = (re.search(pattern, simulate(*words, interpreted=choice)) for choice in (False, True))
    assert (ours[1], plain[1]) == ("compiled", "interpreted"), "run scripts/test, which compiles the sources"
    assert ours[2] == plain[2]


LIES = r"sector \d+ holds|mismatches=[1-9]|writes race"
LOSES = f"{LIES}|Errno 5"
"""Where a crosscheck may notice first, and fail the read."""
FIRST_SEEDS = {
    "rings_overwritten_early": 77,
    "one_generation_allowed": 16,
    "one_commit_a_checkpoint": 11,
    "writes_leave_pieces_trimmed": 33,
    "uneven_zones_joined": 28,
    "forgetful_members_trusted": 20,
}
"""Where the search begins for those that few seeds catch. A change of the engine only makes it longer."""


def assert_bites(sabotage, symptom, *words):
    search = "--seed", str(FIRST_SEEDS.get(sabotage, 0)), "--crashes", "4000", "--until", symptom
    output = simulate("--sabotage", sabotage, *search, *words, interpreted=True)
    assert re.search(f"Error: .*({symptom})", output)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("sabotage", "consistency", "focus", "symptom"),
    [
        ("no_flush", "journal", "", LIES),
        ("no_flush", "bitmap", "", LIES),
        ("no_locks", "journal", "", LOSES),
        ("writes_not_shown", "journal", "", LIES),
        ("one_copy_too_few", "journal", "lose_the_holders", LIES),
        ("copies_in_the_wrong_order", "journal", "", LIES),
        ("older_copies_unguarded", "journal", "", LIES),
        ("copies_not_durable", "journal", "", LIES),
        ("rings_overwritten_early", "journal", "fill_the_stage", LIES),
        ("short_copies_left_short", "journal", "cut_a_copy_short", LIES),
        ("sequence_numbers_reused", "journal", "", LIES),
        ("reads_skip_the_stage", "journal", "", LIES),
        ("refused_writes_dropped", "journal", "fill_up", LIES),
        ("first_writes_not_flushed", "journal", "trim_and_refill", LIES),
        ("first_writes_not_recorded", "bitmap", "trim_and_refill", LIES),
        ("zone_bits_not_written", "journal", "trim_and_refill", LIES),
        ("discards_not_checked", "journal", "trim_and_refill", LIES),
        ("writes_pass_a_discard", "journal", "trim_and_refill", LIES),
        ("forgotten_first_writes_trusted", "journal", "forget_a_first_write", LIES),
        ("no_checkpoint_after_a_trim", "journal", "trim_and_refill", LIES),
        ("writes_leave_pieces_trimmed", "journal", "", LIES),
        ("no_version_check", "journal", "", LIES),
        ("no_journal", "journal", "", LIES),
        ("journal_not_durable", "journal", "", f"{LIES}|lacked writes"),
        ("old_records_revive", "journal", "", f"{LIES}|lacked writes"),
        ("no_intent_bitmap", "bitmap", "", LIES),
        ("failures_not_recorded", "journal", "", LIES),
        ("no_checkpoint_before_promotion", "journal", "", LIES),
        ("batch_answered_early", "journal", "", LIES),
        ("enospc_means_full", "journal", "shrink", "request failed"),
        ("full_member_stays", "journal", "fill_up", "failed with errno 28|Errno 28"),
        ("sizes_unchecked", "journal", "shrink", LIES),
        ("lost_caches_trusted", "journal", "blink", LIES),
        ("lost_caches_trusted", "bitmap", "blink", LIES),
        ("halted_array_reads", "journal", "enclosure_loses_power", LIES),
        ("no_restart_state", "journal", "halves_take_turns", f"{LIES}|back in time"),
        ("splits_only_between_runs", "journal", "split", "back in time"),
        ("one_generation_allowed", "journal", "lose_the_last_write", LIES),
        ("one_commit_a_checkpoint", "journal", "lose_the_last_write", LIES),
        ("forgetful_members_trusted", "journal", "take_a_copy", LOSES),
        ("writes_ignore_disputes", "journal", "scrub_finds_damage", LIES),
        ("disputes_forgotten_at_a_start", "journal", "scrub_finds_damage", LIES),
        ("rebuild_unchecked", "journal", "rebuild_meets_damage", LIES),
        ("resync_needs_all_data", "bitmap", "bad_sector_in_a_resync", "Errno 5"),
        ("repair_is_no_update", "journal", "repair_misses_a_replacement", LIES),
    ],
)
def test_the_simulator_bites(sabotage, consistency, focus, symptom):
    assert_bites(sabotage, symptom, "--consistency", consistency, "--focus", focus)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("sabotage", "story"),
    [
        ("unchecked_parity_trusted", "adopted"),
        ("uneven_zones_joined", "growing"),
        ("clients_not_held_back", "growing"),
    ],
)
def test_the_simulator_bites_in_adoption_and_growth(sabotage, story):
    assert_bites(sabotage, f"{LOSES}|errno 5", "--story", story)
