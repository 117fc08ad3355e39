"""The power fails at each write of `adopt` and `release`, which lands in any part."""

import os
from contextlib import contextmanager, suppress
from itertools import count
from random import Random

import pytest

from tests.system.md_members import describe, make_members, md_member, read_as_md, write_superblock
from tests.system.tools import KIB, MIB, absent, assert_holds_without, fill, overwrite
from toleraid.bench.harness import LocalArray
from toleraid.daemon.common.errors import OperatorError
from toleraid.daemon.common.location import locate
from toleraid.daemon.handover import adoption, holdings, release
from toleraid.daemon.storage import metadata
from toleraid.daemon.storage.discovery import scan
from toleraid.daemon.storage.offline import status_from_members
from toleraid.ondisk import Consistency, md

DATA = Random(0).randbytes(768 * KIB)
SMALL = {"data_offset_bytes": MIB, "data_bytes": 256 * KIB}


class Cut(BaseException):
    pass


@contextmanager
def power_for(writes):
    """Every write of theirs is durable by itself. Gives a list that holds something if the power lasted."""
    left, real, lasted = count(writes, -1), metadata.write_durably, []

    def write_durably(handle, wanted):
        for offset, content in wanted:
            if next(left):
                real(handle, [(offset, content)])
                continue
            rng, share = Random(writes), Random(writes).choice([0, 0.5, 0.5, 1])
            with open(handle.path, "r+b") as file:
                for at in range(0, len(content), 512):
                    if rng.random() < share:
                        os.pwrite(file.fileno(), content[at : at + 512], offset + at)
            raise Cut

    with pytest.MonkeyPatch.context() as patch, suppress(Cut):
        for module in metadata, holdings, adoption, release:
            patch.setattr(module, "write_durably", write_durably)
        yield lasted
        lasted.append(True)


def adopt(array, without=()):
    paths = [str(path) for path in array.members if path not in without]
    return adoption.adopt_array(locate(str(array.config)), paths, Consistency.JOURNAL)


def hand_back(array):
    return release.release_array(locate(str(array.config)), lambda _: True)


def with_md(array):
    return [path for path in array.members[:4] if md_member(path)]


def with_us(array):
    """Even if only the copy at the far end is left."""
    return [seen.path for seen in scan(list(map(str, array.members[:4]))).sightings]


def from_md(folder, cleanup, spares=0, **changes):
    folder.mkdir(exist_ok=True)
    array = LocalArray(folder, make_members(folder, describe(**SMALL, **changes), spares, DATA))
    cleanup.callback(array.kill)
    for path in array.members:
        os.truncate(path, 2 * MIB)  # Room for a superblock at the far end.
    return array


@pytest.mark.parametrize("minor", [1, 2])
def test_adopt_finishes_and_never_leaves_the_array_to_both(folder, cleanup, minor):
    for writes in count():
        array = from_md(folder / str(writes), cleanup, spares=1, minor=minor)
        with power_for(writes) as lasted:
            adopt(array)
        assert not (with_md(array) and with_us(array))
        adopt(array)
        status = status_from_members(locate(str(array.config)))
        assert status.can_start and [member.state for member in status.members] == ["active"] * 4 + ["spare"]
        hand_back(array)
        assert read_as_md(array.members, len(DATA)) == DATA
        if lasted:
            break
    assert writes > 30


@pytest.mark.parametrize("minor", [1, 2])
def test_release_finishes_and_never_leaves_the_array_to_both(folder, cleanup, minor):
    for writes in count():
        array = from_md(folder / str(writes), cleanup, spares=1, minor=minor)
        adopt(array)
        with power_for(writes) as lasted:
            hand_back(array)
        assert not (with_md(array) and with_us(array))
        if lasted:  # The last moment for a cut.
            array.config.with_suffix(".toml.released").rename(array.config)
        hand_back(array)
        members = list(map(md_member, array.members))
        assert len({member.array for member in members}) == 1 and not with_us(array)
        assert [member.number for member in members] == [0, 1, 2, 3, 4]
        assert read_as_md(array.members, len(DATA)) == DATA
        if lasted:
            break
    assert writes > 20


def cut_when(command, array, holds, first=0):
    """At the first write after which that is so."""
    saved = {path: path.read_bytes() for path in array.members}
    for writes in count(first):
        with power_for(writes):
            command(array)
        if holds():
            return
        for path, content in saved.items():
            path.write_bytes(content)


def test_adopt_does_not_finish_if_md_has_gone_on_without_a_member(folder, cleanup):
    array = from_md(folder, cleanup)
    cut_when(adopt, array, lambda: len(with_md(array)) == 3)
    with pytest.raises(OperatorError, match="no drive was named for slot 2, 3"):
        adopt(array, without=array.members[2:])
    for number in 1, 2, 3:
        write_superblock(array.members[number], describe(**SMALL, events=42), number, roles={0: 0xFFFE})
    with pytest.raises(OperatorError, match="degraded"):
        adopt(array)


def test_adopt_finishes_without_a_drive_that_died(folder, cleanup):
    array = from_md(folder, cleanup)
    cut_when(adopt, array, lambda: len(with_md(array)) == 3)
    assert "will start degraded" in adopt(array, without=array.members[1:2]).warnings[0]
    assert status_from_members(locate(str(array.config))).can_start


def test_a_drive_that_missed_the_adoption_catches_up(folder, cleanup):
    array = from_md(folder, cleanup)
    cut_when(adopt, array, lambda: len(scan(list(map(str, array.members))).found) == 3, first=18)
    array.run("import", *array.members)
    assert "adopt` was interrupted" in array.run("status").stdout
    with array.serving():
        data = fill(array, len(DATA))
    adopt(array)
    with array.serving():
        assert array.json("wait")["state"] == "clean"
    assert_holds_without(array, data, array.members[0])


def test_release_does_not_finish_if_the_array_has_been_written_without_a_member(folder, cleanup):
    array = from_md(folder, cleanup)
    adopt(array)
    cut_when(hand_back, array, lambda: len(with_us(array)) == 3)
    outdated = array.members[0].read_bytes()
    with array.serving():
        data = fill(array, len(DATA))
    with pytest.raises(OperatorError, match="not clean"):
        hand_back(array)
    with array.serving():
        array.run("replace", array.members[0], array.members[0], "--force")
        array.run("wait")
    hand_back(array)
    assert read_as_md(array.members, len(data)) == data
    array.config.with_suffix(".toml.released").rename(array.config)
    array.members[0].write_bytes(outdated)
    assert "lacks 1 member" in hand_back(array).warnings[0] and not md_member(array.members[0])


def test_release_finishes_without_a_drive_that_died(folder, cleanup):
    array = from_md(folder, cleanup)
    adopt(array)
    cut_when(hand_back, array, lambda: len(with_us(array)) == 3)
    with absent(*array.members[1:3]), pytest.raises(OperatorError, match="cannot be found"):
        hand_back(array)
    with absent(array.members[1]):
        assert "lacks 1 member" in hand_back(array).warnings[0]
    assert len(with_md(array)) == 3


def test_release_gives_md_no_drive_that_it_has_gone_on_without(folder, cleanup):
    array = from_md(folder, cleanup)
    adopt(array)
    cut_when(hand_back, array, lambda: len(with_md(array)) == 3, first=16)
    given = md_member(array.members[0])
    overwrite(
        array.members[0],
        4 * KIB,
        md.encode(given.array._replace(events=given.array.events + 1), 0, given.device, 2 * MIB, 0),
    )
    assert "--add" in hand_back(array).warnings[0] and not md_member(array.members[3])
