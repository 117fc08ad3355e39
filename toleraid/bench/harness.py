"""An array made and served by the real commands, for the demo, benchmarks and tests.

For instance:

    array = LocalArray(folder).create("--parity", 2)
    with array.serving("--policy", "none"), array.client() as client:
        client.read(0, 4096)
"""

import json
import os
import signal
import subprocess
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, Self

import tomlkit

from toleraid.daemon.common.control_client import request
from toleraid.daemon.common.errors import OperatorError
from toleraid.daemon.common.launch import module_command, module_environment
from toleraid.daemon.common.location import locate
from toleraid.daemon.common.sockets import short_address, unix_uri
from toleraid.nbd import Client

Word = str | int | Path

_PATIENCE_SECONDS = 120.0
_POLL_SECONDS = 0.02
_FILL_STRIPES = 4


def run_toleraid(*words: Word, check: bool = True, **options: Any) -> subprocess.CompletedProcess[str]:
    """Runs one command. `options` are those of subprocess.run."""
    options = {"env": module_environment(), "timeout": _PATIENCE_SECONDS, **options}
    argv = [*module_command("toleraid"), *map(str, words)]
    done = subprocess.run(argv, capture_output=True, text=True, **options)
    if check and done.returncode:
        raise OperatorError(f"toleraid {words[0]} exited {done.returncode}: {done.stderr.strip()}")
    return done


class LocalArray:
    """Its config, socket and log are in `folder`, and so are its members unless others are given."""

    def __init__(self, folder: Path, members: int | Sequence[str | Path] = 6, name: str = "array") -> None:
        if isinstance(members, int):
            members = [folder / f"{name}-disk{slot}" for slot in range(members)]
        self.folder = folder
        self.members = [Path(member) for member in members]
        self.config = folder / f"{name}.toml"
        self.socket = folder / f"{name}.sock"
        self.uri = unix_uri(self.socket)
        self.log_file = folder / f"{name}.log"
        self.daemon: subprocess.Popen[bytes] | None = None

    def create(self, *flags: Word, size: str = "32m") -> Self:
        """Members that do not exist become sparse files of `size`."""
        self.run("create", *self.members, "--size", size, *flags)
        return self

    def configure(self, table: str, **keys: object) -> None:
        """Sets keys in the config, for the next start or reload."""
        document = tomlkit.parse(self.config.read_text())
        document.setdefault(table, {}).update(keys)
        self.config.write_text(tomlkit.dumps(document))

    def run(self, command: str, *words: Word, check: bool = True) -> subprocess.CompletedProcess[str]:
        return run_toleraid(command, self.config, *words, check=check)

    def json(self, command: str, *words: Word) -> Any:
        """What a command reports, whatever its exit code."""
        done = self.run(command, *words, "--json", check=False)
        if not done.stdout:
            raise OperatorError(f"toleraid {command} reported nothing: {done.stderr.strip()}")
        return json.loads(done.stdout)

    def request(self, command: str, **arguments: object) -> Any:
        """Straight to the control socket, which spares starting a process."""
        return request(locate(str(self.config)), command, timeout=_PATIENCE_SECONDS, **arguments)

    def status(self) -> Any:
        return self.request("status")

    def set_reads(self, **keys: object) -> None:
        """Takes keys of the config's [reads]."""
        self.request("set_reads", reads=keys)

    def emulate(self, member: Path | None = None, **keys: object) -> None:
        """Takes keys of the config's [emulation]. The array must be served with --emulate."""
        self.request("emulate", device=member and str(member), behaviour=keys)

    @contextmanager
    def client(self) -> Iterator[Client]:
        with short_address(self.socket) as address:
            client = Client(address)
        try:
            yield client
        finally:
            client.close()

    def fill(self, size_bytes: int) -> None:
        """At least that much, since what was never written is read without the work of a drive."""
        status = self.status()
        piece = memoryview(os.urandom(_FILL_STRIPES * status["data"] * status["chunk_bytes"]))
        with self.client() as client:
            for offset in range(0, size_bytes, len(piece)):
                client.write(offset, piece[: client.size_bytes - offset])
            client.flush()
        self.request("wait")

    @property
    def log(self) -> str:
        """Of the latest start."""
        return self.log_file.read_text()

    def spawn(self, *flags: Word, **options: Any) -> subprocess.Popen[bytes]:
        """Starts `serve` in a process group of its own. `options` are those of subprocess.Popen."""
        assert self.daemon is None
        argv = [
            *module_command("toleraid"),
            *map(str, ("serve", self.config, "--socket", self.socket, "--metrics", "off", *flags)),
        ]
        with self.log_file.open("wb") as log:
            options = {"env": module_environment(), "stdout": log, "stderr": log, **options}
            self.daemon = subprocess.Popen(argv, stdin=subprocess.DEVNULL, start_new_session=True, **options)
        return self.daemon

    def start(self, *flags: Word, **options: Any) -> None:
        """Returns once the array is being served."""
        daemon = self.spawn(*flags, **options)
        deadline = time.monotonic() + _PATIENCE_SECONDS
        while not self._is_ready(daemon):
            if daemon.poll() is not None or time.monotonic() > deadline:
                self.kill()
                raise OperatorError(f"toleraid serve did not start: {self.log.strip()}")
            time.sleep(_POLL_SECONDS)

    def stop(self) -> int:
        """Sends SIGTERM, and returns the exit code."""
        assert self.daemon is not None
        try:
            self.daemon.terminate()
            return self.daemon.wait(_PATIENCE_SECONDS)
        finally:
            self.kill()

    def kill(self) -> None:
        """kill -9 of both processes, if there are any."""
        if daemon := self.daemon:
            with suppress(ProcessLookupError):
                os.killpg(daemon.pid, signal.SIGKILL)
            daemon.wait()
            self.daemon = None

    @contextmanager
    def serving(self, *flags: Word, **options: Any) -> Iterator[Self]:
        """Raises OperatorError unless the daemon stops cleanly at the end, or was ended before."""
        try:
            self.start(*flags, **options)
            yield self
            if self.daemon and (code := self.stop()):
                raise OperatorError(f"toleraid serve exited {code}: {self.log.strip()}")
            if "Traceback" in self.log:
                raise OperatorError(f"The engine crashed: {self.log.strip()}")
        finally:
            self.kill()

    def _is_ready(self, daemon: subprocess.Popen[bytes]) -> bool:
        """The NBD socket alone could be that of a daemon which was killed a moment ago."""
        with suppress(OperatorError, OSError):
            return bool(self.status()["daemon"]["pid"] == daemon.pid)
        return False
