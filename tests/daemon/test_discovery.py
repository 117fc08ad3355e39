import os
import struct
import threading

from xxhash import xxh3_64_intdigest

from tests.system.tools import assert_refused, digests, eventually, overwrite, tool
from toleraid.bench.harness import run_toleraid
from toleraid.daemon.common.location import locate
from toleraid.daemon.config.schema import load_config
from toleraid.daemon.storage import choice, discovery
from toleraid.daemon.storage.offline import examine


def scan_members(array, *patterns):
    return discovery.scan_members(
        locate(str(array.config)), examine(str(array.members[-1])).array, patterns or ["*"]
    )


def test_a_glob_finds_each_member_once_and_opens_nothing_for_writing(
    array, make_array, make_file, monkeypatch
):
    make_array(name="other", members=3)
    make_file(content=b"foreign")
    os.mkfifo(array.folder / "pipe")
    (array.folder / "z-symbolic").symlink_to(array.members[0])
    (array.folder / "z-hard").hardlink_to(array.members[1])
    (array.folder / "z-dangling").symlink_to("nowhere")
    manners, open_drive = set(), discovery.open_drive
    monkeypatch.setattr(
        discovery,
        "open_drive",
        lambda path, **how: manners.add(tuple(how.values())) or open_drive(path, **how),
    )
    scan = scan_members(array)
    assert list(scan.found) == list(map(str, array.members))
    assert [("z-dangling" in remark) for remark in scan.remarks] == [True]
    assert manners == {(False, False)}


def test_serving_through_a_glob_leaves_another_served_array_and_foreign_files_alone(
    array, make_array, make_file
):
    other, foreign = make_array(name="other", members=3), make_file(content=b"foreign")
    array.configure("array", members=["*"])
    before = digests(foreign)
    with other.serving(), array.serving():
        assert array.status()["state"] == other.status()["state"] == "clean"
    assert digests(foreign) == before


def test_a_loop_device_and_its_file_are_one_member(array, attach_loop):
    device = attach_loop(array.members[0])
    assert list(scan_members(array, str(device), "*-disk*").found) == list(
        map(str, [device, *array.members[1:]])
    )


def test_a_hung_drive_is_just_absent(array, monkeypatch):
    released, peek = threading.Event(), discovery.peek
    monkeypatch.setattr(discovery, "ANSWER_SECONDS", 2)
    monkeypatch.setattr(
        discovery, "peek", lambda path: released.wait() if path.endswith("disk0") else peek(path)
    )
    try:
        scan = scan_members(array)
    finally:
        released.set()
    assert list(scan.found) == list(map(str, array.members[1:]))
    assert scan.remarks == [f"Cannot read {array.members[0]}: no answer in 2 s."]


def test_a_restart_waits_for_members_that_the_dead_engine_still_claims(array, monkeypatch):
    location = locate(str(array.config))
    claims = [discovery.open_drive(str(member), writable=True) for member in array.members]
    monkeypatch.setattr(discovery, "_BUSY_SECONDS", 0.05)
    monkeypatch.setattr(choice, "log", lambda *_: [claim.close() for claim in claims])
    chosen = choice.Choice(location, load_config(location).array, {}, restart=True)
    assert list(chosen.drives) == list(map(str, array.members))
    assert not any(map(discovery.is_claimed, chosen.drives))


def test_a_drive_that_opens_too_late_is_let_go(array, monkeypatch):
    released, handles, open_drive = threading.Event(), [], discovery.open_drive

    def open_late(path, **how):
        handles.append(open_drive(path, **how))
        released.wait()
        return handles[0]

    monkeypatch.setattr(discovery, "ANSWER_SECONDS", 0.1)
    monkeypatch.setattr(discovery, "open_drive", open_late)
    opened, losses = discovery.open_members([str(array.members[0])], writable=True)
    released.set()
    assert (opened, len(losses)) == ([], 1)
    eventually(lambda: handles)
    assert run_toleraid("wipe", array.members[0]).returncode == 0


def test_one_damaged_superblock_of_the_two_loses_no_member(array):
    overwrite(array.members[0], 100, b"torn")
    assert len(scan_members(array).found) == 6


def test_a_former_member_that_was_given_another_use_is_foreign(array):
    tool("mkswap", array.members[0])
    scan = scan_members(array)
    assert str(array.members[0]) not in scan.found
    assert "now holds a signature of swap" in scan.remarks[0]


def test_a_newer_format_on_one_member_refuses_the_whole_array_untouched(array):
    body = array.members[0].read_bytes()[24:4096]
    overwrite(array.members[0], 8, struct.pack("<IIQ", 4, 4096, xxh3_64_intdigest(body, seed=4)))
    before = digests(*array.members)
    assert_refused(array.run("serve", "--force", check=False), "format 4", "Upgrade")
    assert digests(*array.members) == before


def test_finding_nothing_points_at_the_config(array):
    array.configure("array", members=["elsewhere/*"])
    assert_refused(array.run("status", check=False), "Found no member", array.config)
