"""Blocks that are lost: each costs only itself, and is known for as long as it is lost."""

import pytest

from tests.simulator.bench import KIB, filled
from tests.simulator.drive import PAGE
from toleraid.engine.basics.ranges import RangeSet


def listed(bench, kind="lost"):
    return RangeSet((d.offset, d.offset + d.length) for d in bench.commands.damage() if d.kind == kind)


def unreadable(bench, pages=None):
    """Every other block must be right."""
    failing = RangeSet()
    for at in pages or range(0, len(bench.data), PAGE):
        try:
            assert bench.read(at, PAGE) == bench.data[at : at + PAGE]
        except OSError:
            failing.add(at, at + PAGE)
    return failing


def spoil(bench, row, *slots):
    for slot in slots:
        bench.drives[slot].bad.add(bench.geometry.data_offset_bytes + row)


def replace_two(bench):
    for slot in 0, 1:
        bench.do(bench.commands.fail(bench.uuid_of(slot)))
    for slot in 0, 1:
        bench.do(bench.commands.replace(bench.uuid_of(slot), bench.port(bench.new_drive(used=False))))
    return bench.wait()


@pytest.mark.parametrize("found_by", ["read", "scrub", "rebuild"])
@pytest.mark.parametrize("expansion", [1, 2])
def test_lost_blocks_are_listed_exactly_and_across_a_restart(consistency, found_by, expansion):
    bench = filled(consistency=consistency, expansion=expansion)
    for row in range(40 * KIB, 40 * KIB + expansion * PAGE, PAGE):
        spoil(bench, row, *([2] if found_by == "rebuild" else [0, 1, 2]))
    {"read": unreadable, "scrub": type(bench).scrub, "rebuild": replace_two}[found_by](bench)
    lost = listed(bench)
    assert lost and list(lost) == list(unreadable(bench)) and bench.wait().lost_bytes == lost.total
    bench.stop()
    assert bench.start().commands.status().lost_bytes == lost.total and list(listed(bench)) == list(lost)


@pytest.mark.parametrize("how", ["write", "zero", "trim"])
def test_blocks_that_are_written_again_are_lost_no_more(bench, how):
    spoil(bench, 0, 1, 2, 3)
    assert bench.scrub().unreadable == 1 and listed(bench).total == 3 * PAGE
    size = bench.geometry.zone_bytes * bench.geometry.data
    if how == "write":
        for start, end in list(listed(bench)):
            bench.rewrite(start, end - start)
    else:
        bench.data[:size] = bytes(size)
        bench.call(getattr(bench.volume, how), 0, size, *[False] * (1 + (how == "zero")))
    bench.drain()
    assert not listed(bench) and not unreadable(bench)
    bench.stop()
    assert bench.start().commands.status().lost_bytes == 0


def test_a_member_that_returns_brings_lost_blocks_back(bench):
    bench.pause(12)  # Until the bitmap no longer counts the row as recently written.
    for slot in 1, 2:
        bench.do(bench.commands.fail(bench.uuid_of(slot)))
    spoil(bench, 0, 3)
    assert unreadable(bench).total == listed(bench).total == 3 * PAGE
    bench.pause(15)
    bench.do(bench.commands.readd(bench.uuid_of(1)))
    bench.pause(5)
    assert not listed(bench) and not unreadable(bench)


def test_an_outage_loses_nothing(bench):
    for drive in bench.drives[:3]:
        drive.dead = True
    assert unreadable(bench)
    for drive in bench.drives[:3]:
        drive.dead = False
    bench.pause(5)
    assert not listed(bench) and bench.read() == bench.data


@pytest.mark.parametrize(("rows", "count", "room"), [(16384 * KIB, 2000, None), (1024 * KIB, 100, 150)])
def test_scattered_bad_sectors_cost_only_their_own_rows(rows, count, room):
    """With little `room` in the superblock, ranges have to be joined."""
    bench = filled(consistency="bitmap", rows=rows, unit=256 * KIB)
    geometry, stale = bench.geometry, bench.array.run.records.stale
    stale.most_bytes = room or stale.most_bytes
    bad_rows = bench.rng.sample(range(0, rows, 2 * PAGE), count)
    expected = RangeSet()
    for row in bad_rows:
        spoil(bench, row, 2)
        for shard, slot in enumerate(geometry.slots_at(row)[:4]):
            if slot <= 2:
                expected.add(at := geometry.array_offset(shard, row), at + PAGE)
    status = replace_two(bench)
    assert [member.state for member in status.members] == ["active"] * 6
    assert list(listed(bench)) == list(expected)
    assert (sum(member.stale_bytes for member in status.members) == 2 * count * PAGE) == (room is None)
    sample = sorted(bench.rng.sample(range(0, len(bench.data), PAGE), 500))
    assert list(unreadable(bench, sample)) == list(
        RangeSet((a, a + PAGE) for a in sample if expected.covers(a, a + 1))
    )

    for start, end in list(expected)[:60]:
        bench.rewrite(start, end - start)
        assert bench.read(start, end - start) == bench.data[start:end]
        expected.discard(start, end)
    bench.stop()
    recorded = listed(bench.start())
    assert all(recorded.covers(*blocks) for blocks in expected)
    bench.wait()
    assert list(listed(bench)) == list(expected)


def test_a_dispute_names_every_block_of_its_row():
    bench = filled(parity=1)
    bench.drives[0].write(bench.geometry.data_offset_bytes + 20 * KIB, b"x" * PAGE)
    assert bench.scrub().unattributed == 1
    assert list(listed(bench, "disputed")) == [(at, at + PAGE) for at in range(68 * KIB, 128 * KIB, 16 * KIB)]


def test_ranges_are_not_joined_on_the_strength_of_a_member_that_is_being_rebuilt():
    bench = filled(parity=1, rows=1024 * KIB, unit=64 * KIB)
    bench.do(bench.commands.fail(bench.uuid_of(0)))
    bench.do(bench.commands.add(bench.port(bench.new_drive())))
    run = bench.array.run
    new, old = run.roster.writers[0][0], run.roster.writers[1][0]
    bench.loop.run_until(lambda: new.has_caught_up(0, 512 * KIB))
    run.records.stale.most_bytes = 80
    marked = [run.records.stale.mark([old], row, row + PAGE) for row in range(0, 512 * KIB, 2 * PAGE)]
    assert False in marked and old.stale.total == sum(marked) * PAGE
