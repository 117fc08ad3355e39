"""The arrays that a trace can be replayed against."""

import tempfile
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path

from toleraid.bench.harness import LocalArray
from toleraid.bench.preflight import check_overwritable, check_room, least_member_bytes
from toleraid.daemon.common.control_client import request
from toleraid.daemon.common.errors import OperatorError, UsageError
from toleraid.daemon.common.location import Location, locate
from toleraid.daemon.common.text import format_size

from .feed import Feed
from .outcome import Outcome
from .pipeline import Pipeline
from .player import Player, Progress, Rules

_ANSWER_SECONDS = 30.0
_LAST_ANSWER_SECONDS = 3.0
_SLOW_SLOT = 1


@dataclass(frozen=True)
class Temporary:
    """Its fields are the JSON keys."""

    members: int = 8
    parity: int = 2
    chunk_bytes: int = 64 << 10
    consistency: str = "journal"
    size_bytes: int = 256 << 20
    latency_seconds: float = 0.0
    slowdown: float = 1.0
    folder: str = field(default_factory=tempfile.gettempdir)

    @property
    def data(self) -> int:
        return self.members - self.parity

    def member_bytes(self) -> int:
        return least_member_bytes(self.members, self.parity, self.chunk_bytes, self.size_bytes)

    def check(self) -> None:
        check_room(Path(self.folder), self.members * self.member_bytes())


@contextmanager
def temporary_array(plan: Temporary, policy: str) -> Iterator[Location]:
    """Served, and full of data."""
    with tempfile.TemporaryDirectory(prefix="toleraid-replay-", dir=plan.folder) as folder:
        array = LocalArray(Path(folder), plan.members, name="replay")
        shape = "--parity", plan.parity, "--chunk", plan.chunk_bytes, "--consistency", plan.consistency
        array.create(*shape, size=str(plan.member_bytes()))
        try:
            array.start("--policy", policy, *(["--emulate"] if plan.latency_seconds else []))
            array.fill(plan.size_bytes)
            if plan.latency_seconds:
                array.emulate(latency=plan.latency_seconds)
                array.emulate(array.members[_SLOW_SLOT], slowdown=plan.slowdown)
            yield locate(str(array.config))
        finally:
            array.kill()  # Its data is worth nothing, and draining a slow drive could take minutes.


def check_served(location: Location, rules: Rules, warn: Callable[[str], None]) -> None:
    status = request(location, "status", timeout=_ANSWER_SECONDS)
    if (rules.size_bytes or 0) > status["size_bytes"]:
        raise UsageError(f"--size is more than the {format_size(status['size_bytes'])} of {location.name}.")
    if rules.writes:
        check_overwritable(location, status)
    if status["state"] == "syncing":
        warn(
            f"Array {location.name} is still syncing. If it is new, parts of it are read without a drive, "
            "which flatters the result. toleraid wait returns when that is over."
        )
    elif status["state"] != "clean":
        warn(f"Array {location.name} is {status['state']}, and is measured as it is.")


def replay_against(location: Location, feed: Feed, rules: Rules, progress: Progress) -> Outcome:
    before = request(location, "status", timeout=_ANSWER_SECONDS)
    path = Path(before["daemon"]["socket"])
    try:
        pipeline = Pipeline(path, _ANSWER_SECONDS)
    except OSError as error:
        raise OperatorError(f"Cannot connect to {path}: {error.strerror or error}. See its log.") from None
    with closing(pipeline):
        outcome = Player(feed, pipeline, rules).play(progress)
    outcome.policy = before["policy"]
    with suppress(OperatorError):  # The figures are worth having even if the daemon is gone.
        after = request(location, "status", timeout=_LAST_ANSWER_SECONDS)
        if not outcome.failure:
            outcome.hedges = after["counters"]["hedges"] - before["counters"]["hedges"]
    return outcome
