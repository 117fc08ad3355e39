"""What the scenarios do inside the guest."""

import json
import os
import re
import signal
import subprocess
import sys
import time
from concurrent.futures import Future
from contextlib import suppress
from pathlib import Path
from threading import Event, Thread

from toleraid.daemon.common.control_client import request
from toleraid.daemon.common.errors import OperatorError
from toleraid.daemon.common.location import locate

MIB = 1 << 20
TOLERAID = sys.executable, "-m", "toleraid"
MOUNT = Path("/mnt")
PATIENCE_SECONDS = 240


def note(*words):
    print(f"[{time.monotonic():6.1f}]", *words, flush=True)


def sh(*argv, refused=None, **keywords):
    """Returns its output. With `refused`, it must exit 1 and say those words."""
    note(*argv)
    done = subprocess.run(
        list(map(str, argv)), capture_output=True, text=True, timeout=PATIENCE_SECONDS, **keywords
    )
    print(done.stderr, end="", flush=True)
    if refused:
        assert done.returncode == 1 and refused in done.stderr, (done.returncode, done.stderr)
    else:
        assert done.returncode == 0, (argv, done.returncode, done.stdout[-300:], done.stderr[-300:])
    return done.stdout.strip()


def toleraid(*words, **keywords):
    return sh(*TOLERAID, *words, **keywords)


def until(what, condition, pause_seconds=0.5):
    note("waiting until", what)
    deadline = time.monotonic() + PATIENCE_SECONDS
    while True:
        with suppress(OperatorError):  # The daemon is between lives.
            if result := condition():
                return result
        assert time.monotonic() < deadline, f"it never happened that {what}"
        time.sleep(pause_seconds)


def disks():
    return sorted(Path("/dev").glob("sd?"))


def start_udev():
    subprocess.Popen(["/lib/systemd/systemd-udevd"])
    until("udev listens", Path("/run/udev/control").exists)
    sh("udevadm", "trigger", "--subsystem-match=block", "--action=add", "--settle")


def rescan():
    for scan in Path("/sys/class/scsi_host").glob("*/scan"):
        scan.write_text("- - -")


def keepers():
    found = []
    for file in Path("/proc").glob("[0-9]*/cmdline"):
        with suppress(OSError):
            if b"toleraid.daemon.keeper" in file.read_bytes():
                found.append(int(file.parent.name))
    return found


def assert_no_io_errors():
    log = sh("dmesg")
    assert not re.findall(r".*(?:I/O error,? (?:on )?dev(?:ice)? nbd|EXT4-fs (?:error|warning)).*", log)


class Array:
    """3+1 on the guest's disks."""

    def __init__(self, name="tank"):
        self.name = name
        self.daemon = None

    def create(self, options=("--assume-clean",)):
        until("the disks are there", lambda: len(disks()) == 4)
        toleraid("create", self.name, *disks(), "--parity", 1, *options)
        return self

    def leave_members_to_udev(self):
        config = locate(self.name).config
        text, lists = re.subn(r"^members = \[[^\]]*\]", "", config.read_text(), flags=re.MULTILINE)
        assert lists == 1
        config.write_text(text)
        return self

    def reach(self, state):
        until(f"it is {state}", lambda: self.status()["state"] == state)

    def serve(self, *options):
        self.daemon = subprocess.Popen([*TOLERAID, "serve", self.name, *options])
        until("it is served", lambda: self.daemon.poll() is not None or self.status())
        assert self.daemon.poll() is None, "the daemon did not start"
        return self

    def stop(self):
        self.daemon.terminate()
        assert self.daemon.wait(PATIENCE_SECONDS) == 0

    def status(self):
        return request(locate(self.name), "status", timeout=PATIENCE_SECONDS)

    def pid(self, which="pid"):
        return self.status()["daemon"][which]

    def kill_engine(self):
        os.kill(engine := self.pid("engine_pid"), signal.SIGKILL)
        until("there is a new engine", lambda: self.pid("engine_pid") != engine)

    def mount_new_ext4(self):
        path = toleraid("attach", self.name)
        make_ext4(path)
        sh("mount", path, MOUNT)
        return path

    def unmount_and_check(self, path):
        sh("umount", MOUNT)
        sh("e2fsck", "-fn", path)
        assert_no_io_errors()

    def assert_parity_agrees(self):
        toleraid("wait", self.name)
        assert json.loads(toleraid("scrub", self.name, "--wait", "--json"))["mismatches"] == 0


def make_ext4(path):
    sh("mkfs.ext4", "-q", "-F", "-b", 4096, "-E", "lazy_itable_init=0", "-N", 2048, path)


class Copy:
    """Writes files of 1 MiB in the background, each unlike the others in every block."""

    _NOISE = bytes((at * at >> 3 ^ at) & 255 for at in range(4096 - 16))

    def __init__(self, folder, most_files, sync_every=None, pause_seconds=0.0):
        self.folder = folder
        self.files = 0
        self._stop = Event()
        self._outcome = Future()
        Thread(target=self._run, args=(most_files, sync_every, pause_seconds), daemon=True).start()

    @classmethod
    def contents(cls, number):
        return b"".join(b"%08d%08d" % (number, block) + cls._NOISE for block in range(MIB // 4096))

    def reach(self, files):
        until(f"{files} files are written", lambda: self.files >= files or self._outcome.done())
        if self._outcome.done():
            self._outcome.result()

    def advance(self, files=4):
        self.reach(self.files + files)
        assert not self._outcome.done(), "the copy ended too early to be interrupted"

    def finish(self):
        self._stop.set()
        self._outcome.result(PATIENCE_SECONDS)
        return self.files

    def _run(self, most_files, sync_every, pause_seconds):
        try:
            self.folder.mkdir()
            while self.files < most_files and not self._stop.wait(pause_seconds):
                with open(self.folder / str(self.files), "wb") as file:
                    file.write(self.contents(self.files))
                    if sync_every and self.files % sync_every == 0:
                        os.fsync(file.fileno())
                self.files += 1
        except Exception as error:
            self._outcome.set_exception(error)
        else:
            self._outcome.set_result(None)


def compare(folder, files):
    """Against the drives, not the cache."""
    os.sync()
    Path("/proc/sys/vm/drop_caches").write_text("1")
    note("comparing", files, "files")
    assert files and len(os.listdir(folder)) == files
    wrong = [
        number for number in range(files) if (folder / str(number)).read_bytes() != Copy.contents(number)
    ]
    assert wrong == [], f"files {wrong} differ"
