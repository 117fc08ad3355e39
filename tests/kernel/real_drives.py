"""Scenarios in which drives behave as real ones do, on scsi_debug and QEMU's SCSI and NVMe disks."""

import json
import os
import re
import subprocess
import time
from contextlib import closing, suppress
from pathlib import Path

from toleraid.daemon.common.location import locate
from toleraid.nbd import Client

from .tools import MIB, MOUNT, TOLERAID, Array, Copy, disks, make_ext4, sh, start_udev, toleraid, until

KNOBS = Path("/sys/bus/pseudo/drivers/scsi_debug")
PARAMETERS = Path("/sys/module/scsi_debug/parameters")
# As lvm2's own rule does, for a signature that needs no lvm2.
LINK_FROM_CONTENTS = (
    'SUBSYSTEM=="block", ENV{ID_FS_TYPE}=="swap", SYMLINK+="disk/by-id/lvm-pv-uuid-$env{ID_FS_UUID}"\n'
)


def debug_disks(*options, count=1):
    """Loads scsi_debug afresh."""
    if KNOBS.exists():
        until("scsi_debug is free", lambda: subprocess.run(["rmmod", "scsi_debug"]).returncode == 0)
    sh("modprobe", "scsi_debug", "dev_size_mb=128", "delay=0", *options)

    def found():
        nodes = sorted(Path("/dev", block.name) for block in KNOBS.glob("adapter*/host*/target*/*/block/*"))
        return len(nodes) == count and all(map(Path.exists, nodes)) and nodes

    return until("its disks are there", found)


def qemu_disks():
    until("the disks are there", lambda: len(disks()) >= 4)
    return disks()[:4]


def create(name, members, *options):
    toleraid("create", name, *members, "--parity", 1, "--force", *options)
    return Array(name)


def client_of(array):
    return closing(Client(str(locate(array.name).default_nbd_socket)))


def write(array, number):
    with client_of(array) as client:
        client.write(number * MIB, Copy.contents(number))


def assert_holds(array, *numbers):
    with client_of(array) as client:
        assert all(client.read(number * MIB, MIB) == Copy.contents(number) for number in numbers)


def findings(target, check):
    report = subprocess.run([*TOLERAID, "doctor", target, "--json"], capture_output=True).stdout
    return [finding for finding in json.loads(report)["checks"] if finding["check"] == check]


def names():
    Path("/etc/udev/rules.d/69-contents.rules").write_text(LINK_FROM_CONTENTS)
    sh("modprobe", "nvme")
    namespaces = until(
        "the namespaces are there", lambda: len(n := sorted(Path("/dev").glob("nvme0n?"))) == 2 and n
    )
    scsi = qemu_disks()[:2]
    for disk in scsi:
        sh("mkswap", disk)
    start_udev()
    volatile = [
        next(link for link in Path("/dev/disk").glob(pattern) if link.resolve() == disk)
        for pattern, disk in zip(("by-id/lvm-pv-uuid-*", "by-uuid/*"), scsi, strict=True)
    ]
    array = create("tank", [*volatile, *namespaces])
    sh("udevadm", "trigger", "--subsystem-match=block", "--settle")
    assert not any(map(os.path.lexists, volatile))
    recorded = [member["path"] for member in json.loads(toleraid("status", "tank", "--json"))["members"]]
    assert [Path(name).resolve() for name in recorded] == [*scsi, *namespaces], recorded
    assert all(
        re.match(r"/dev/disk/by-id/(scsi-|nvme-(eui|nvme|uuid)\.|nvme-.*_[12]$)", name) for name in recorded
    )

    locate("tank").config.unlink()
    assert re.search(r"tank .* 4 of 3\+1 are current", toleraid("import"))
    toleraid("import", "tank")
    assert {member["path"] for member in array.serve().status()["members"]} == set(recorded)
    assert array.status()["state"] == "clean"
    assert len([f for f in findings("tank", "member timeout") if "75 s" in f["detail"]]) == 4
    return f"recorded {', '.join(Path(name).name for name in recorded[1:3])}; import found the array"


def paths():
    others = qemu_disks()[:3]
    first, second = debug_disks("add_host=2", "vpd_use_hostno=0", count=2)
    toleraid("create", "tank", first, second, *others, refused="two paths to the disk")
    array = create("tank", [first, *others]).serve()
    write(array, 0)
    toleraid("wipe", second, refused="another path to the same disk")
    toleraid("add", "tank", second, "--force", refused="another path to the same disk")
    toleraid("create", "other", second, "/tmp/a", "/tmp/b", "--size=16m", "--force", refused="another path")
    assert str(second) in findings("tank", "paths")[0]["detail"]
    array.stop()

    config = locate("tank").config
    config.write_text(
        re.sub(r"(?m)^members = \[[^\]]*\]", 'members = ["/dev/sd?", "/dev/dm-*"]', config.read_text())
    )
    assert array.serve().status()["state"] == "clean"
    array.stop()
    sh("modprobe", "--all", "dm-multipath", "dm-round-robin")
    table = f"0 {128 * MIB // 512} multipath 0 0 1 1 round-robin 0 2 1 {first} 1 {second} 1"
    sh("dmsetup", "create", "both", "--uuid", "mpath-both", "--noudevsync", "--table", table)
    status = array.serve().status()
    assert (status["state"], status["members"][0]["path"]) == ("clean", "/dev/dm-0")
    assert_holds(array, 0)
    return "a second path is never wiped, added or counted twice, and multipath is preferred to both"


def zoned():
    members = qemu_disks()
    (disk,) = debug_disks("zbc=host-managed", "zone_size_mb=4", "zone_nr_conv=2")
    toleraid("create", "tank", disk, *members, "--force", refused="host-managed")
    create("tank", members).serve()
    toleraid("add", "tank", disk, "--force", refused="host-managed")
    assert "host-managed" in findings(disk, "drive")[0]["detail"]
    return "create, add and doctor refuse a host-managed drive"


def late():
    def set_delay(jiffies):
        with suppress(OSError):  # It refuses while it holds a command.
            return (KNOBS / "delay").write_text(str(jiffies))

    others = qemu_disks()[:3]
    (disk,) = debug_disks()
    array = create("tank", [disk, *others])
    set_delay(15 * 250)
    assert array.serve().status()["state"] == "degraded"
    write(array, 0)
    until("it has spun up", lambda: set_delay(0), pause_seconds=0.01)
    array.reach("clean")
    toleraid("fail", "tank", others[0])
    assert_holds(array, 0)
    return "a drive that took 15 s to answer joined by itself, with no udev, and caught up"


def timeouts():
    def lose_one_command(number):
        """Gives the states that the member then went through."""
        counts = Path("/sys/block", disk.name, "inflight")
        (KNOBS / "opts").write_text("4")
        (KNOBS / "every_nth").write_text("1")
        assert_holds(array, 0)
        until("the drive holds a command", lambda: any(map(int, counts.read_text().split())))
        (KNOBS / "every_nth").write_text("0")
        began, seen = time.monotonic(), set()
        while any(map(int, counts.read_text().split())):
            seen.add(array.status()["members"][0]["state"])
            time.sleep(0.5)
        assert time.monotonic() - began > 30
        write(array, number)
        return seen

    others = qemu_disks()[:3]
    (disk,) = debug_disks()
    Path("/sys/block", disk.name, "device/timeout").write_text("40")
    array = create("tank", [disk, *others], "--consistency", "bitmap").serve()
    write(array, 0)
    time.sleep(12)  # Until it is idle, so that the lost commands are reads.
    assert lose_one_command(1) == {"active"}
    assert {finding["verdict"] for finding in findings("tank", "member timeout")} == {"ok"}

    config = locate("tank").config
    config.write_text(config.read_text().replace('# member_timeout = "30s"', 'member_timeout = "10s"'))
    toleraid("reload", "tank")
    assert {finding["verdict"] for finding in findings("tank", "member timeout")} == {"warning"}
    time.sleep(12)
    assert "failed" in lose_one_command(2)
    array.reach("clean")
    toleraid("fail", "tank", others[0])
    assert_holds(array, 0, 1, 2)
    return (
        "the kernel's recovery was waited for; under a shorter member_timeout the drive failed, and came back"
    )


def trim():
    def sectors(disk):
        """Written, and discarded."""
        counts = Path("/sys/block", disk.name, "stat").read_text().split()
        return int(counts[6]) * 512, int(counts[13]) * 512

    others = qemu_disks()[:3]
    for name, options, discarded in ("hard", (), 0), ("solid", ("lbpu=1", "write_same_length=0"), 8 * MIB):
        (disk,) = debug_disks(*options)
        array = create(name, [disk, *others]).serve()
        for number in range(24):
            write(array, number)
        toleraid("wait", name)
        before = sectors(disk)
        with client_of(array) as client:
            client.trim(0, 24 * MIB)
            assert client.read(0, MIB) == bytes(MIB)
        after = sectors(disk)
        assert after[0] - before[0] < MIB // 2 and after[1] - before[1] == discarded, (name, before, after)
        assert array.status()["used_bytes"] == 0
        array.stop()
    return "a trim wrote no zeros to a disk, and reached one that can only discard"


def crypt_first_boot():
    Path("/etc/key").write_bytes(os.urandom(32))
    options = "plain,cipher=aes-xts-plain64,size=256"
    until("udev has named the disks", lambda: len(list(Path("/dev/disk/by-id").glob("scsi-0*member?"))) == 4)
    links = sorted(Path("/dev/disk/by-id").glob("scsi-0*member?"))
    Path("/etc/crypttab").write_text(
        "".join(f"c{n} {link} /etc/key {options}\n" for n, link in enumerate(links))
    )
    # The last one opens well after udev has settled.
    (slow := Path("/etc/systemd/system/systemd-cryptsetup@c3.service.d")).mkdir()
    (slow / "slow.conf").write_text("[Service]\nExecStartPre=/bin/sleep 40\n")
    sh("systemctl", "daemon-reload")
    sh("systemctl", "restart", "cryptsetup.target")
    create("tank", [f"/dev/mapper/c{n}" for n in range(4)])
    assert "by-id/dm-name-c0" in locate("tank").config.read_text()
    for step in json.loads(toleraid("install-units", "--json"))["next"]:
        sh(*step.replace("NAME", "tank").split())
    make_ext4("/dev/toleraid/tank")
    Path("/etc/fstab").write_text(
        f"/dev/toleraid/tank {MOUNT} ext4 nofail,x-systemd.device-timeout=300 0 2\n"
    )
    assert "multipathd.service" in sh("systemctl", "show", "--value", "--property=After", "toleraid@tank")


def crypt_second_boot():
    until("it is mounted", lambda: sh("systemctl", "start", "mnt.mount") == "" and MOUNT.is_mount())
    journal = sh("journalctl", "--boot", "--output=cat")
    assert journal.index("Reached target cryptsetup.target") < journal.index("Starting toleraid@tank")
    assert re.search(r"Serving array tank \([^)]*clean", journal) and "ordering cycle" not in journal
    before = sh("journalctl", "--boot=-1", "--output=cat")
    assert before.rindex("Array tank has stopped") < before.rindex("Stopping systemd-cryptsetup@")
    return "started whole after a slow dm-crypt, and stopped before it"
