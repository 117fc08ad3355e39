"""An array that is being served, and the changes that a run makes to it and takes back."""

import os
import shlex
import signal
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from random import Random
from typing import Any, NamedTuple

from toleraid.bench.arrivals import run_arrivals
from toleraid.bench.fio import Job, Result, run_fio
from toleraid.daemon.common.control_client import NotServingError, request
from toleraid.daemon.common.errors import OperatorError
from toleraid.daemon.common.location import Location
from toleraid.daemon.common.messages import Message
from toleraid.daemon.common.signals import HELD_SIGNALS
from toleraid.daemon.common.sockets import short_address, unix_uri
from toleraid.nbd import Client
from toleraid.policy import Policy

_ANSWER_SECONDS = 30.0
_PROBE_BYTES = 4096
_PROBE_SECONDS = 0.3
_SAMPLED_BLOCKS = 100


@contextmanager
def uninterrupted() -> Iterator[None]:
    """A signal waits until the end, so that it cannot leave a clean-up half done."""
    before = signal.pthread_sigmask(signal.SIG_BLOCK, HELD_SIGNALS)
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


class Emulation(NamedTuple):
    """One member's keys of [emulation]."""

    own: Message
    effective: Message
    """With those for all members."""


class Served:
    def __init__(self, location: Location) -> None:
        self.location = location
        self.found = self.status()
        """Its status before any run."""
        self._socket = Path(self.found["daemon"]["socket"])

    def status(self) -> Message:
        status: Message = self._ask("status")
        return status

    def run(self, job: Job) -> Result:
        with short_address(self._socket) as address:
            # To fio, "self" would be fio.
            uri = unix_uri(Path(address.replace("/proc/self/", f"/proc/{os.getpid()}/", 1)))
            return run_fio(job, uri)

    def run_at(self, job: Job, per_second: float) -> Result:
        return run_arrivals(job, per_second, self._socket)

    def settle(self) -> None:
        """Waits for a member that writes went on without, so that its catch-up is in no later run."""
        if self.found["state"] == "clean":  # Or it could be a rebuild of hours.
            request(self.location, "wait")

    def zero_share(self, span_bytes: int, rng: Random) -> float:
        """Of a sample of blocks, those that hold only zeros."""
        with short_address(self._socket) as address, Client(address) as client:
            offsets = (rng.randrange(span_bytes // _PROBE_BYTES) for _ in range(_SAMPLED_BLOCKS))
            blocks = [client.read(offset * _PROBE_BYTES, _PROBE_BYTES) for offset in offsets]
        return blocks.count(bytes(_PROBE_BYTES)) / len(blocks)

    def usual_read_seconds(self, span_bytes: int) -> float:
        probe = Job("randread", _PROBE_BYTES, seconds=_PROBE_SECONDS, span_bytes=span_bytes)
        return self.run(probe).read.percentile_seconds(50)

    def emulation(self, member: str) -> Emulation:
        return Emulation(**self._ask("emulation", device=member))

    @contextmanager
    def following(self, policy: Policy) -> Iterator[None]:
        before = self.status()["policy"]
        if policy == before:
            yield
            return
        with self._changed("set_reads", {"reads": {"policy": policy}}, {"reads": {"policy": before}}):
            yield

    @contextmanager
    def emulating(self, member: str, keys: Message, own: Message) -> Iterator[None]:
        """Lays `keys` over the member's `own`."""
        during, after = ({"device": member, "behaviour": each} for each in (own | keys, own))
        with self._changed("emulate", during, after):
            yield

    @contextmanager
    def _changed(self, command: str, during: Message, after: Message) -> Iterator[None]:
        try:
            with uninterrupted():  # Or the daemon might apply it after its undoing.
                self._ask(command, **during)
            yield
        finally:
            with uninterrupted():
                self._put_back(command, after)

    def _put_back(self, command: str, arguments: Message) -> None:
        try:
            self._ask(command, **arguments)
        except NotServingError:
            pass  # The change was only in the daemon's memory.
        except OperatorError as error:
            raise OperatorError(
                f"{error} So the array may still have the benchmark's policy or slow drive. Its data is "
                f"safe. Check with: toleraid top {shlex.quote(self.location.argument)}"
            ) from None

    def _ask(self, command: str, **arguments: object) -> Any:
        return request(self.location, command, timeout=_ANSWER_SECONDS, **arguments)
