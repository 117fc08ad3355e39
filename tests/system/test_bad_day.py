"""What an operator is told on a bad day. Each command that a message advises is then run."""

import json
import os
import re
import shlex
import time

import pytest

from tests.system.tools import (
    KIB,
    MIB,
    absent,
    assert_holds,
    assert_holds_without,
    assert_refused,
    data_offset,
    digests,
    eventually,
    fill,
    overwrite,
    states,
    tool,
)
from toleraid.bench.harness import run_toleraid
from toleraid.daemon.supervisor.latecomers import LOOK_EVERY_SECONDS


@pytest.fixture
def data(array):
    with array.serving():
        return fill(array)


def partition(path):
    tool("sfdisk", "--quiet", "--wipe=never", path, input="label: gpt\n,\n")


def zero_the_start(path):
    overwrite(path, 0, bytes(512 * KIB))


def advised(text, command):
    """The words after `toleraid COMMAND ARRAY`, each time that the text has them."""
    return [shlex.split(words) for words in re.findall(rf"toleraid {command} \S+((?: [/-][\w/-]+)*)", text)]


def refusal_of(array, *flags):
    before = digests(*filter(os.path.exists, array.members))
    assert_refused(done := array.run("serve", *flags, check=False), "Nothing was changed")
    assert digests(*before) == before and not re.search("create|wipe", done.stderr)
    if not flags:
        status = array.json("status")
        assert status["can_start"] is False and status["note"] in done.stderr
    return done.stderr


@pytest.mark.parametrize(
    ("accident", "count", "words"),
    [
        (zero_the_start, 3, "but not its data"),
        (zero_the_start, 6, "but not its data"),
        (partition, 3, "a partition table"),
    ],
)
def test_an_accident_at_the_start_of_several_drives_is_survived(array, data, accident, count, words):
    for member in array.members[:count]:
        accident(member)
    refusal = refusal_of(array)
    assert words in refusal and "not found" not in refusal
    look, mend = advised(refusal, "serve")
    assert (look == ["--read-only"]) == (accident is zero_the_start and count == 3)
    before = digests(*array.members)
    with array.serving(*look):
        assert_holds(array, data)
    assert digests(*array.members) == before
    with array.serving(*mend):
        array.run("wait")
        assert array.json("scrub", "--wait")["mismatches"] == 0
    assert_holds_without(array, data, *array.members[4:])


def test_drives_that_were_overwritten_into_their_data_serve_only_a_forced_look(array, data):
    for member in array.members[:3]:
        overwrite(member, 0, b"x" * (data_offset(member) + 64 * KIB))
    assert advised(refusal_of(array), "serve") == [["--read-only", "--force"]]
    refusal_of(array, "--read-only")
    refusal_of(array, "--force")
    assert_refused(
        run_toleraid("create", array.folder / "x.toml", *array.members[:3], check=False), "what is left"
    )
    with array.serving("--read-only", "--force"), array.client() as client:
        assert client.read(MIB, MIB) == data[MIB : 2 * MIB]
        assert array.json("scrub", "--wait")["mismatches"] == 16


def test_a_drive_in_doubt_is_left_out_while_the_others_are_enough(array, data):
    for member in array.members[:3]:
        zero_the_start(member)
    overwrite(array.members[1], 0, bytes(2 * MIB))
    with array.serving("--read-only", "--force"):
        assert_holds(array, data)


def test_a_mirror_does_not_go_back_to_a_member_that_failed_before(make_array):
    array = make_array(members=3)
    with array.serving():
        array.run("fail", array.members[0])
        data = fill(array)
    for member in array.members[1:]:
        zero_the_start(member)
    with array.serving(*advised(refusal_of(array), "serve")[0]):
        assert_holds(array, data)


def erase_all(path):
    overwrite(path, 0, bytes(path.stat().st_size))


@pytest.mark.parametrize(
    ("accident", "words", "command"),
    [
        (zero_the_start, "overwritten at the start", "add"),
        (partition, "partition table", "replace"),
        (erase_all, "no superblock", "replace"),
    ],
)
def test_one_such_drive_is_left_alone_until_the_operator_says(array, data, accident, words, command):
    accident(array.members[0])
    before = digests(array.members[0])
    with array.serving():
        data = fill(array, MIB, seed=1) + data[MIB:]
        text = array.run("status").stdout
        assert words in text and digests(array.members[0]) == before
        array.run(command, *advised(text, command)[0])
        array.run("wait")
    assert_holds_without(array, data, *array.members[4:])


def test_drives_that_are_too_small_are_called_so(array, data):
    for member in array.members[:3]:
        os.truncate(member, 8 * MIB)
    refusal = refusal_of(array)
    assert (
        f"{array.members[0]} is too small: it has {8 * MIB} bytes" in refusal and "Reconnect" not in refusal
    )


def test_a_replacement_may_be_a_few_mib_smaller(make_array, make_file):
    array = make_array(size="1g")
    with array.serving():
        data = fill(array)
        array.run("replace", array.members[0], new := make_file(1024 - 12))
        array.run("wait")
    assert new.exists()
    assert_holds_without(array, data, *array.members[1:3])


@pytest.mark.parametrize("standing", ["failed", "spare", "current"])
def test_a_read_only_drive_blocks_the_start_only_while_it_is_current(
    make_array, make_file, attach_loop, cleanup, standing
):
    devices = [attach_loop(make_file()) for _ in range(5)]
    array, locked = make_array(members=devices[:4]), devices[4 if standing == "spare" else 0]
    with array.serving():
        data = fill(array)
        if standing != "current":
            array.run("add" if standing == "spare" else "fail", locked)
    tool("blockdev", "--setro", locked)
    cleanup.callback(tool, "blockdev", "--setrw", locked)
    flags = []
    if standing == "current":
        assert f"{locked} is read-only" in refusal_of(array)
        flags = ["--force"]
    with array.serving(*flags):
        assert_holds(array, data)
        assert [m["reason"] for m in array.status()["members"] if m["reason"]] == ["is read-only"]


def test_a_removed_drive_serves_a_forced_rescue(array, data):
    with array.serving():
        array.run("fail", array.members[0])
        array.run("remove", array.members[0])
    with absent(*array.members[1:3]):
        assert f"{array.members[0]} is intact since it was removed" in refusal_of(array)
        array.configure("array", members=list(map(str, array.members)))
        with array.serving("--read-only", "--force"):
            assert_holds(array, data)


def test_status_of_a_stopped_array_knows_of_an_old_copy_and_of_a_crash_that_takes_force(make_array):
    array = make_array("--consistency", "bitmap")
    old = array.members[0].read_bytes()
    array.start()
    fill(array)
    array.kill()
    eventually(lambda: array.json("status")["can_start"])
    array.members[0].write_bytes(old)
    assert "both dirty and degraded" in refusal_of(array)
    status = array.json("status")
    assert (status["redundancy"], status["members"][0]["reason"]) == (1, "is an old copy")
    assert "cannot start" in array.run("status").stdout.splitlines()[0]


def test_a_member_that_appears_late_is_taken_in(array, data):
    with absent(array.members[0]):
        array.start()
        data = fill(array, MIB, seed=1) + data[MIB:]
    eventually(lambda: states(array)[array.members[0]] == "active")
    assert "back already" in array.run("add", array.members[0]).stdout
    assert array.stop() == 0
    assert_holds_without(array, data, *array.members[4:])


def test_neither_half_a_copy_nor_a_backup_is_taken_for_a_late_member(array, data):
    array.configure("array", members=["array-disk?", "*.bak"])
    member = array.members[0]
    whole = member.read_bytes()
    member.unlink()
    with array.serving():
        (array.folder / "disk.bak").write_bytes(whole)
        member.write_bytes(whole[: 2 * MIB].ljust(len(whole), b"\0"))
        time.sleep(3.5 * LOOK_EVERY_SECONDS)
        assert array.status()["members"][0]["state"] == "missing"


def test_a_member_that_is_overwritten_while_it_serves_is_found_out_at_the_next_start(array, data):
    with array.serving():
        overwrite(array.members[1], 0, bytes(2 * MIB))
        assert "overwritten" in array.run("doctor", check=False).stdout
    assert "disagrees" in array.run("status").stdout
    for _ in range(2):
        with array.serving():
            assert_holds(array, data)
            assert_refused(array.run("wait", check=False), "scrub", "--repair")
    with array.serving():
        assert array.json("scrub", "--repair", "--wait")["wrong_members"].keys() == {str(array.members[1])}
    with array.serving():
        array.run("wait")
    assert_holds_without(array, data, *array.members[4:])


def test_a_crashed_bitmap_array_takes_its_overwritten_member_back_by_force(make_array):
    array = make_array("--consistency", "bitmap", "--parity", 1, members=4)
    array.start()
    data = fill(array)
    array.kill()
    zero_the_start(array.members[0])
    eventually(lambda: "overwritten" in array.json("status")["note"])
    with array.serving(*advised(refusal_of(array), "serve")[1]):
        assert array.json("wait")["state"] == "clean"
    assert_holds_without(array, data, array.members[1])


def test_damage_leads_status_fails_wait_and_doctor_and_is_traced_to_its_file(make_array, folder, make_file):
    array, image = make_array("--parity", 1, members=4), make_file(8)
    (tree := folder / "tree").mkdir()
    (tree / "thesis").write_bytes(b"precious" * (MIB // 2))
    tool("mkfs.ext4", "-q", "-b", 4096, "-O", "^has_journal", "-d", tree, image)
    with array.serving(), array.client() as client:
        client.write(0, image.read_bytes())
    overwrite(array.members[0], data_offset(array.members[0]) + MIB, b"x" * 4096)
    with array.serving():
        assert_refused(array.run("scrub", "--wait", check=False), "disagree")
    listings = [array.json("damage")]
    assert "disagrees" in array.run("status").stdout.splitlines()[0]
    with array.serving():
        assert array.run("status").stdout.startswith("array is damaged: up to 12 KiB disagrees")
        assert_refused(array.run("wait", check=False), "stays damaged")
        assert [c["verdict"] for c in array.json("doctor")["checks"] if c["check"] == "array"] == ["problem"]
        listings.append(array.json("damage"))
        pipeline = re.search(r"toleraid damage \S+ --blocks 4k \| (.*)DEVICE", array.run("damage").stdout)[1]
        blocks = array.run("damage", "--blocks", "4k").stdout
    assert listings[0] == listings[1] and len(blocks.split()) == 3
    inode = re.search(
        r"^\d+\t(\d+)$", tool("sh", "-c", f"PATH=$PATH:/sbin; {pipeline}{image}", input=blocks), re.M
    )[1]
    assert "/thesis" in tool("debugfs", "-R", f"ncheck {inode}", image)


def test_lost_blocks_lead_status_also_when_stopped(make_array):
    array = make_array("--parity", 1, members=4)
    with array.serving():
        fill(array)
    overwrite(array.members[0], data_offset(array.members[0]), b"x" * 4096)
    with array.serving():
        array.run("scrub", "--wait", check=False)
        array.run("fail", array.members[1])
        with array.client() as client, pytest.raises(OSError, match="Input/output"):
            client.read(64 * KIB, 4096)
    first, *rest = array.run("status").stdout.splitlines()
    assert "up to 4 KiB is lost" in first and "all data" not in first
    assert any(f"4 KiB at byte {64 * KIB}" in line for line in rest)


def test_doctor_reports_a_degraded_array_and_its_dead_member(array, data):
    with array.serving():
        array.run("fail", array.members[1])
        problems = [
            (c["check"], c["drive"]) for c in array.json("doctor")["checks"] if c["verdict"] == "problem"
        ]
    assert {("array", None), ("drive", str(array.members[1]))} <= set(problems)


def test_a_scrub_is_cancelled(array, data):
    array.configure("recovery", rate_limit="10k")
    with array.serving():
        array.run("scrub")
    with array.serving():
        assert array.json("scrub", "--cancel")["cancelled"]
        assert_refused(array.run("scrub", "--cancel", check=False), "No scrub is running")


def test_import_writes_a_lost_config_and_nothing_advises_create(array, data, make_array, make_file):
    other = make_array(name="other", members=3)
    drives = [*other.members, *array.members[1:], make_file()]
    array.config.unlink()
    before = digests(*drives)
    for words in ["status"], ["serve"], ["create", *array.members]:
        assert_refused(done := array.run(*words, check=False), "toleraid import")
        assert "toleraid create" not in done.stderr
    found = json.loads(run_toleraid("import", *drives, "--json").stdout)["arrays"]
    assert [(each["name"], each["current_members"]) for each in found] == [("array", 5), ("other", 3)]
    assert_refused(run_toleraid("import", array.folder / "x.toml", *drives, check=False), "--uuid")
    assert_refused(
        run_toleraid("import", array.folder / "x.toml", *other.members, check=False), "already has"
    )
    assert_refused(run_toleraid("import", array.folder / "x.toml", drives[-1], check=False), "Found no array")
    array.run("import", *drives)
    assert_refused(array.run("import", *drives, check=False), "already exists")
    assert digests(*drives) == before
    with array.serving():
        assert array.status()["state"] == "clean"
        assert_holds(array, data)


def test_a_wiped_member_leaves_no_superblock_behind(array):
    zero_the_start(array.members[0])
    assert_refused(
        run_toleraid("create", array.folder / "x.toml", *array.members[:3], check=False), "what is left"
    )
    for member in array.members[:2]:
        run_toleraid("wipe", member)
        assert_refused(run_toleraid("examine", member, check=False), "no toleraid superblock")
