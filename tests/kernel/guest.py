"""Runs inside the guest, first as its process 1: one boot's part of a scenario, then the power switch."""

import os
import signal
import subprocess
import sys
import traceback
from contextlib import suppress
from pathlib import Path

from .scenarios import SCENARIOS
from .tools import sh

BOOTS_DONE = Path("/var/lib/kernel-test-boots")
# These would walk the host's files.
SLOW_CHORES = "ldconfig", "systemd-tmpfiles-setup", "systemd-hwdb-update", "systemd-journal-catalog-update"
UNIT = """\
[Unit]
Wants=sysinit.target
After=sysinit.target

[Service]
Type=simple
WorkingDirectory={folder}
Environment=LANG=C.UTF-8
ExecStart="{python}" -m tests.kernel.guest {scenario}
StandardOutput=tty
StandardError=tty
TTYPath=/dev/ttyS0
"""


def become_systemd(scenario):
    unit = UNIT.format(folder=os.getcwd(), python=sys.executable, scenario=scenario.name)
    Path("/etc/systemd/system/kernel-test.service").write_text(unit)
    Path("/var/log/journal").mkdir(exist_ok=True)  # So that the next boot can read how this one ended.
    if not BOOTS_DONE.exists():
        Path("/etc/machine-id").write_text(os.urandom(16).hex() + "\n")
        for name in SLOW_CHORES:
            Path(f"/etc/systemd/system/{name}.service").symlink_to(os.devnull)
    os.execv("/lib/systemd/systemd", ["systemd", "--unit=kernel-test.service", "--show-status=no"])


def become_reaper():
    """Daemons that lose their parent become ours, and hold on to their process IDs until waited for."""
    sh("mount", "-t", "tmpfs", "tmpfs", "/run")
    sh("busybox", "ip", "link", "set", "lo", "up")
    if child := os.fork():
        while os.wait()[0] != child:
            pass
        sys.exit()


def play(scenario):
    boot = int(BOOTS_DONE.read_text()) if BOOTS_DONE.exists() else 0
    BOOTS_DONE.write_text(str(boot + 1))
    try:
        return f"ok {scenario.boots[boot]() or ''}"
    except Exception as error:
        traceback.print_exc()
        with suppress(subprocess.TimeoutExpired):
            evidence = "dmesg | tail -n 30; tail /run/toleraid/*.log; journalctl --no-pager -n 120"
            subprocess.run(evidence, shell=True, timeout=60)
        place = traceback.extract_tb(error.__traceback__)[1]
        return f"FAILED line {place.lineno} of {place.name}: {error!r}"[:400]


def main(name):
    if "toleraid_run=" not in Path("/proc/cmdline").read_text():
        sys.exit(
            "This formats disks and cuts the power, so it runs only in the guest of scripts/kernel-tests."
        )
    scenario = SCENARIOS[name]
    if os.getpid() == 1:
        become_systemd(scenario) if scenario.under_systemd else become_reaper()
    verdict = play(scenario)
    with open("/dev/ttyS1", "w") as host:
        print(verdict, file=host)
    if scenario.under_systemd and verdict.startswith("ok"):
        sh("systemctl", "--no-block", "poweroff")
    else:
        Path("/proc/sysrq-trigger").write_text("o")
        signal.pause()


if __name__ == "__main__":
    main(sys.argv[1])
