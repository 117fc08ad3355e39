"""kill -9 spares the drives' caches, so this is about restarting. The simulator cuts the power."""

import threading
from contextlib import suppress
from random import Random

import pytest

from tests.system.tools import KIB, absent, assert_holds, assert_refused, eventually, fill

BLOCK, BLOCKS, WRITERS = 4 * KIB, 512, 4


def content(block, version):
    return (block.to_bytes(4) + version.to_bytes(4)) * (BLOCK // 8) if version else bytes(BLOCK)


def kill_under_writes(array, acknowledged, rng):
    """Writers share stripes but not blocks. `acknowledged` holds each block's version."""
    goal = sum(acknowledged) + 200

    def write(blocks, rng):
        with suppress(OSError), array.client() as client:
            for block in rng.choices(blocks, k=100_000):
                client.write(block * BLOCK, content(block, acknowledged[block] + 1))
                acknowledged[block] += 1

    jobs = [(range(writer, BLOCKS, WRITERS), Random(rng.random())) for writer in range(WRITERS)]
    writers = [threading.Thread(target=write, args=job) for job in jobs]
    for writer in writers:
        writer.start()
    try:
        eventually(lambda: sum(acknowledged) > goal)
    finally:
        array.kill()
        for writer in writers:
            writer.join()


def assert_nothing_lost(array, acknowledged):
    with array.client() as client:
        data = client.read(0, BLOCKS * BLOCK)
    for block, version in enumerate(acknowledged):
        got = data[block * BLOCK : (block + 1) * BLOCK]
        assert got in (content(block, version), content(block, version + 1)), f"block {block}"
        acknowledged[block] = int.from_bytes(got[4:8])


@pytest.mark.parametrize(("consistency", "most_lost"), [("journal", 2), ("bitmap", 0)])
def test_acknowledged_writes_outlive_kill_9(make_array, consistency, most_lost):
    array, rng, acknowledged = make_array("--consistency", consistency), Random(1), [0] * BLOCKS
    for cycle in range(3):
        array.start()
        assert array.request("wait")["state"] == "clean"
        kill_under_writes(array, acknowledged, rng)
        with absent(*rng.sample(array.members, min(cycle, most_lost))), array.serving():
            assert_nothing_lost(array, acknowledged)
    with array.serving():
        assert array.request("wait")["state"] == "clean"
        assert array.json("scrub", "--wait")["mismatches"] == 0
        assert_nothing_lost(array, acknowledged)


def test_a_bitmap_array_that_is_dirty_and_degraded_needs_force(make_array):
    array = make_array("--consistency", "bitmap")
    array.start()
    data = fill(array)
    array.kill()
    with absent(array.members[0]):
        assert_refused(array.run("serve", check=False), "--force")
        with array.serving("--force"):
            assert_holds(array, data)


def test_loop_devices_are_taken_again_at_once_after_kill_9(make_file, attach_loop, make_array):
    array = make_array("--assume-clean", members=[attach_loop(make_file()) for _ in range(4)])
    array.start()
    data = fill(array)
    array.kill()
    with array.serving():
        assert_holds(array, data)
