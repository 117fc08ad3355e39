"""A few hundred crashes, and proof that the simulator notices when a safeguard is taken away."""

import pytest

from tests.simulator.chaos import Chaos
from tests.simulator.story import Story
from toleraid.drives import Kind
from toleraid.engine import ArrayError, bitmaps, checkpoints, journal, locks, recovery, superblocks, transfers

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


def test_a_seed_replays_exactly():
    first, second = Story(7), Story(7)
    first.play(5)
    second.play(5)
    assert first.bench.log == second.bench.log
    assert [drive.pages for drive in first.bench.drives] == [drive.pages for drive in second.bench.drives]


async def nothing(*_):
    pass


def no_flush(patch):
    patch.setattr(transfers.Transfers, "_flush", nothing)


def no_locks(patch):
    patch.setattr(locks.RangeLocks, "acquire", lambda *_, **__: locks.Hold(0, 0, False))
    patch.setattr(locks.RangeLocks, "release", lambda *_: None)


def no_version_check(patch):
    patch.setattr(locks.RangeLocks, "unchanged_since", lambda *_: True)


def no_journal(patch):
    patch.setattr(recovery, "_apply", nothing)


def journal_not_durable(patch):
    class Volatile(journal.SubRequest):
        def __init__(self, _, *rest):
            super().__init__(Kind.WRITE, *rest)

    patch.setattr(journal, "SubRequest", Volatile)


def old_records_revive(patch):
    patch.setattr(journal.Journal, "restart", lambda self: self._found_tails.clear())


def no_intent_bitmap(patch):
    patch.setattr(bitmaps.StoredBitmap, "_write_changed", nothing)


def failures_not_recorded(patch):
    patch.setattr(superblocks.Superblocks, "demand", lambda self: self.activated or self._rounds.request())


def no_checkpoint_before_promotion(patch):
    patch.setattr(checkpoints.Checkpoints, "cover_everything", nothing)


@pytest.mark.parametrize(
    ("sabotage", "consistency"),
    [
        (no_flush, "journal"),
        (no_flush, "bitmap"),
        (no_locks, "journal"),
        (no_version_check, "journal"),
        (no_journal, "journal"),
        (journal_not_durable, "journal"),
        (old_records_revive, "journal"),
        (no_intent_bitmap, "bitmap"),
        (failures_not_recorded, "journal"),
        (no_checkpoint_before_promotion, "journal"),
    ],
)
def test_the_simulator_bites(monkeypatch, sabotage, consistency):
    sabotage(monkeypatch)
    with pytest.raises((AssertionError, ArrayError), match=r"sector \d+ holds|mismatches=[1-9]|writes race"):
        for seed in range(100):
            Story(seed, consistency).play(crashes=20)
