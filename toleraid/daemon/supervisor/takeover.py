"""Taking over from an engine that has died while a drive hangs.

The kernel keeps such a process until the drive answers, and with it every socket and every drive's claim.
"""

import os
import socket
import time
import zlib
from contextlib import suppress
from pathlib import Path
from uuid import UUID

from ..common.clock import awake_seconds
from ..common.location import Location
from ..common.log import log
from ..common.processes import copy_descriptor, death, disarm_ring, open_files
from ..common.sockets import retire_listener

_VANISH_SECONDS = 0.5
_DRAIN_SECONDS = 3.0
_POLL_SECONDS = 0.05
_RETRY_SECONDS = 0.5
_MARK_IS_AMONG_THE_FIRST = 256
_STANDARD_STREAMS = 3  # They may be sockets too, and shared with us.


class Takeover:
    """Only for the holder of the array's control socket, so that no two daemons take over at once."""

    def __init__(self, location: Location, array: UUID) -> None:
        name = f"toleraid {array} {zlib.crc32(os.fsencode(location.config)):08x}"
        self.mark = os.memfd_create(name)
        """An empty file for each engine to keep open. Its name says whose engine that is, or was."""
        self._mark_link = f"/memfd:{name} (deleted)"

    def take_over(self, successor: int, nbd_socket: Path | None = None) -> list[int]:
        """Disconnects the dead engines' clients, and returns descriptors of their drives.

        With `nbd_socket`, their listeners are not ours, and make way. Waits if the system refuses.
        """
        said = None
        while True:
            dead = self._dead_engines(successor)
            drives: list[int] = []
            try:
                if killed := [pid for pid in dead if (end := death(pid)) and not end.complete]:
                    raise OSError(0, f"process {killed[0]} is stuck in a system call")
                for pid in dead:
                    self._strip(pid, nbd_socket, drives)
                return drives
            except OSError as error:
                for fd in drives:
                    os.close(fd)
                if error.strerror != said and not isinstance(error, ProcessLookupError):
                    said = error.strerror
                    log(
                        "error",
                        "A dead engine holds the members until a hung drive answers, and they cannot be "
                        f"taken from it ({said}). Data is safe. The array waits for that drive: "
                        "reset or unplug it.",
                    )
            time.sleep(_RETRY_SECONDS)

    def _dead_engines(self, successor: int) -> list[int]:
        """Names none while another lives: it may be using the very descriptors that the dead ones hold."""
        began = awake_seconds()
        while engines := self._engines(but=(os.getpid(), successor)):
            all_dead = all(map(death, engines))
            if awake_seconds() - began >= (_VANISH_SECONDS if all_dead else _DRAIN_SECONDS):
                return engines if all_dead else []
            time.sleep(_POLL_SECONDS)
        return []

    def _engines(self, but: tuple[int, ...]) -> list[int]:
        pids = map(int, filter(str.isdecimal, os.listdir("/proc")))
        return [pid for pid in pids if pid not in but and self._is_marked(pid)]

    def _is_marked(self, pid: int) -> bool:
        with suppress(OSError):
            if os.stat(f"/proc/{pid}").st_uid == os.geteuid():  # Anyone can name a file so.
                return self._mark_link in open_files(pid, _MARK_IS_AMONG_THE_FIRST).values()
        return False

    def _strip(self, pid: int, nbd_socket: Path | None, drives: list[int]) -> None:
        pidfd = os.pidfd_open(pid)
        try:
            if not (self._is_marked(pid) and death(pid)):  # Only now is the number sure to be its own.
                return
            for fd, name in open_files(pid).items():
                if fd < _STANDARD_STREAMS or name == self._mark_link:
                    continue
                if name.startswith("socket:"):
                    _disconnect(copy_descriptor(pidfd, fd), nbd_socket)
                elif name.startswith("/") and name != "/dev/zero":
                    drives.append(copy_descriptor(pidfd, fd))
                elif name == "anon_inode:[io_uring]":
                    disarm_ring(pidfd, fd)
        except OSError:
            if self._is_marked(pid):
                raise
            raise ProcessLookupError from None
        finally:
            os.close(pidfd)


def _disconnect(fd: int, nbd_socket: Path | None) -> None:
    with socket.socket(fileno=fd) as sock, suppress(OSError):  # Its client may have left.
        if not sock.getsockopt(socket.SOL_SOCKET, socket.SO_ACCEPTCONN):
            sock.shutdown(socket.SHUT_RDWR)
        elif nbd_socket:
            retire_listener(sock, nbd_socket)
