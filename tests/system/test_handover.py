"""`adopt` and `release`, through the command line."""

import json
import os
from random import Random

import pytest

from tests.system.md_members import describe, make_members, md_member, read_as_md, write_superblock
from tests.system.tools import (
    KIB,
    MIB,
    absent,
    assert_holds,
    assert_holds_without,
    assert_refused,
    data_offset,
    digests,
    fill,
    overwrite,
    states,
    tool,
)
from toleraid.bench.harness import LocalArray, run_toleraid
from toleraid.daemon.common.errors import OperatorError
from toleraid.daemon.common.location import locate
from toleraid.daemon.handover import host
from toleraid.daemon.handover.adoption import plan_adoption
from toleraid.daemon.handover.release import release_array
from toleraid.ondisk import Consistency, md

DATA = Random(0).randbytes(3 * MIB)


@pytest.fixture
def adopting(folder, cleanup):
    def make(members):
        cleanup.callback((array := LocalArray(folder, members)).kill)
        return array

    return make


@pytest.mark.parametrize("minor", [1, 2])
def test_there_and_back(folder, adopting, minor):
    original = describe(minor=minor)
    array = adopting(make_members(folder, original, spares=1, data=DATA))
    shuffled, before = Random(1).sample(array.members, 5), digests(*array.members)
    shown = array.run("adopt", *shuffled, "--dry-run").stdout
    assert all(words in shown for words in ("RAID-5 host:0", "18 MiB", "mdadm.conf", "fstab", "Nothing was"))
    assert digests(*array.members) == before and not array.config.exists()

    report = array.json("adopt", *shuffled)
    assert [member["slot"] for member in report["members"]] == [0, 1, 2, 3, None]
    assert [member["path"] for member in report["members"]] == list(map(str, array.members))
    assert not tool("wipefs", *array.members)
    assert "as md left it" in array.run("status").stdout.splitlines()[0]
    with array.serving():
        assert_holds(array, DATA)
        status = array.json("wait")
        assert (status["state"], status["size_bytes"], status["sector_bytes"]) == ("clean", 18 * MIB, 512)
        assert states(array)[array.members[4]] == "spare"
        data = fill(array, MIB, seed=1) + DATA[MIB:]
    assert_holds_without(array, data, array.members[1])

    assert "mdadm --assemble" in array.run("release").stdout
    assert not array.config.exists() and read_as_md(array.members, len(data)) == data
    members = list(map(md_member, array.members))
    assert [member.role for member in members] == [0, 1, 2, 3, md.SPARE]
    assert {member.array._replace(events=40) for member in members} == {original}
    assert members[0].array.events > original.events + 1
    assert tool("blkid", "-p", "-o", "value", "-s", "LABEL", array.members[0]).strip() == "host:0"
    assert_refused(run_toleraid("examine", array.members[0], check=False), "no toleraid superblock")
    array.run("adopt", *array.members)
    with array.serving():
        assert_holds(array, data)


def test_the_sector_size_is_that_of_the_members(folder, adopting, attach_loop):
    files = make_members(folder, describe())
    array = adopting([attach_loop(file, "--sector-size", 512 << 3 * (file == files[2])) for file in files])
    assert array.json("adopt", *array.members)["sector_bytes"] == 4096
    assert array.json("status")["sector_bytes"] == 4096


@pytest.mark.parametrize(
    ("level", "layout", "shape"),
    [
        (4, 0, [3, 1, "dedicated"]),
        (5, 5, [3, 1, "dedicated"]),
        (6, 2, [2, 2, "rotating"]),
        (6, 5, [2, 2, "dedicated"]),
    ],
)
def test_levels_and_layouts_come_back_as_they_were(folder, adopting, level, layout, shape):
    array = adopting(make_members(folder, describe(level=level, layout=layout, has_bitmap=False)))
    report = array.json("adopt", *array.members)
    assert [report[key] for key in ("data", "parity", "layout")] == shape
    array.run("release")
    found = md_member(array.members[0]).array
    assert (found.level, found.layout, found.has_bitmap) == (level, layout, False)


@pytest.mark.parametrize(
    ("everywhere", "on_one", "words"),
    [
        ({"level": 1}, {}, "RAID-1.*copy the data"),
        ({"layout": 0}, {}, "left-asymmetric.*--layout=left-symmetric"),
        ({"chunk_bytes": 2 * MIB}, {}, "chunk is a power of two.*--chunk"),
        ({"disks": 2}, {}, "3 to 32 members"),
        ({"data_offset_bytes": 136 * KIB}, {}, "too little room.*--data-offset"),
        ({}, {"resync_offset": 0}, "dirty.*Assemble it"),
        ({}, {"roles": {3: md.FAULTY}}, "degraded.*--add"),
        ({}, {"roles": {1: md.FAULTY}}, "as failed"),
        ({}, {"roles": {4: md.JOURNAL}}, "journal device"),
        ({}, {"features": 3}, "still being rebuilt"),
        ({}, {"features": 5}, "reshaped"),
        ({}, {"features": 9}, "bad blocks.*--replace"),
        ({}, {"features": 1 << 20}, "does not know"),
        ({}, {"padding": 1}, "does not know"),
        ({}, {"array": describe(events=39)}, "disagree.*how recent"),
        ({}, {"array": describe(data_offset_bytes=MIB)}, "disagree.*where the data begins"),
        ({}, {"array": describe(uuid=md.UUID(int=9))}, "different md arrays"),
        ({}, {"number": 2}, "both claim slot 2"),
    ],
)
def test_what_cannot_be_adopted_is_refused_untouched(folder, everywhere, on_one, words):
    paths = make_members(folder, original := describe(**everywhere))
    write_superblock(paths[1], **{"array": original, "number": 1, **on_one})
    before = digests(*paths)
    with pytest.raises(OperatorError, match=f"{words}.* Nothing was written"):
        plan_adoption(locate(str(folder / "a.toml")), list(map(str, paths)), Consistency.JOURNAL)
    assert digests(*paths) == before


def test_refusals_of_drives_and_names(folder, adopting, attach_loop, make_file, make_array):
    array = adopting(paths := make_members(folder, describe(data_bytes=14 * MIB)))
    before = digests(*paths)

    def refused(members, *words):
        assert_refused(array.run("adopt", *members, check=False), *words, "Nothing was written")

    refused(paths[:3], "no drive was named for slot 3")
    refused([*paths, paths[0]], "named twice")
    refused([*paths, make_file()], "not a member of an md array")
    refused([*paths, make_array(name="other").members[0]], "toleraid array other")
    old = make_file()
    sector = bytearray(paths[0].read_bytes()[4 * KIB : 8 * KIB])
    sector[144:152] = ((16 * MIB - 8 * KIB) // 512).to_bytes(8, "little")
    overwrite(old, 16 * MIB - 8 * KIB, sector)
    refused([old], "0.90 or 1.0")
    overwrite(old, 4 * KIB, paths[0].read_bytes()[4 * KIB : 4 * KIB + 200])
    refused([old], "checksum is wrong")
    assert_refused(run_toleraid("adopt", folder / "other.toml", *paths, check=False), "already exists")
    assert_refused(array.run("create", *paths, check=False), "toleraid adopt")
    attach_loop(paths[2])
    refused(paths, "in use")
    assert digests(*paths) == before and not array.config.exists()


def test_an_array_is_adopted_only_once(folder, adopting):
    array = adopting(make_members(folder, describe(), data=DATA))
    array.run("adopt", *array.members)
    with array.serving():
        data = fill(array)
    before = digests(*array.members)
    array.run("adopt", *array.members)
    assert_refused(run_toleraid("adopt", folder / "b.toml", *array.members, check=False), "adopted already")
    assert digests(*array.members) == before
    assert_holds_without(array, data[:MIB])


def test_release_zeroes_blank_space_and_keeps_a_grown_size(folder, make_array):
    paths = [folder / f"junk{number}" for number in range(4)]
    for path in paths:
        path.write_bytes(b"j" * 16 * MIB)
    array = make_array("--parity", 1, members=paths)
    with array.serving():
        data = fill(array, MIB + 4 * KIB)
        for path in paths:
            overwrite(path, 16 * MIB, b"j" * 8 * MIB)
        size_bytes = array.json("grow")["size_bytes"]
    done = array.run("release", "--json")
    assert "512-byte sectors, and it had 4096" in done.stderr and json.loads(done.stdout)["level"] == 5
    assert md_member(paths[0]).array.data_bytes * 3 == size_bytes
    assert read_as_md(paths, size_bytes) == data.ljust(size_bytes, b"\0")


def test_a_release_that_is_paused_leaves_a_clean_array(make_array):
    array = make_array(size="20g")
    with pytest.raises(KeyboardInterrupt):
        release_array(locate(str(array.config)), lambda progress: False)
    assert array.json("status")["note"] is None
    with array.serving():
        assert 0 < array.status()["used_bytes"] < array.status()["size_bytes"]


def test_what_cannot_be_released_is_refused_untouched(array, make_array):
    def refused(array, *words):
        before = digests(*filter(os.path.exists, array.members))
        assert_refused(array.run("release", check=False), *words, "Nothing was written")
        assert digests(*before) == before and array.config.exists()

    refused(make_array("--parity", 3, name="triple"), "one or two parities")
    refused(make_array("--expansion", 2, name="expanded"), "no expansion")
    refused(make_array(members=3, name="mirror"), "two data members")
    with absent(array.members[0]):
        refused(array, "not clean", "was not found")
    with array.serving():
        assert_refused(array.run("release", check=False), "being served")
        fill(array)
        array.kill()
    refused(array, "not stopped cleanly")
    with array.serving():
        array.run("wait")
        overwrite(array.members[0], data_offset(array.members[0]), b"x" * 4 * KIB)
        array.run("scrub", "--wait", check=False)
    refused(array, "disputed")


def test_release_waits_until_no_unit_would_start_the_daemon(array, folder, monkeypatch):
    """The real systemctl, on a root folder of ours."""
    location, systemctl = locate(str(array.config)), tool("sh", "-c", "command -v systemctl").strip()
    run_toleraid("install-units", "--root", folder)
    (folder / "systemctl").write_text(f'#!/bin/sh\nexec {systemctl} --root={folder} "$@"\n')
    (folder / "systemctl").chmod(0o755)
    monkeypatch.setenv("PATH", f"{folder}:{os.environ['PATH']}")
    monkeypatch.setattr(host, "SYSTEM_CONFIG_FOLDER", folder)
    monkeypatch.setattr(host, "FSTAB", folder / "fstab")
    for unit in "toleraid@array.service", "toleraid-attach@array.service":
        tool("systemctl", "enable", unit)
        with pytest.raises(OperatorError, match=f"systemctl disable --now {unit}"):
            release_array(location, lambda _: True)
        tool("systemctl", "disable", unit)
    host.FSTAB.write_text(
        "# x\n/dev/toleraid/array /srv ext4 x-systemd.requires=toleraid@array.service 0 2\n"
    )
    with pytest.raises(OperatorError, match="Line 2 of"):
        release_array(location, lambda _: True)
    host.FSTAB.write_text("/dev/toleraid/array /srv ext4 nofail 0 2\n")
    released = release_array(location, lambda _: True)
    assert "line 1 of" in host.steps_after_release(location, released.array, released.paths)[-1]
