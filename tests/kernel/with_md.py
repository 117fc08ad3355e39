"""Scenarios with the real md and mdadm."""

import json
import os
from pathlib import Path

from .real_drives import assert_holds, qemu_disks, write
from .tools import MIB, MOUNT, Array, Copy, compare, make_ext4, sh, toleraid, until

MD = Path("/dev/md0")
SYS = Path("/sys/block/md0/md")


def make_md(members, *options):
    sh("modprobe", "raid456")
    sh("mdadm", "--create", MD, "--run", f"--raid-devices={len(members)}", *options, *members)


def stop_md():
    sh("mdadm", "--stop", MD)


def settle_md():
    until("md is idle", lambda: (SYS / "sync_action").read_text().strip() == "idle")


def assemble_and_check(members):
    sh("modprobe", "raid456")
    sh("mdadm", "--assemble", MD, *reversed(members))
    assert (SYS / "degraded").read_text().strip() == "0"
    assert (SYS / "resync_start").read_text().strip() == "none"
    (SYS / "sync_action").write_text("check")
    until("the check has run", lambda: (SYS / "last_sync_action").read_text().strip() == "check")
    settle_md()
    assert (SYS / "mismatch_cnt").read_text().strip() == "0"


def shape(device):
    return sh("blockdev", "--getsize64", "--getss", device)


def adopt():
    members = qemu_disks()
    for disk in members:  # With --assume-clean, that makes most parity wrong.
        disk.write_bytes(os.urandom(MIB) * 40)
    make_md(members, "--level=6", "--assume-clean", "--bitmap=internal", "--size=32M", "--name=old")
    sh("sfdisk", "--quiet", MD, input="label: gpt\n,\n")
    make_ext4(partition := until("the partition is there", lambda: next(Path("/dev").glob("md0p1"), None)))
    sh("mount", partition, MOUNT)
    (copy := Copy(MOUNT / "md", 8)).reach(8)
    identity, size = sh("mdadm", "--detail", "--brief", MD), shape(MD)
    toleraid("adopt", "tank", *members, refused="mdadm --stop /dev/md0")
    sh("umount", MOUNT)
    stop_md()

    print(toleraid("adopt", "tank", *reversed(members)))
    sh("mdadm", "--assemble", MD, *members, refused="no superblock")
    array = Array().serve("--emulate")
    device = os.path.realpath(toleraid("attach", array.name))
    assert shape(device) == size
    sh("mount", f"{device}p1", MOUNT)
    toleraid("emulate", array.name, members[1], "--stall-chance", 0.2, "--stall", "200ms")
    compare(MOUNT / "md", copy.finish())
    (ours := Copy(MOUNT / "ours", 12, sync_every=2)).reach(12)
    toleraid("wait", array.name)
    compare(MOUNT / "ours", ours.finish())
    hedges = array.status()["counters"]["hedges"]
    assert hedges
    array.unmount_and_check(f"{device}p1")
    toleraid("release", array.name, refused="detach")
    toleraid("detach", array.name)
    array.stop()

    print(toleraid("release", array.name))
    assemble_and_check(members)
    assert (sh("mdadm", "--detail", "--brief", MD), shape(MD)) == (identity, size)
    assert (SYS / "consistency_policy").read_text().strip() == "bitmap"
    sh("mdadm", MD, "--fail", members[0], "--remove", members[0])
    sh("e2fsck", "-fn", partition)
    sh("mount", partition, MOUNT)
    compare(MOUNT / "md", 8)
    compare(MOUNT / "ours", 12)
    sh("mdadm", MD, "--re-add", members[0])
    return f"20 MiB intact after {hedges} hedges; same identity, no mismatch under md's check, fsck clean"


def kinds():
    members = qemu_disks()
    refusals = {
        "0.90 or 1.0": (members, "--level=5", "--metadata=1.0"),
        "left-asymmetric": (members, "--level=5", "--layout=left-asymmetric"),
        "too little room": (members, "--level=5", "--data-offset=128K"),
        "degraded": ([*members[:3], "missing"], "--level=6"),
        "journal device": (members[:3], "--level=5", "--write-journal", members[3]),
    }
    for words, (devices, *options) in refusals.items():
        make_md(devices, "--assume-clean", "--size=8M", *options)
        stop_md()
        toleraid("adopt", "tank", *members[:3], refused=words)
        sh("wipefs", "--all", *members)

    kept = (3, "--level=4", "--metadata=1.1", "--chunk=64"), (4, "--level=6", "--layout=parity-last")
    for count, *options in kept:
        spares = members[count:]
        make_md(members[:count], "--size=8M", *options)
        MD.write_bytes(Copy.contents(0))
        settle_md()
        for spare in spares:
            sh("mdadm", MD, "--add", spare)
        identity = sh("mdadm", "--detail", "--brief", MD)
        stop_md()
        toleraid("adopt", "tank", *members)
        array = Array().serve()
        write(array, 1)
        assert_holds(array, 0, 1)
        array.reach("clean")
        array.stop()
        toleraid("release", array.name)
        assemble_and_check(members)
        assert sh("mdadm", "--detail", "--brief", MD) == identity
        assert MD.read_bytes()[: 2 * MIB] == Copy.contents(0) + Copy.contents(1)
        stop_md()
        sh("wipefs", "--all", *members)
    return f"{len(refusals)} refusals; RAID-4 on 1.1 with a spare, and parity-last RAID-6, there and back"


def grow():
    def table(disk, mib):
        return "--table", f"0 {mib * MIB // 512} linear {disk} 0"

    sh("modprobe", "dm-mod")
    for disk in (under := qemu_disks()):
        disk.write_bytes(os.urandom(MIB) * 48)
        sh("dmsetup", "create", "--noudevsync", disk.name, *table(disk, 24))
    members = sorted(Path("/dev").glob("dm-*"))
    toleraid("create", "tank", *members, "--parity", 1)
    array = Array().serve()
    path, before = array.mount_new_ext4(), array.status()["size_bytes"]
    (copy := Copy(MOUNT / "files", 40, sync_every=2, pause_seconds=0.5)).reach(2)
    for disk in under:
        sh("dmsetup", "reload", disk.name, *table(disk, 48))
        sh("dmsetup", "resume", "--noudevsync", disk.name)
    assert "toleraid grow" in toleraid("status", array.name)
    size = json.loads(toleraid("grow", array.name, "--json"))["size_bytes"]
    assert int(sh("blockdev", "--getsize64", path)) == size > 2 * before
    copy.advance(2)
    sh("resize2fs", path)
    files, usable = copy.finish(), os.statvfs(MOUNT)
    assert usable.f_blocks * usable.f_frsize > 0.8 * size
    (more := Copy(MOUNT / "more", before // MIB)).reach(before // MIB)
    array.kill_engine()
    compare(MOUNT / "more", more.finish())
    array.unmount_and_check(path)
    toleraid("detach", array.name)
    array.stop()

    toleraid("release", array.name)
    assemble_and_check(members)
    sh("e2fsck", "-fn", MD)
    sh("mount", MD, MOUNT)
    compare(MOUNT / "files", files)
    return f"ext4 grew from {before // MIB} to {size // MIB} MiB while mounted, and md then found it clean"
