"""Binding the sockets that the daemon listens on."""

import errno
import fcntl
import os
import socket
import stat
import struct
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from urllib.parse import quote

from .clock import awake_seconds
from .errors import OperatorError

LONGEST_SOCKET_PATH_BYTES = 107

_POLL_SECONDS = 0.05
_FOLDER_LOCK_SECONDS = 1.0
_CREDENTIALS = struct.Struct("iII")


class SocketInUseError(OperatorError):
    pass


@contextmanager
def short_address(path: Path) -> Iterator[str]:
    """An address for a Unix socket, however deep its folder."""
    if len(os.fsencode(path)) <= LONGEST_SOCKET_PATH_BYTES:
        yield str(path)
        return
    folder = os.open(path.parent, os.O_PATH | os.O_DIRECTORY)
    try:
        yield f"/proc/self/fd/{folder}/{path.name}"
    finally:
        os.close(folder)


class UnixListener:
    """Bound with mode 0600, and not yet listening. Replaces only a socket that nobody holds."""

    def __init__(self, path: Path, patience_seconds: float) -> None:
        """A killed daemon can hold its socket a moment longer, which `patience_seconds` allows for."""
        self.path = path
        self.socket = socket.socket(socket.AF_UNIX)
        try:
            # bind() gives the file the socket's own mode, so it is never open to others.
            os.fchmod(self.socket.fileno(), 0o600)
            deadline = awake_seconds() + patience_seconds
            while not self._bind():
                if awake_seconds() >= deadline:
                    raise SocketInUseError(f"Another program is using the socket {path}. Choose another.")
                time.sleep(_POLL_SECONDS)
            self._file = path.lstat()
        except OSError as error:
            self.socket.close()
            raise OperatorError(f"Cannot make the socket {path}: {error.strerror or error}.") from None
        except BaseException:
            self.socket.close()
            raise

    def remove(self) -> None:
        with suppress(OSError):
            now = self.path.lstat()
            # Inode numbers are reused, and a successor may have bound the path by now.
            if os.path.samestat(now, self._file) and now.st_mtime_ns == self._file.st_mtime_ns:
                self.path.unlink()
        self.socket.close()

    def _bind(self) -> bool:
        with _folder_lock(self.path.parent), short_address(self.path) as address:
            with suppress(FileNotFoundError):
                if not stat.S_ISSOCK(self.path.lstat().st_mode):
                    raise OperatorError(
                        f"{self.path} exists and is not a socket, so it was left alone. "
                        "Move it, or choose another path."
                    )
                if _is_held(address):
                    return False
                self.path.unlink()
            self.socket.bind(address)
        return True


def _is_held(address: str) -> bool:
    """A datagram probe also sees a socket that does not listen yet, and its owner sees no client."""
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as probe:
        return probe.connect_ex(address) not in (errno.ECONNREFUSED, errno.ENOENT)


@contextmanager
def _folder_lock(folder: Path) -> Iterator[None]:
    """Stops two daemons both replacing one stale socket. Anyone can hold it, so the wait is short."""
    fd = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
    try:
        deadline = awake_seconds() + _FOLDER_LOCK_SECONDS
        with suppress(OSError):  # Not every file system has locks.
            while awake_seconds() < deadline:
                with suppress(BlockingIOError):
                    fcntl.flock(fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
                    break
                time.sleep(_POLL_SECONDS)
        yield
    finally:
        os.close(fd)


def retire_listener(listener: socket.socket, path: Path) -> None:
    """For one that a dead process keeps open. Frees its port, or `path` if that leads to it."""
    if listener.family == socket.AF_UNIX:
        listener.setblocking(False)
        _turn_away(listener)  # Or its queue may have no room for the probe.
        with suppress(OSError), socket.socket(socket.AF_UNIX) as probe, short_address(path) as address:
            probe.setblocking(False)
            probe.connect(address)
            if os.getpid() in _turn_away(listener):
                path.unlink()
                listener.shutdown(socket.SHUT_RDWR)
                _turn_away(listener)
    else:
        listener.shutdown(socket.SHUT_RDWR)


def _turn_away(listener: socket.socket) -> list[int]:
    """Closes the connections that wait to be accepted, and returns the processes that made them."""
    pids = []
    with suppress(OSError):
        while True:
            with listener.accept()[0] as client:
                credentials = client.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, _CREDENTIALS.size)
                pids.append(_CREDENTIALS.unpack(credentials)[0])
    return pids


def listen_tcp(host: str, port: int) -> socket.socket:
    try:
        family, _, _, _, address = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0]
        return socket.create_server(address, family=family)
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror
        raise OperatorError(
            f"Cannot listen on {tcp_uri(host, port)}: {reason}. Change nbd.tcp in the config."
        ) from None


def unix_uri(path: Path) -> str:
    return f"nbd+unix:///?socket={quote(os.fsencode(path))}"


def tcp_uri(host: str, port: int) -> str:
    return f"nbd://[{host}]:{port}" if ":" in host else f"nbd://{host}:{port}"
