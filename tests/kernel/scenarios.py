"""Each boot of a scenario is a function that runs in the guest, and returns what it saw."""

import json
import mmap
import os
import re
import signal
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

from toleraid.daemon.common.location import locate
from toleraid.daemon.storage.offline import examine
from toleraid.engine.rows.bands import piece_at

from . import real_drives, with_md
from .tools import (
    MIB,
    MOUNT,
    Array,
    Copy,
    assert_no_io_errors,
    compare,
    disks,
    keepers,
    make_ext4,
    rescan,
    sh,
    start_udev,
    toleraid,
    until,
)

FILES = MOUNT / "files"


def in_flight():
    return sum(map(int, Path("/sys/block/nbd0/inflight").read_text().split()))


def freeze_mid_request(array):
    """So that what comes next surely finds requests that were sent and not answered."""
    os.kill(engine := array.pid("engine_pid"), signal.SIGSTOP)
    until("requests are in flight", in_flight)
    return engine


def attach():
    array = Array("my tank").create()
    toleraid("attach", array.name, refused="toleraid serve")
    array.serve()
    sh("mount", "-t", "tmpfs", "no-modules", "/lib/modules")
    toleraid("attach", array.name, refused="modprobe nbd")
    sh("umount", "/lib/modules")

    path = array.mount_new_ext4()
    assert (path, os.path.realpath(path)) == ("/dev/toleraid/my+20tank", "/dev/nbd0")
    (keeper,) = keepers()
    again = json.loads(toleraid("attach", array.name, "--json"))
    assert (again["device"], again["size_bytes"]) == ("/dev/nbd0", array.status()["size_bytes"])
    assert keepers() == [keeper]
    toleraid("detach", array.name, refused="mounted on /mnt")

    os.kill(keeper, signal.SIGKILL)
    array.stop()
    copy = Copy(FILES, 2, sync_every=1)
    array.serve()
    assert copy.files == 0
    toleraid("attach", array.name, "--timeout", "2s")
    copy.reach(2)
    compare(FILES, copy.finish())
    array.unmount_and_check(path)
    with open(path, "rb"):
        toleraid("detach", array.name, refused=f"open in process {os.getpid()}")

    read = "dd", f"if={path}", "of=/dev/null", "bs=4k", "count=1", "iflag=direct"
    array.stop()
    sh(*read, refused="Input/output error")
    array.serve()
    until("reads work again", lambda: subprocess.run(read, capture_output=True).returncode == 0)
    toleraid("detach", array.name)
    assert not os.path.lexists(path) and not Path("/sys/block/nbd0/pid").exists()
    until("the keeper has gone", lambda: not keepers())

    toleraid("attach", array.name)
    sh("mount", "-o", "ro", path, MOUNT)
    toleraid("detach", array.name, "--force")
    toleraid("attach", array.name, refused="disconnected while in use")
    sh("umount", MOUNT)
    toleraid("attach", array.name)
    array.stop()
    toleraid("detach", array.name)
    assert not os.path.lexists(path)
    return "refusals, attaching twice, a lost keeper, the timeout, and detach with and without a daemon"


def restart():
    array = Array().create().serve()
    path = array.mount_new_ext4()
    copy = Copy(FILES, 250, sync_every=3, pause_seconds=0.2)

    copy.advance()
    engine = freeze_mid_request(array)
    time.sleep(12)  # Over two of the block layer's timeouts.
    os.kill(engine, signal.SIGCONT)
    copy.advance()
    log = sh("dmesg")
    assert "Possible stuck request" in log and "reconnected" not in log, "a slow daemon lost its socket"

    os.kill(engine := freeze_mid_request(array), signal.SIGKILL)
    until("there is a new engine", lambda: array.pid("engine_pid") != engine)
    copy.advance()

    supervisor, engine = array.pid(), freeze_mid_request(array)
    for pid in supervisor, engine:
        os.kill(pid, signal.SIGKILL)
    array.daemon.wait()
    array.serve()
    copy.advance()

    array.kill_engine()  # At whatever moment this is.
    copy.advance()
    array.stop()
    array.serve()
    copy.advance()

    compare(FILES, files := copy.finish())
    array.unmount_and_check(path)
    array.assert_parity_agrees()
    toleraid("detach", array.name)
    array.stop()
    return f"{files} MiB intact after a stall, kill -9 of engine and of daemon, and SIGTERM; fsck clean"


def stall():
    array = Array().create()
    config = locate(array.name).config
    config.write_text(config.read_text().replace("[recovery]", '[recovery]\nmember_timeout = "10m"'))
    array.serve("--emulate")
    fd = os.open(toleraid("attach", array.name), os.O_RDWR | os.O_DIRECT)
    data, back = mmap.mmap(-1, MIB), mmap.mmap(-1, 4096)
    data.write(os.urandom(MIB))
    os.pwrite(fd, data, 300 * MIB)
    os.fsync(fd)
    toleraid("wait", array.name)

    def is_stuck():
        before = sum(write.done() for write in writes)
        time.sleep(5)
        return sum(write.done() for write in writes) == before

    toleraid("emulate", array.name, disks()[1], "--hung")
    with ThreadPoolExecutor(200) as threads:
        try:
            writes = [threads.submit(os.pwrite, fd, data, n * MIB) for n in range(190)]
            until("the writes stand still", is_stuck)
            held = in_flight()
            assert 32 < held <= 64, held
            for offset in range(0, 256 << 10, 64 << 10):  # One chunk of each member.
                threads.submit(os.preadv, fd, [back], 300 * MIB + offset).result(30)
                assert back[:] == data[offset : offset + 4096]
            assert not all(write.done() for write in writes)
        finally:
            toleraid("emulate", array.name, disks()[1])
    assert [write.result() for write in writes] == [MIB] * 190
    os.close(fd)
    toleraid("detach", array.name)
    assert Path("/sys/block/nbd0/queue/iosched/async_depth").read_text() == "256\n"
    assert "WARNING" not in sh("dmesg")
    return f"reads passed 190 direct writers, whom a hung member held up with {held} requests in flight"


def memory():
    def meminfo(key):
        return int(re.search(rf"{key}: +(\d+)", Path("/proc/meminfo").read_text())[1]) >> 10

    def is_held_up():
        before = copy.files
        time.sleep(5)
        return copy.files == before

    array = Array().create().serve()
    path = array.mount_new_ext4()
    for pid in array.pid("engine_pid"), *keepers():
        assert not re.search(r"VmLck:\s+0 kB", Path(f"/proc/{pid}/status").read_text())
    Path("/proc/sys/vm/dirty_ratio").write_text("80")
    Path("/proc/sys/vm/dirty_background_ratio").write_text("60")
    total = meminfo("MemTotal")
    copy = Copy(FILES, files := total + 64)
    copy.reach(files // 2)
    supervisor, engine = array.pid(), array.pid("engine_pid")
    os.kill(supervisor, signal.SIGSTOP)
    os.kill(engine, signal.SIGKILL)
    until("the writer has taken the engine's memory, and is held up", is_held_up, pause_seconds=0)
    dirty = meminfo("Dirty") + meminfo("Writeback")
    os.kill(supervisor, signal.SIGCONT)
    until("there is a new engine", lambda: array.pid("engine_pid") != engine)
    for part in 3, 4:
        copy.reach(files * part // 4)
    assert copy.finish() == files
    compare(FILES, files)
    array.unmount_and_check(path)
    assert "Out of memory" not in sh("dmesg")
    return f"{files} MiB through {total} MiB of memory, with the engine killed while {dirty} MiB were dirty"


def hotplug():
    start_udev()
    array = Array().create().leave_members_to_udev()
    path = array.serve().mount_new_ext4()
    copy = Copy(FILES, 250, sync_every=3, pause_seconds=0.3)
    copy.advance()

    Path("/sys/block", disks()[1].name, "device/delete").write_text("1")
    array.reach("degraded")
    copy.advance()
    rescan()
    array.reach("clean")
    files = copy.finish()
    os.sync()
    array.assert_parity_agrees()

    # With another member gone, and no I/O to notice by, the one that came back has to be right.
    Path("/sys/block", disks()[0].name, "device/delete").write_text("1")
    array.reach("degraded")
    compare(FILES, files)
    array.unmount_and_check(path)
    return f"a member left and rejoined by itself mid-copy; {files} MiB intact without a second member"


def writes_in_flight():
    return int(Path("/sys/block/nbd0/inflight").read_text().split()[1])


def pull_under_writes(array, number):
    """Every other time the daemon is held still, so that its writes surely meet the gap before udev tells."""
    delete = sorted(Path("/sys/class/scsi_disk").iterdir())[number % 4] / "device/delete"
    held = (array.pid(), array.pid("engine_pid")) if number % 2 else ()
    copy = Copy(MOUNT / f"pull{number}", 50, sync_every=1, pause_seconds=0.1)
    copy.advance(1)
    for pid in held:
        os.kill(pid, signal.SIGSTOP)
    until("writes are in flight", writes_in_flight, pause_seconds=0.001)
    delete.write_text("1")
    for pid in reversed(held):
        os.kill(pid, signal.SIGCONT)
    copy.advance(3)
    copy.finish()
    array.reach("degraded")
    assert_no_io_errors()
    rescan()
    array.reach("clean")
    return copy


def pull():
    start_udev()
    files = 0
    for consistency, numbers in ("journal", range(5)), ("bitmap", range(5, 10)):
        array = Array(consistency).create(("--consistency", consistency, "--force"))
        path = array.leave_members_to_udev().serve().mount_new_ext4()
        array.reach("clean")
        for copy in [pull_under_writes(array, number) for number in numbers]:
            compare(copy.folder, copy.files)
            files += copy.files
        array.unmount_and_check(path)
        array.assert_parity_agrees()
        toleraid("detach", array.name)
        array.stop()
    return f"ten pulls under writes, in both consistency modes, and no error; {files} MiB intact; fsck clean"


def lost():
    """The commands of docs/using/runbook.md, after a bad sector in an array that has no parity left."""
    others = real_drives.qemu_disks()[:3]
    (disk,) = real_drives.debug_disks()
    array = real_drives.create("tank", [disk, *others]).serve()
    path = array.mount_new_ext4()
    (file := MOUNT / "thesis").write_bytes(Copy.contents(0))
    os.sync()
    toleraid("wait", "tank")
    toleraid("fail", "tank", others[0])
    geometry = examine(str(disk)).geometry
    blocks = map(int, sh("debugfs", "-R", "blocks /thesis", path).split())
    pieces = [piece_at(geometry, block * 4096, 4096) for block in blocks]
    row = next(piece.start for piece in pieces[64:] if geometry.slots_at(piece.start)[piece.shard] == 0)
    (real_drives.PARAMETERS / "medium_error_start").write_text(str((geometry.data_offset_bytes + row) // 512))
    (real_drives.PARAMETERS / "medium_error_count").write_text("8")
    (real_drives.KNOBS / "opts").write_text("2")
    Path("/proc/sys/vm/drop_caches").write_text("1")

    sh(
        "sh",
        "-c",
        f"find {MOUNT} -xdev -type f -exec cat {{}} + >/dev/null",
        refused=f"{file}: Input/output error",
    )
    assert toleraid("status", "tank").startswith("tank is degraded: up to ")
    blocks = toleraid("damage", "tank", "--blocks", "4k")
    inodes = sh("sh", "-c", f"xargs -r -n 500 echo icheck | debugfs -f - {path}", input=blocks)
    assert "/thesis" in sh("debugfs", "-R", f"ncheck {inodes.split()[-1]}", path)
    file.unlink()
    sh("umount", MOUNT)
    toleraid("replace", "tank", others[0], "/dev/sdd")
    toleraid("wait", "tank", refused="is lost")
    (real_drives.KNOBS / "opts").write_text("0")  # As a drive remaps a sector that is written.
    for damage in json.loads(toleraid("damage", "tank", "--json"))["damage"]:
        sh("blkdiscard", "-f", "-z", "-o", damage["offset"], "-l", damage["length"], path)
    toleraid("wait", "tank")
    sh("e2fsck", "-fn", path)
    return "a lost block led status, failed wait, was traced to its file, and was cleared"


def unit_property(unit, name):
    return sh("systemctl", "show", "--value", "--property", name, unit)


def systemd_first_boot():
    """The walk of docs/using/service.md."""
    array = Array().create()
    for step in json.loads(toleraid("install-units", "--json"))["next"]:
        sh(*step.replace("NAME", "tank").split())
    make_ext4("/dev/toleraid/tank")
    Path("/etc/fstab").write_text(f"/dev/toleraid/tank {MOUNT} ext4 defaults 0 2\n")
    sh("systemctl", "daemon-reload")
    sh("systemctl", "start", "mnt.mount")
    mounted = unit_property("mnt.mount", "InvocationID")
    assert array.status()["daemon"]["io_backend"] == "io_uring"

    copy = Copy(FILES, 250, sync_every=3, pause_seconds=0.5)
    copy.advance()
    sh("systemctl", "reload", "toleraid@tank")
    sh("systemctl", "restart", "toleraid@tank")
    copy.advance()
    sh("systemctl", "kill", "--signal=KILL", "toleraid-attach@tank", "toleraid@tank")
    copy.advance(8)
    sh("systemctl", "restart", "toleraid-attach@tank")
    Path("/var/lib/files-written").write_text(str(copy.finish()))
    assert unit_property("mnt.mount", "InvocationID") == mounted, "it was unmounted"
    sh("systemctl", "start", "toleraid-scrub@tank.service")
    assert array.status()["scrub"]["finished"]
    assert_no_io_errors()
    journal = sh("journalctl", "--boot", "--output=cat", "--unit=toleraid*")
    print(journal, flush=True)
    assert not re.findall(r".*(?:IO_FLUSHER|cannot be locked|Traceback).*", journal)
    (MOUNT / "unsynced").write_bytes(Copy.contents(0))
    return "mounted from fstab through reload, restart and kill -9"


def assert_stopped_in_order(*events):
    journal = sh("journalctl", "--boot=-1", "--output=cat")
    ending = journal[journal.rindex("Stopped target local-fs.target") :]
    print(ending, flush=True)
    places = [ending.index(event) for event in (*events, "tank was detached", "Array tank has stopped")]
    assert places == sorted(places), ending
    assert "ordering cycle" not in journal + sh("journalctl", "--boot", "--output=cat")


def assert_stopped_clean():
    sh("systemctl", "stop", "toleraid-attach@tank", "toleraid@tank")
    assert not os.path.lexists("/dev/toleraid/tank")
    assert not json.loads(toleraid("examine", disks()[0], "--json"))["dirty"]


def systemd_second_boot():
    assert MOUNT.is_mount(), "the boot did not mount it"
    assert_stopped_in_order("Unmounted mnt.mount", "Stopping toleraid-attach@tank")
    assert "recovering journal" not in sh("journalctl", "--boot", "--output=cat")
    assert (MOUNT / "unsynced").read_bytes() == Copy.contents(0)
    compare(FILES, int(Path("/var/lib/files-written").read_text()))
    assert Array().status()["state"] == "clean"

    # Now a mount that systemd cannot connect with the array.
    sh("systemctl", "stop", "mnt.mount")
    sh("e2fsck", "-fn", "/dev/toleraid/tank")
    Path("/etc/fstab").write_text("")
    sh("systemctl", "disable", "toleraid-attach@tank")
    sh("mount", "/dev/nbd0", "/srv")
    Path("/srv/by hand").write_bytes(Copy.contents(1))
    return "mounted at boot"


def systemd_third_boot():
    assert not json.loads(toleraid("examine", disks()[0], "--json"))["dirty"], "the shutdown left it dirty"
    assert_stopped_in_order("Unmounted srv.mount")
    sh("systemctl", "start", "toleraid-attach@tank")
    assert "needs_recovery" not in sh("dumpe2fs", "-h", "/dev/toleraid/tank")
    sh("mount", "/dev/toleraid/tank", MOUNT)
    assert (MOUNT / "by hand").read_bytes() == Copy.contents(1)
    Array().unmount_and_check("/dev/toleraid/tank")
    assert_stopped_clean()
    return "two shutdowns unmounted, detached and stopped in order, and left it clean"


class Scenario(NamedTuple):
    name: str
    about: str
    boots: tuple
    under_systemd: bool = False
    memory_mib: int = 1024
    member_mib: int = 128
    nvme_namespaces: int = 0


SCENARIOS = {
    scenario.name: scenario
    for scenario in (
        Scenario("attach", "attach and detach, and what they refuse", (attach,)),
        Scenario("restart", "kill the engine and the daemon in the middle of a copy", (restart,)),
        Scenario("stall", "reads while a hung member holds up every write", (stall,)),
        Scenario("memory", "write more than the guest's memory", (memory,), memory_mib=640, member_mib=320),
        Scenario("hotplug", "unplug and replug a member under udev", (hotplug,)),
        Scenario("pull", "delete a disk under writes, ten times", (pull,)),
        Scenario("lost", "from a bad sector to the name of its file", (lost,)),
        Scenario("names", "which names are recorded, and import", (real_drives.names,), nvme_namespaces=2),
        Scenario("paths", "two paths to one disk, and multipath", (real_drives.paths,)),
        Scenario("zoned", "a host-managed drive", (real_drives.zoned,)),
        Scenario("late", "a drive that is slow to spin up", (real_drives.late,)),
        Scenario("timeouts", "a command that the kernel has to recover", (real_drives.timeouts,)),
        Scenario("trim", "trims on drives with and without discard", (real_drives.trim,)),
        Scenario("adopt", "ext4 in a partition, from md and back", (with_md.adopt,)),
        Scenario("md-kinds", "other md arrays, adopted or refused", (with_md.kinds,)),
        Scenario("grow", "a mounted ext4 is grown, and then handed to md", (with_md.grow,)),
        Scenario(
            "crypt",
            "members on dm-crypt, across a reboot",
            (real_drives.crypt_first_boot, real_drives.crypt_second_boot),
            under_systemd=True,
        ),
        Scenario(
            "systemd",
            "the units, fstab and two reboots",
            (systemd_first_boot, systemd_second_boot, systemd_third_boot),
            under_systemd=True,
        ),
    )
}
