"""An array that a release wrote opens whole, and that release leaves a newer one alone."""

import os

import pytest

from tests.system.md_members import read_as_md
from tests.system.tools import MIB, absent, assert_holds, assert_holds_without, assert_refused, digests, fill
from toleraid.daemon.storage.offline import examine


def versions(array):
    return {examine(str(member)).version for member in array.members}


@pytest.mark.parametrize(
    ("consistency", "ending"),
    [("journal", "stop"), ("journal", "crash"), ("journal", "degraded crash"), ("bitmap", "crash")],
)
def test_its_arrays_are_upgraded_and_then_refused_by_it(
    release, released_format, make_array, consistency, ending
):
    with release():
        array = make_array("--consistency", consistency)
        with absent(*array.members[:1] * ("degraded" in ending)), array.serving():
            data = fill(array)
            if "crash" in ending:
                array.kill()
    before = digests(*array.members)
    with array.serving("--read-only"):
        assert_holds(array, data)
    assert versions(array) == {released_format} and digests(*array.members) == before

    with array.serving():
        assert versions(array) == {3}
        assert_holds(array, data)
        data = fill(array, MIB, seed=1) + data[MIB:]
        data = fill(array, 4096, seed=2) + data[4096:]
        status = array.json("wait")
        assert f"upgraded from format {released_format} to 3" in array.log
        assert consistency == "bitmap" or status["stage"]["capacity_bytes"]
    assert versions(array) == {3}
    assert_holds_without(array, data, *array.members[1:3])

    before = digests(*array.members)
    with release():
        assert_refused(array.run("serve", "--force", check=False), "format 3", "Upgrade")
    assert digests(*array.members) == before


@pytest.mark.parametrize("grows", [False, True])
def test_its_arrays_can_grow_and_go_to_md(release, make_array, grows):
    with release():
        array = make_array("--parity", 1, members=3)
        with array.serving():
            data = fill(array)
    if grows:
        with array.serving():
            for member in array.members:
                os.truncate(member, 32 * MIB)
            assert array.json("grow")["size_bytes"] > 60 * MIB
        assert_holds_without(array, data, array.members[0])
    array.run("release")
    assert read_as_md(array.members, 2 * len(data)) == data + bytes(len(data))
