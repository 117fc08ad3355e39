"""fail, add, remove, replace, wipe and wait."""

import os
import tomllib
from pathlib import Path

from tests.system.tools import (
    MIB,
    absent,
    assert_holds,
    assert_holds_without,
    assert_refused,
    digests,
    eventually,
    fill,
    states,
    tool,
)
from toleraid.bench.harness import run_toleraid


def listed(array):
    return [Path(entry) for entry in tomllib.loads(array.config.read_text())["array"]["members"]]


def test_a_failed_member_is_added_back_and_catches_up(array):
    victim = array.members[2]
    with array.serving():
        fill(array)
        run_toleraid("fail", array.config, victim.name, cwd=array.folder)
        assert states(array)[victim] == "failed"
        assert_refused(array.run("wait", check=False), "degraded")
        data = fill(array, seed=1)
        array.run("add", victim)
        assert array.run("wait").returncode == 0
    assert_holds_without(array, data, *array.members[:2])


def test_a_failed_member_stays_out_after_a_restart_until_it_is_added(array):
    victim = array.members[2]
    with array.serving():
        array.run("fail", victim)
        data = fill(array)
    with array.serving():
        assert states(array)[victim] == "failed"
        array.run("add", victim)
        assert array.json("wait")["state"] == "clean"
    assert_holds_without(array, data, *array.members[:2])


def test_an_absent_member_catches_up_at_the_next_start_or_when_added(array):
    first, second = array.members[:2]
    with absent(first):
        with absent(second):
            array.start()
        data = fill(array)
        array.run("add", second)
        assert array.json("wait")["redundancy"] == 1
        assert (states(array)[first], states(array)[second]) == ("missing", "active")
        assert array.stop() == 0
    with array.serving():
        assert array.json("wait")["state"] == "clean"
    assert_holds_without(array, data, *array.members[2:4])


def test_a_spare_takes_over_by_itself_and_the_config_follows(array, make_file):
    victim, spare = array.members[0], make_file(content=b"\x5a" * 16 * MIB)
    array.config.write_text(array.config.read_text() + "# Bought in March.\n")
    with array.serving():
        data = fill(array)
        array.run("add", spare)
        assert states(array)[spare] == "spare"
        assert_refused(array.run("add", spare, check=False), "already")
        array.run("fail", victim)
        assert array.json("wait")["state"] == "clean"
        if victim in states(array):
            array.run("remove", victim)
        assert listed(array) == [*array.members[1:], spare]
    assert "# Bought in March." in array.config.read_text()
    assert_holds_without(array, data, *array.members[1:3])


def test_a_missing_member_is_removed_by_its_last_path_and_a_new_drive_fills_the_hole(array, make_file):
    with array.serving():
        data = fill(array)
    lost, new = array.members[3], make_file()
    lost.unlink()
    with array.serving():
        assert_refused(array.run("remove", array.members[0], check=False), "fail")
        array.run("remove", lost)
        assert lost not in listed(array)
        array.run("add", new)
        assert array.json("wait")["state"] == "clean"
    assert_holds_without(array, data, *array.members[:2])


def test_a_removed_member_can_be_added_again_without_force(array):
    member = array.members[4]
    with array.serving():
        uuid = array.status()["members"][4]["uuid"]
        array.run("fail", uuid.upper())
        array.run("remove", uuid)
        data = fill(array)
        array.run("add", member)
        assert array.json("wait")["state"] == "clean"
    assert_holds_without(array, data, *array.members[:2])


def test_replace_keeps_redundancy_and_resumes_after_a_restart(array, make_file):
    old, new = array.members[1], make_file(mib=20)
    array.configure("recovery", rate_limit="64k")
    with array.serving():
        fill(array)
        array.run("replace", old, new)
        assert (states(array)[old], states(array)[new]) == ("active", "rebuilding")
        assert array.status()["redundancy"] == 2
        eventually(lambda: array.status()["progress"])
        assert "rebuild" in array.run("status").stdout
        data = fill(array, seed=1)

    array.configure("recovery", rate_limit=0)
    with array.serving():
        assert array.json("wait")["state"] == "clean"
        assert old not in states(array)
        assert old not in listed(array)
        assert_refused(run_toleraid("examine", old, check=False), "no toleraid superblock")
    assert_holds_without(array, data, array.members[0], array.members[2])


def test_replace_takes_a_spare(array, make_file):
    spare = make_file()
    with array.serving():
        data = fill(array)
        array.run("add", spare)
        assert_refused(array.run("replace", *array.members[:2], check=False), "already in this array")
        array.run("replace", array.members[0], spare)
        assert array.json("wait")["state"] == "clean"
        assert states(array)[spare] == "active"
    assert_holds_without(array, data, *array.members[1:3])


def test_a_new_drive_in_the_old_bay_replaces_the_dead_one(array):
    with array.serving():
        data = fill(array)
    bay = array.members[0]
    bay.write_bytes(b"")
    os.truncate(bay, 16 * MIB)
    with array.serving():
        array.run("replace", bay, bay)
        assert array.json("wait")["state"] == "clean"
    assert sorted(listed(array)) == array.members
    assert_holds_without(array, data, *array.members[1:3])


def test_a_member_that_hangs_is_failed_and_can_be_replaced(array, make_file):
    array.configure("recovery", member_timeout="2s")
    victim, new = array.members[0], make_file()
    with array.serving("--emulate"):
        array.run("emulate", victim, "--hung")
        data = fill(array)
        eventually(lambda: states(array)[victim] in ("failed", "missing"))
        array.run("replace", victim, new)
        assert array.json("wait")["state"] == "clean"
    assert_holds_without(array, data, *array.members[1:3])


def test_add_makes_the_checks_that_create_makes(array, make_array, make_file):
    formatted, small, other = make_file(), make_file(mib=8), make_array(name="other", members=3).members[0]
    for file in formatted, small:
        tool("mkfs.ext4", "-q", file)
    before = digests(formatted, small, other, array.config)
    with array.serving():
        assert_refused(array.run("add", formatted, check=False), "ext4", "--force")
        assert_refused(array.run("replace", array.members[0], formatted, check=False), "ext4")
        assert_refused(array.run("add", other, check=False), "array other")
        assert_refused(array.run("add", small, "--force", check=False), "too small")
        assert_refused(array.run("add", array.folder / "nothing", check=False), "No such file")
        assert_refused(array.run("fail", other, check=False), "not a member")
        assert digests(formatted, small, other, array.config) == before

        array.run("add", formatted, "--force")
        assert states(array)[formatted] == "spare"
        array.run("remove", formatted)
    assert tool("wipefs", formatted) == ""
    assert digests(array.config)[array.config] == before[array.config]


def test_fail_never_spends_the_last_copy(make_array):
    array = make_array("--parity", 1, members=3)
    with array.serving():
        data = fill(array)
        array.run("fail", array.members[0])
        assert_refused(array.run("fail", array.members[1], check=False))
        assert_holds(array, data)


def test_halves_that_were_written_separately_are_refused(make_array):
    array = make_array(members=4)
    for seed, half in enumerate((array.members[:2], array.members[2:])):
        with absent(*half), array.serving():
            data = fill(array, seed=seed)
    before = digests(*array.members)
    assert_refused(array.run("serve", check=False), "separately")
    assert digests(*array.members) == before

    for member in array.members[2:]:
        run_toleraid("wipe", member)
    with array.serving():
        assert_holds(array, data)


def test_wipe_erases_both_superblocks_of_an_idle_member_and_nothing_else(array, make_file):
    member, stranger = array.members[0], make_file(content=b"precious")
    assert_refused(run_toleraid("wipe", stranger, check=False), "no toleraid superblock")
    assert stranger.read_bytes().startswith(b"precious")
    with array.serving():
        assert_refused(run_toleraid("wipe", member, check=False), "in use")
    run_toleraid("wipe", member)
    assert b"TOLERAID" not in member.read_bytes()[: 96 << 10]
    assert_refused(run_toleraid("examine", member, check=False), "no toleraid superblock")


def test_writes_go_on_past_a_hung_member_which_then_catches_up(array):
    victim = array.members[2]
    with array.serving("--emulate"):
        array.emulate(victim, hung=True)
        data = fill(array)
        status = array.json("status")
        assert (status["state"], states(array)[victim]) == ("degraded", "lagging")
        assert len(data) <= status["reduced_redundancy_bytes"] < status["size_bytes"]
        assert "less than full redundancy" in array.run("status").stdout
        array.emulate()
        array.run("wait")
    assert_holds_without(array, data, *array.members[:2])


def test_the_second_of_two_failed_members_is_replaced_first(array, make_file):
    new, (first, second) = make_file(), array.members[1:3]
    with array.serving():
        data = fill(array)
        for member in first, second:
            array.run("fail", member)
        array.run("replace", second, new)
        array.run("wait", check=False)
    assert new in listed(array) and second not in listed(array)
    with array.serving():
        assert {m["path"]: m["slot"] for m in array.status()["members"]}[str(new)] == 2
    assert_holds_without(array, data, array.members[0])


def test_a_replacement_that_is_refused_erases_nothing_and_is_not_listed(array, make_file):
    array.configure("recovery", rate_limit="64k")
    tool("mkswap", second := make_file())
    before = digests(second)
    with array.serving():
        fill(array, 8 * MIB)
        array.run("replace", array.members[0], make_file())
        assert_refused(
            array.run("replace", array.members[0], second, "--force", check=False), "already being"
        )
    assert digests(second) == before and second not in listed(array)
