"""What `create` refuses, and that a refusal leaves everything as it was."""

import errno
import fcntl
import json
import os
import shutil
import stat
import tomllib
from contextlib import closing

import pytest

from tests.system.tools import KIB, MIB, assert_refused, digests, overwrite, tool
from toleraid.bench.harness import run_toleraid
from toleraid.daemon.common.errors import OperatorError
from toleraid.daemon.common.location import locate
from toleraid.daemon.storage import creation, signatures
from toleraid.daemon.storage.overwrite import claim
from toleraid.daemon.storage.zero_check import find_unclean
from toleraid.ondisk import Consistency, Geometry, Layout

OPTIONS = creation.CreateOptions(2, 64 * KIB, Layout.ROTATING, 1, Consistency.JOURNAL, 16 * MIB, False, False)


def md_member(path):
    """The start of a version 1.2 superblock: magic, major version, and its own place in sectors."""
    overwrite(path, 4096, (0xA92B4EFC).to_bytes(4, "little") + (1).to_bytes(4, "little"))
    overwrite(path, 4096 + 144, (8).to_bytes(8, "little"))


OCCUPANTS = {
    "ext4": lambda path: tool("mkfs.ext4", "-q", path),
    "swap": lambda path: tool("mkswap", path),
    "partition table": lambda path: tool("sfdisk", "-q", path, input="label: gpt\n,\n"),
    "crypto_LUKS": lambda path: overwrite(path, 0, b"LUKS\xba\xbe\x00\x01"),
    "linux_raid_member": md_member,
}


@pytest.fixture
def refuses(folder, make_file):
    """Tries the devices after an innocent file and one to be made, and checks that nothing changed."""
    innocent = make_file()

    def attempt(*words, saying, code=1, config=folder / "new" / "array.toml"):
        def snapshot():
            paths = sorted(folder.iterdir())
            return paths, digests(*(path for path in paths if path.is_file()))

        before = snapshot()
        done = run_toleraid("create", config, innocent, folder / "made", "--size", "16m", *words, check=False)
        assert_refused(done, saying, code=code)
        assert done.stdout == ""
        assert snapshot() == before

    return attempt


@pytest.mark.parametrize("occupant", OCCUPANTS)
def test_a_drive_with_a_signature_needs_force_which_erases_it(refuses, make_file, make_array, occupant):
    drive = make_file()
    OCCUPANTS[occupant](drive)
    refuses(drive, saying=occupant)
    make_array("--force", members=[drive, make_file(), make_file()])
    assert tool("wipefs", drive) == ""


def test_a_member_of_another_array_even_with_one_superblock_left(refuses, array):
    refuses(array.members[0], saying="a member of toleraid array array")
    overwrite(array.members[0], 0, bytes(4096))
    refuses(array.members[0], saying="a member of toleraid array array")


@pytest.mark.parametrize("alias", [None, os.symlink, os.link])
def test_a_drive_named_twice(refuses, make_file, folder, alias):
    drive = second = make_file()
    if alias:
        alias(drive, second := folder / "alias")
    refuses(drive, second, "--force", saying="named twice")


def test_a_missing_file_named_twice(refuses, folder):
    (folder / "here").symlink_to(folder)
    refuses(folder / "here" / "made", saying="named twice")


def test_a_disk_and_its_partition(refuses, make_file, attach_loop):
    file = make_file(mib=40)
    disk = attach_loop(file, "--partscan")
    tool("addpart", disk, 1, 2048, 32768)
    partition = disk.with_name(f"{disk.name}p1")
    if not partition.exists():
        pytest.skip("nothing makes device nodes for partitions here")
    refuses(disk, partition, "--force", saying="named twice")


def test_two_parts_of_one_file_are_distinct_until_they_overlap(refuses, make_file, attach_loop, make_array):
    file = make_file(mib=32)
    halves = [attach_loop(file, "--offset", start, "--sizelimit", 16 * MIB) for start in (0, 16 * MIB)]
    make_array(members=[*halves, make_file()])
    refuses(halves[0], attach_loop(file, "--offset", 8 * MIB), "--force", saying="named twice")


def test_a_file_behind_a_loop_device(refuses, make_file, attach_loop):
    file = make_file()
    refuses(file, "--force", saying=f"loop device {attach_loop(file)}")


def test_a_mounted_device(make_file, attach_loop, mount, refuses):
    device = attach_loop(make_file())
    tool("mkfs.ext4", "-q", device)
    mount("-o", "ro", device)
    refuses(device, "--force", saying="in use")


@pytest.mark.parametrize("lock", [fcntl.flock, fcntl.lockf])
def test_a_file_that_another_program_has_locked(make_file, folder, lock):
    drives = [make_file() for _ in range(3)]
    with drives[2].open("r+b") as held:
        lock(held, fcntl.LOCK_EX)
        assert_refused(run_toleraid("create", folder / "a.toml", *drives, "--force", check=False), "in use")


def test_things_that_are_no_drive(refuses, make_file, folder):
    os.mkfifo(folder / "pipe")
    refuses(folder / "pipe", saying="neither a block device nor a regular file")
    refuses(make_file(mib=15), saying="16 MiB")
    refuses(folder / "no-folder" / "disk", saying="No such file")
    refuses(folder / os.fsdecode(b"caf\xe9"), saying="not UTF-8")


def test_a_missing_file_without_size(folder):
    done = run_toleraid("create", "a.toml", "x", "y", "z", cwd=folder, check=False)
    assert_refused(done, folder / "x", "--size")
    assert list(folder.iterdir()) == []


def test_a_missing_device_is_not_taken_for_a_file_to_make(folder):
    assert creation._is_among_devices("/dev/no-such-drive")
    assert not creation._is_among_devices(str(folder / "disk"))


def test_an_existing_config_even_with_force(refuses, array, make_file):
    refuses(make_file(), "--force", config=array.config, saying="already exists")


def test_a_config_folder_that_cannot_be_written(mount, refuses, make_file):
    read_only = mount("-t", "tmpfs", "-o", "ro", "tmpfs")
    refuses(make_file(), config=read_only / "array.toml", saying="Read-only file system")


@pytest.mark.parametrize(
    ("words", "saying"),
    [
        (["--parity", 5], "1 to 4"),
        (["--parity", 3], "leave one for data"),
        (["--chunk", "48k"], "power of two"),
        (["--chunk", "big"], "not a size"),
        (["--expansion", 5], "1 to 4"),
        (["--expansion", 3, "--chunk", "8k"], "a chunk of 12 KiB or more"),
        (["--layout", "spiral"], "rotating"),
    ],
)
def test_misuse_exits_2(refuses, folder, words, saying):
    refuses(folder / "third", *words, saying=saying, code=2)


def test_without_wipefs_a_used_drive_is_not_assumed_blank(make_file, folder, monkeypatch):
    monkeypatch.setattr(signatures.shutil, "which", lambda *_, **__: None)
    drives = [str(make_file(content=b"something")) for _ in range(3)]
    with pytest.raises(OperatorError, match="wipefs is missing"):
        creation.create_array(locate(str(folder / "a.toml")), drives, OPTIONS)


def test_a_write_that_fails_leaves_no_config_and_no_half_array(mount, folder):
    tiny = mount("-t", "tmpfs", "-o", "size=256k", "tmpfs")
    drives = [str(tiny / name) for name in "xyz"]
    with pytest.raises(OperatorError, match="No space left"):
        creation.create_array(locate(str(folder / "a.toml")), drives, OPTIONS)
    assert list(tiny.iterdir()) == [] and not (folder / "a.toml").exists()


def test_new_files_are_private_sparse_and_need_no_sync(folder):
    words = "x", "y", "z", "--size", "1GiB", "--layout", "Dedicated", "--json"
    made = json.loads(run_toleraid("create", "a.toml", *words, cwd=folder).stdout)
    assert not made["needs_sync"]
    assert tomllib.loads((folder / "a.toml").read_text())["array"]["members"] == [
        str(folder / n) for n in "xyz"
    ]

    found, status = json.loads(run_toleraid("examine", folder / "y", "--json").stdout), (folder / "y").stat()
    assert (found["slot"], found["layout"], found["array_uuid"]) == (1, "dedicated", made["uuid"])
    assert stat.S_IMODE(status.st_mode) == 0o600
    if shutil.disk_usage(folder).free > 1 << 30:
        assert found["journal_bytes"] <= status.st_blocks * 512 <= found["data_offset_bytes"]


def test_used_and_unequal_drives_are_remarked_on(make_file, folder):
    drives = make_file(content=b"\1" * 2 * MIB), make_file(mib=20), make_file(mib=24)
    done = run_toleraid("create", folder / "a.toml", *drives)
    assert "12 MiB goes unused" in done.stderr


def create_assuming_clean(folder, *words):
    return run_toleraid("create", folder / "a.toml", *words, "--assume-clean", "--json")


@pytest.mark.parametrize("kind", ["file", "block device"])
def test_assume_clean_names_the_drives_that_are_not_zeros(make_file, attach_loop, folder, kind):
    geometry = Geometry.plan(5, 2, 64 * KIB, Layout.ROTATING, 64 * MIB)
    drives = [make_file(mib=64) for _ in range(5)]
    overwrite(drives[0], geometry.data_offset_bytes, b"x")
    overwrite(drives[1], 30 * MIB, b"x" * MIB)
    overwrite(drives[2], geometry.member_bytes - 1, b"x")
    overwrite(drives[3], 0, bytes(64 * MIB))
    overwrite(drives[4], geometry.data_offset_bytes - 1, b"x")
    if kind == "block device":
        drives = list(map(attach_loop, drives))

    done = create_assuming_clean(folder, *drives)
    members = json.loads(done.stdout)["members"]
    assert f"untrue: {', '.join(members[:3])} did not" in " ".join(done.stderr.split())
    assert (folder / "a.toml").exists()


def test_assume_clean_finds_one_byte_in_a_large_sparse_file(make_file, folder):
    drives = [make_file(mib=4096) for _ in range(3)]
    overwrite(drives[1], 1234 * MIB + 5, b"x")
    assert str(drives[1]) in create_assuming_clean(folder, *drives).stderr


def test_assume_clean_does_not_judge_by_a_signature(make_file, folder):
    drives = [make_file() for _ in range(3)]
    md_member(drives[0])
    assert create_assuming_clean(folder, *drives, "--force").stderr == ""


def test_a_drive_that_cannot_be_sampled_is_not_assumed_clean(make_file, monkeypatch):
    def fail(*_):
        raise OSError(errno.EIO, os.strerror(errno.EIO))

    with closing(claim(str(make_file(content=bytes(MIB))))) as handle:
        monkeypatch.setattr(os, "preadv", fail)
        assert find_unclean([handle], 0, MIB) == [handle.path]
