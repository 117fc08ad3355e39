"""Starting from drives whose start is overwritten, or that were removed."""

from contextlib import suppress
from itertools import count

import pytest

from tests.engine.test_losses import listed, unreadable
from tests.engine.test_recovery import Cut
from tests.simulator.bench import KIB, Bench, filled, small_geometry
from tests.simulator.drive import PAGE
from toleraid.engine import ArrayError, spawn


def overwrite_start(bench, *slots, past_the_fence=0):
    for slot in slots:
        bench.drives[slot].write(0, bytes(bench.geometry.fence_offset + past_the_fence))


def pages(bench):
    return [dict(drive.pages) for drive in bench.drives]


def test_a_clean_array_starts_from_backups_and_gets_its_superblocks_back(bench):
    bench.stop()
    overwrite_start(bench, 0, 2, 4)
    before = pages(bench)
    assert bench.start(read_only=True).read() == bench.data
    bench.stop()
    assert pages(bench) == before
    bench.start().stop()
    for drive in bench.drives:
        drive.write(bench.geometry.member_bytes, bytes(drive.size - bench.geometry.member_bytes))
    bench.start().assert_whole_without(1, 3)


@pytest.mark.parametrize(("ending", "slots"), [("crash", [0, 2, 4]), ("crash", range(6)), ("stop", range(6))])
def test_lost_logs_take_force_and_undo_no_settled_write(bench, ending, slots):
    for _ in range(3):  # So that the journal holds older bytes than the rows.
        bench.rewrite()
        bench.pause(1.5)
    bench.stop() if ending == "stop" else bench.crash()
    for slot in slots:
        bench.drives[slot].write(0, bytes(132 * KIB))
    before = pages(bench)
    with pytest.raises(ArrayError, match="overwritten"):
        bench.start()
    assert pages(bench) == before
    assert bench.start(force=True).read() == bench.data
    bench.assert_whole_without(1, 3)


def test_first_writes_outlast_the_loss_of_every_start(consistency):
    bench = Bench(small_geometry(unit=64 * KIB), consistency, blank=True).start()
    bench.write(0, data := bench.rng.randbytes(bench.geometry.stripe_bytes))
    bench.stop()
    for drive in bench.drives:
        drive.write(0, bytes(128 * KIB))
    assert bench.start(force=True).read(0, len(data)) == data
    bench.data = bench.read()
    bench.assert_whole_without(1, 3)


@pytest.mark.parametrize("past_the_fence", [0, 5 * PAGE])
def test_one_that_is_added_back_is_rebuilt_in_full_only_if_its_fence_is_broken(bench, past_the_fence):
    bench.stop()
    overwrite_start(bench, 0, past_the_fence=past_the_fence)
    bench.start(without=[0]).rewrite()
    given = []
    offset = bench.geometry.data_offset_bytes
    bench.drives[0].extra_seconds = lambda op: given.append(op.length * (op.offset >= offset)) or 0
    bench.do(bench.commands.add(bench.port(bench.drives[0])))
    bench.wait()
    assert (sum(given) >= bench.geometry.data_bytes) == bool(past_the_fence)
    bench.assert_whole_without(1, 3)


def test_a_member_that_is_overwritten_during_an_outage_is_not_believed(bench):
    for drive in bench.drives[:3]:
        drive.dead = True
    assert unreadable(bench)
    overwrite_start(bench, 0, past_the_fence=5 * PAGE)
    for drive in bench.drives[:3]:
        drive.dead = False
    bench.pause(5)
    if bench.commands.status().state != "failed":
        assert bench.read() == bench.data
    assert bench.member(0).state != "active" or bench.scrub().mismatches == 0


def remove(bench, slot):
    bench.pause(12)
    bench.do(bench.commands.fail(uuid := bench.uuid_of(slot)))
    bench.do(bench.commands.remove(uuid))


def test_a_removed_drive_rescues_what_was_not_written_since(bench):
    remove(bench, 0)
    bench.rewrite(0)
    bench.pause(20)  # Long enough for an idle bit to be cleared.
    bench.stop()
    with pytest.raises(ArrayError, match="drive0 is intact since it was removed"):
        bench.start(without=[1, 2], read_only=True)
    before = pages(bench)
    foreseen = listed(bench.start(without=[1, 2], read_only=True, force=True))
    failing = unreadable(bench)
    assert all(foreseen.covers(*blocks) for blocks in failing)
    region = bench.geometry.region_bytes * bench.geometry.data
    assert failing and failing.within(region, len(bench.data)) == []
    bench.stop()
    assert pages(bench) == before


def test_a_removed_drive_is_forgotten_once_its_slot_is_filled(bench):
    remove(bench, 0)
    bench.do(bench.commands.add(bench.port(new := bench.new_drive())))
    bench.wait()
    bench.rewrite(0)
    bench.stop()
    with pytest.raises(ArrayError, match="needs 4 current members"):
        bench.start(without=[1, 2, new], read_only=True, force=True)


def test_two_copies_of_a_failed_member_block_no_start():
    bench = filled()
    bench.do(bench.commands.fail(bench.uuid_of(0)))
    bench.stop()
    bench.new_drive().pages = dict(bench.drives[0].pages)
    assert bench.start().read() == bench.data


@pytest.mark.parametrize("comes", ["by add", "at a start"])
def test_an_old_copy_whose_start_is_overwritten_is_not_believed(bench, comes):
    drive = bench.drives[0]
    clone = dict(drive.pages)
    bench.rewrite(0, len(bench.data))
    bench.pause(20)
    if comes == "by add":
        bench.do(bench.commands.fail(bench.uuid_of(0)))
    bench.stop()
    drive.pages = clone
    overwrite_start(bench, 0)
    if comes == "by add":
        bench.start(without=[0]).do(bench.commands.add(bench.port(drive)))
        assert bench.read() == bench.data
        bench.assert_whole_without(1, 3)
    else:
        with pytest.raises(ArrayError, match="--force"):
            bench.start()


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning", "ignore:coroutine")
def test_a_broken_fence_is_not_forgotten_in_a_power_cut_during_add():
    for completions in range(30):
        bench = filled(consistency="bitmap", seed=completions)
        bench.stop()
        overwrite_start(bench, 0, past_the_fence=PAGE)
        bench.start(without=[0])
        spawn(bench.commands.add(bench.port(bench.drives[0])))
        bench.pause(completions * 0.0007)
        bench.crash()
        bench.start(without=[0]).do(bench.commands.add(bench.port(bench.drives[0])))
        bench.assert_whole_without(1, 3)


def cut_after(bench, completions, work):
    """Returns whether the work was done first."""
    left, is_done = iter(range(completions)), False

    def cut():
        if next(left, None) is None:
            raise Cut

    bench.on_completion = cut
    for port in bench.ports:
        port.on_completion = cut
    with suppress(Cut):
        work()
        is_done = True
    bench.on_completion = None
    bench.crash()
    return is_done


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning", "ignore:coroutine")
@pytest.mark.parametrize("is_behind", [False, True])
def test_a_broken_fence_is_not_forgotten_in_a_power_cut_during_a_start(is_behind):
    for completions in count(30, 2):
        bench = filled(seed=completions)
        bench.stop()
        if is_behind:
            bench.start(without=[0]).rewrite(5 * bench.geometry.stripe_bytes)
            bench.stop()
        bench.drives[0].write(bench.geometry.fence_offset, b"x" * 9 * PAGE)
        bench.drives[0].size += 1024 * KIB  # So that its backup is not found either.
        bench.drives[1].extra_seconds = lambda op: 0.003
        is_done = cut_after(bench, completions, bench.start)
        bench.start().wait()
        assert bench.read() == bench.data
        if is_done:
            break


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning", "ignore:coroutine")
def test_force_finds_the_data_after_a_power_cut_at_any_point_of_a_stop():
    for completions in count():
        bench = filled(seed=completions)
        bench.pause(3)  # Until a checkpoint, the journals that are overwritten here are needed.
        is_done = cut_after(bench, completions, bench.stop)
        overwrite_start(bench, 0, 2, 4)
        assert bench.start(force=True).read() == bench.data
        if is_done:
            break
