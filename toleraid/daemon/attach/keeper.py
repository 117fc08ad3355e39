"""The process that gives an attached device a new link whenever its old one dies.

The kernel does not say whether it took a link that was offered, and ignores one that comes before it
has noticed the old one's end. So the keeper watches a connection of its own for the engine's end, and
repeats its offer: soon after a reconnection, then seldom. An offer that is not needed does no harm.

It runs when memory is full of pages that only it can unblock, so it imports nothing late.
"""

import fcntl
import os
import signal
import subprocess
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path

from ..common.clock import awake_seconds
from ..common.errors import OperatorError
from ..common.launch import module_command, module_environment
from ..common.location import Location
from ..common.log import log
from ..common.reclaim import become_io_flusher, lock_memory
from ..common.signals import HELD_SIGNALS, STOP_SIGNALS, hold_signals
from ..systemd.notify import notify
from . import attachment, kernel_device
from .kernel_device import Device, find_device
from .kernel_link import Link, another_link, open_link

_RETRY_SECONDS = 0.25
_CHECK_SECONDS = 1.0
_FIRST_REPEAT_SECONDS = 0.5
_LAST_REPEAT_SECONDS = 15.0
_UNMOUNT_SECONDS = 120.0


def ensure_keeper(location: Location, device: Device) -> None:
    """Starts one in the background, unless the device has one. Returns once it is on watch."""
    with device.identity.locked():
        lock_fd = _open_keeper_file(device)
        try:
            fcntl.flock(lock_fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            os.close(lock_fd)
            return
        fcntl.flock(lock_fd, fcntl.LOCK_SH)
    log_file = kernel_device.RUN_FOLDER / f"{device.identity.name}.keeper.log"
    try:
        with log_file.open("w") as errors:
            keeper = subprocess.Popen(
                [*module_command("toleraid.daemon.keeper"), str(location.config), str(lock_fd)],
                env=module_environment(),
                pass_fds=[lock_fd],
                cwd="/",
                start_new_session=True,
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                stderr=errors,
            )
    finally:
        os.close(lock_fd)
    assert keeper.stdout
    with keeper.stdout:
        if not keeper.stdout.readline():
            raise OperatorError(
                f"{device.identity.path} is attached, but would not outlast a restart of the daemon: "
                f"its keeper did not start. See {log_file}, then attach again."
            )


class Keeper:
    def __init__(self, location: Location, device: Device, lock_fd: int | None = None) -> None:
        """`lock_fd` is the device's keeper file, if it is already open and locked."""
        hold_signals()
        if lock_fd is None:
            with device.identity.locked():
                lock_fd = _open_keeper_file(device)
                fcntl.flock(lock_fd, fcntl.LOCK_SH)
        self._location = location
        self._device = device
        self._path = device.identity.path
        self._lock_fd = lock_fd
        self._driver = attachment.open_driver()
        self._complaint: str | None = None
        for refusal in filter(None, [become_io_flusher(), lock_memory(populate=True)]):
            log("warning", f"Reconnecting may stall when memory is short: {refusal}.")
        with suppress(OSError):
            Path("/proc/self/oom_score_adj").write_text("-1000")
        # On its own thread, so that the device is still kept while a stop waits for it or flushes it.
        threading.Thread(target=self._keep_linked, daemon=True).start()

    def run(self) -> None:
        """Until the device is detached, or SIGTERM or SIGINT."""
        log("info", f"Keeping {self._path} ({self._device.node}) connected to array {self._location.name}.")
        notify("READY=1")
        while self._is_wanted():
            received = signal.sigtimedwait(HELD_SIGNALS, _CHECK_SECONDS)
            if received and received.si_signo in STOP_SIGNALS:
                self._stop()
                return
        with self._device.identity.locked():
            if os.fstat(self._lock_fd).st_nlink:  # Disconnected by another tool, which knew no stable name.
                self._tidy()
        log("info", f"{self._path} was detached.")

    def _tidy(self) -> None:
        if all(other.identity.name != self._device.identity.name for other in kernel_device.devices()):
            self._device.withdraw()

    def _is_wanted(self) -> bool:
        return os.fstat(self._lock_fd).st_nlink > 0 and self._device.is_connected()

    def _stop(self) -> None:
        notify("STOPPING=1")
        claim = self._device.claim()
        if claim is None and _machine_is_stopping():
            # systemd knows to unmount first only what fstab mounts by the stable name. The daemon stops
            # after we do, so waiting here gives the other mounts their turn.
            deadline = awake_seconds() + _UNMOUNT_SECONDS
            while (claim := self._device.claim()) is None and awake_seconds() < deadline:
                time.sleep(_RETRY_SECONDS)
            if claim is None:
                os.sync()  # The last chance, while there is a daemon.
        if claim is None:
            log(
                "warning",
                f"{self._path} is {self._device.describe_use()}, so it stays attached. "
                "It needs toleraid attach again to outlast a restart of the daemon.",
            )
            return
        attachment.flush_and_disconnect(self._location, self._device, claim)
        log("info", f"{self._path} was detached.")

    def _keep_linked(self) -> None:
        while True:
            try:
                self._hold_one_link()
            except Exception as error:  # Whatever it was, giving up would end in I/O errors.
                self._complain(error)
            time.sleep(_RETRY_SECONDS)

    def _hold_one_link(self) -> None:
        link = open_link(self._location)
        with link.socket:
            attachment.check_fit(self._device, link)
            self._offer(link)
            if self._complaint is not None:
                self._complaint = None
                log("info", f"{self._path} is connected again.")
            notify(f"STATUS={self._path} is {self._device.node}")
            seconds = _FIRST_REPEAT_SECONDS
            while not link.has_died(within_seconds=seconds):
                spare = another_link(link.status)
                with spare.socket:
                    if not link.has_died():  # So the spare leads to the same engine.
                        self._offer(spare)
                seconds = min(seconds * 2, _LAST_REPEAT_SECONDS)
        self._complain("The connection to the daemon has ended.")

    def _offer(self, link: Link) -> None:
        with self._device.identity.locked():
            if self._is_wanted():
                attachment.offer(self._driver, self._device, link)

    def _complain(self, cause: object) -> None:
        if str(cause) == self._complaint:
            return
        self._complaint = str(cause)
        with suppress(OSError), self._device.identity.locked():  # The lock lets a detach finish first.
            if not self._is_wanted():
                return
        log("warning", f"I/O on {self._path} waits for the daemon. {cause}")
        notify("STATUS=Waiting for the daemon")


def _open_keeper_file(device: Device) -> int:
    return os.open(device.keeper_file, os.O_RDONLY | os.O_CREAT, 0o600)


def _machine_is_stopping() -> bool:
    try:
        answer = subprocess.run(["systemctl", "is-system-running"], capture_output=True, check=False)
    except OSError:
        return False
    return answer.stdout.strip() == b"stopping"


def main(config: str, lock_fd: str) -> None:
    location = Location(config, Path(config))
    try:
        if device := find_device(location):
            keeper = Keeper(location, device, int(lock_fd))
            print("ready", flush=True)
            keeper.run()
    except OperatorError as error:
        log("error", str(error))
        sys.exit(error.exit_code)
