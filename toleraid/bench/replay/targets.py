"""The arrays that a trace can be replayed against."""

import os
import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path

from toleraid.bench.harness import LocalArray
from toleraid.daemon.control import request
from toleraid.daemon.errors import OperatorError, UsageError
from toleraid.daemon.kernel_device import find_device
from toleraid.daemon.location import Location, locate
from toleraid.daemon.messages import Message
from toleraid.daemon.text import format_size

from .feed import Feed
from .outcome import Outcome
from .pipeline import Pipeline
from .player import Player, Progress, Rules

_ANSWER_SECONDS = 30.0
_FILL_STRIPES = 16
_SLOW_SLOT = 1


@dataclass(frozen=True)
class Temporary:
    """Its fields are the JSON keys."""

    members: int = 6
    parity: int = 2
    chunk_bytes: int = 64 << 10
    consistency: str = "journal"
    member_bytes: int = 64 << 20
    latency_seconds: float = 0.0
    slowdown: float = 1.0


@contextmanager
def temporary_array(plan: Temporary, policy: str) -> Iterator[Location]:
    """Served and full of data, since what was never written is read without the work of a drive."""
    with tempfile.TemporaryDirectory(prefix="toleraid-replay-") as folder:
        if (needed := plan.members * plan.member_bytes) > shutil.disk_usage(folder).free:
            raise OperatorError(
                f"The temporary array needs {format_size(needed)}, which {Path(folder).parent} does not "
                "have. Lower --size, or set TMPDIR."
            )
        array = LocalArray(Path(folder), plan.members, name="replay")
        shape = "--parity", plan.parity, "--chunk", plan.chunk_bytes, "--consistency", plan.consistency
        made = array.run("create", *array.members, "--size", plan.member_bytes, *shape, check=False)
        if made.returncode:
            reason = made.stderr.strip().removeprefix("toleraid: ")
            raise UsageError(f"Cannot make the temporary array: {reason}")
        try:
            array.start("--policy", policy, *(["--emulate"] if plan.latency_seconds else []))
            _fill(array, _FILL_STRIPES * plan.chunk_bytes * (plan.members - plan.parity))
            if plan.latency_seconds:
                array.emulate(latency=plan.latency_seconds)
                array.emulate(array.members[_SLOW_SLOT], slowdown=plan.slowdown)
            yield locate(str(array.config))
        finally:
            array.kill()  # Its data is worth nothing, and draining a slow drive could take minutes.


def _fill(array: LocalArray, piece_bytes: int) -> None:
    piece = memoryview(os.urandom(piece_bytes))
    with array.client() as client:
        for offset in range(0, client.size_bytes, piece_bytes):
            client.write(offset, piece[: client.size_bytes - offset])
        client.flush()
    array.request("wait")


def check_served(location: Location, writes: bool, warn: Callable[[str], None]) -> None:
    status = _status(location)
    if writes and status["read_only"]:
        raise OperatorError(f"Array {location.name} is served read-only. Leave out --allow-writes.")
    if writes and find_device(location):
        raise OperatorError(
            f"Array {location.name} is attached, so a file system may be using it, and nothing was written. "
            "Detach it, or leave out --allow-writes."
        )
    if status["state"] == "syncing":
        warn(
            f"Array {location.name} is still syncing. If it is new, parts of it are read without a drive, "
            "which flatters the result. toleraid wait returns when that is over."
        )
    elif status["state"] != "clean":
        warn(f"Array {location.name} is {status['state']}, and is measured as it is.")


def replay_against(location: Location, feed: Feed, rules: Rules, progress: Progress) -> Outcome:
    before = _status(location)
    path = Path(before["daemon"]["socket"])
    try:
        pipeline = Pipeline(path, _ANSWER_SECONDS)
    except OSError as error:
        raise OperatorError(f"Cannot connect to {path}: {error.strerror or error}. See its log.") from None
    with closing(pipeline):
        outcome = Player(feed, pipeline, rules).play(progress)
    outcome.policy = before["policy"]
    if not outcome.failure:
        outcome.hedges = _status(location)["counters"]["hedges"] - before["counters"]["hedges"]
    return outcome


def _status(location: Location) -> Message:
    status: Message = request(location, "status", timeout=_ANSWER_SECONDS)
    return status
