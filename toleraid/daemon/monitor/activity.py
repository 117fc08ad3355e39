"""What happened between two snapshots. Their counts start again with the engine, or a member's opening."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from itertools import accumulate, zip_longest

from toleraid.drives import LATENCY_BOUNDS_SECONDS

from ..common.messages import Message

OPERATIONS = ("read", "write", "flush")
STAGE_COUNTERS = ("staged_writes", "write_hedges", "copy_hedges")

_STALL_SECONDS = 2.0
_LONGEST_STEP_SECONDS = 5.0  # Snapshots come every second, so more is a clock that was set, or a suspend.
_LONGEST_SILENT_STEP_SECONDS = 1.25  # The rest of a longer step was our own pause, and not the drive's.


@dataclass(frozen=True)
class Work:
    """Operations that completed."""

    counts: tuple[int, ...] = ()
    seconds: float = 0.0
    bytes: int = 0

    @property
    def operations(self) -> int:
        return sum(self.counts)

    @property
    def mean_seconds(self) -> float | None:
        return self.seconds / self.operations if self.operations else None

    def quantile_seconds(self, quantile: float) -> float | None:
        """The upper bound of its bucket, or the last bound if it lies beyond them all."""
        if not (rank := quantile * self.operations):
            return None
        bucket = next(index for index, below in enumerate(accumulate(self.counts)) if below >= rank)
        return float(LATENCY_BOUNDS_SECONDS[min(bucket, len(LATENCY_BOUNDS_SECONDS) - 1)])


def total(works: Iterable[Work]) -> Work:
    busy = [work for work in works if work.counts]
    counts = tuple(map(sum, zip(*(work.counts for work in busy), strict=True)))
    return Work(counts, sum(work.seconds for work in busy), sum(work.bytes for work in busy))


@dataclass(frozen=True)
class Activity:
    """Of one member, or of the clients."""

    work: Mapping[str, Work] = field(default_factory=lambda: dict.fromkeys(OPERATIONS, Work()))
    hedges: int = 0


def combined(activities: Iterable[Activity]) -> Activity:
    parts = list(activities)
    work = {operation: total(part.work[operation] for part in parts) for operation in OPERATIONS}
    return Activity(work, sum(part.hedges for part in parts))


@dataclass(frozen=True)
class Step:
    snapshot: Message
    seconds: float
    clients: Activity
    members: Mapping[str, Activity]
    """By UUID, as are the rest."""
    states: Mapping[str, str]
    silent_seconds: Mapping[str, float]
    """How long each has held operations without completing one."""
    stage_counts: Mapping[str, int]
    """What each of `STAGE_COUNTERS` gained."""

    def stalled_seconds(self, uuid: str) -> float:
        """Zero until the silence is longer than being busy, or a seek, can explain."""
        seconds = self.silent_seconds.get(uuid, 0.0)
        return seconds if seconds >= _STALL_SECONDS else 0.0


def next_step(last: Step | None, snapshot: Message) -> Step:
    before = last.snapshot if last else {}
    seconds = min(max(snapshot["time"] - before.get("time", snapshot["time"]), 0.0), _LONGEST_STEP_SECONDS)
    earlier = {member["uuid"]: member for member in before.get("members", ())}
    members, states, silences = {}, {}, {}
    for member in snapshot["members"]:
        if not (uuid := member["uuid"]):
            continue
        was = earlier.get(uuid, {})
        members[uuid] = activity = _activity(member, was)
        states[uuid] = member["state"]
        completed = any(work.counts for work in activity.work.values())
        if last and member["in_flight"] and was.get("in_flight") and not completed:
            silences[uuid] = last.silent_seconds.get(uuid, 0.0) + min(seconds, _LONGEST_SILENT_STEP_SECONDS)
    clients = _activity(_of_clients(snapshot), _of_clients(before) if before else {})
    counted = before.get("counters", {})
    stage_counts = {key: _gain(snapshot["counters"][key], counted.get(key, 0)) for key in STAGE_COUNTERS}
    return Step(snapshot, seconds, clients, members, states, silences, stage_counts)


def lifetime_work(member: Message) -> Work:
    return total(_activity(member, {}).work.values())


def _of_clients(snapshot: Message) -> Message:
    return {"latencies": snapshot["latencies"], "hedges": snapshot["counters"]["hedges"]}


def _activity(now: Message, before: Message) -> Activity:
    old = before.get("latencies", {})
    work = {operation: _work(now["latencies"].get(operation), old.get(operation)) for operation in OPERATIONS}
    return Activity(work, _gain(now["hedges"], before.get("hedges", 0)))


def _gain(now: int, before: int) -> int:
    return now - before if now >= before else now


def _work(now: Message | None, before: Message | None) -> Work:
    if not now or now == before or not any(now["counts"]):
        return Work()
    if not before:
        return Work(tuple(now["counts"]), now["seconds"], now["bytes"])
    counts = tuple(new - old for new, old in zip_longest(now["counts"], before["counts"], fillvalue=0))
    if min(counts) < 0 or now["seconds"] < before["seconds"]:
        return _work(now, None)
    return Work(counts, now["seconds"] - before["seconds"], now["bytes"] - before["bytes"])
