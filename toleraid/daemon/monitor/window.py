"""The last few seconds: rates, latencies, and each member's slowdown over the median of its peers.

The Tail at Store (3.3) divides a drive's mean latency by its group's median. Hedging takes reads away
from a slow member and leaves it the writes, so here each kind of operation has a median of its own: a
slowdown is the time a member took, over the time that those medians allow for the same operations.
"""

from collections.abc import Mapping, Sequence
from itertools import takewhile
from statistics import median_low

from ..common.messages import Message
from .activity import OPERATIONS, STAGE_COUNTERS, Activity, Step, Work, combined, lifetime_work, total

WINDOW_SECONDS = 10.0

_OF_THE_RUN = "time", "state", "policy", "progress", "connections"
_OF_SAFETY = "parity", "redundancy", "reduced_redundancy_bytes", "lost_bytes", "disputed_bytes"
_TAILS = 3
_FEWEST_OPERATIONS = 10
_BUSY_SECONDS = 1.0  # A member can be so slow that it completes fewer than that, and it is not idle.
_FEWEST_PEERS = 2
_MEASURED_STATES = ("active", "lagging")


def summarise(steps: Sequence[Step]) -> Message:
    """Takes the window's steps, oldest first."""
    latest = steps[-1]
    snapshot = latest.snapshot
    seconds = sum(step.seconds for step in steps)
    activities = {uuid: _in_present_state(steps, uuid) for uuid in latest.members}
    slowdowns = _slowdowns(latest, {uuid: activity for uuid, (activity, _) in activities.items()})
    members = [
        {
            **{key: value for key, value in member.items() if key not in ("latencies", "hedges")},
            **_figures(*activities.get(member["uuid"], (Activity(), 0.0))),
            "slowdown": slowdowns.get(member["uuid"]),
            "stalled_seconds": latest.stalled_seconds(member["uuid"]),
        }
        for member in snapshot["members"]
    ]
    return {
        **{key: snapshot[key] for key in (*_OF_THE_RUN, *_OF_SAFETY)},
        "window_seconds": seconds,
        **_figures(combined(step.clients for step in steps), seconds),
        "tails": sorted(slowdowns.values(), reverse=True)[:_TAILS],
        "stage": snapshot["stage"] and snapshot["stage"] | _stage_rates(steps, seconds),
        "members": members,
    }


def _stage_rates(steps: Sequence[Step], seconds: float) -> Message:
    return {
        f"{key}_per_second": sum(step.stage_counts[key] for step in steps) / seconds if seconds else 0.0
        for key in STAGE_COUNTERS
    }


def _in_present_state(steps: Sequence[Step], uuid: str) -> tuple[Activity, float]:
    """Or a member that was rebuilt a moment ago would be judged by the rebuild's large writes."""
    measured = steps[-1].states[uuid] in _MEASURED_STATES

    def alike(step: Step) -> bool:
        return uuid in step.states and (step.states[uuid] in _MEASURED_STATES) == measured

    run = list(takewhile(alike, reversed(steps)))
    if len(run) < len(steps):
        run.pop()  # The change came part-way through this one.
    return combined(step.members[uuid] for step in run), sum(step.seconds for step in run)


def _figures(activity: Activity, seconds: float) -> Message:
    per_second = 1 / seconds if seconds else 0.0
    figures: Message = {"hedges_per_second": activity.hedges * per_second}
    for operation, work in activity.work.items():
        figures[operation] = {
            "per_second": work.operations * per_second,
            "bytes_per_second": work.bytes * per_second,
            "mean_seconds": work.mean_seconds,
            "p99_seconds": work.quantile_seconds(0.99),
        }
    return figures


def _slowdowns(latest: Step, activities: Mapping[str, Activity]) -> dict[str, float]:
    peers = {uuid: activity for uuid, activity in activities.items() if latest.states[uuid] == "active"}
    medians = {
        operation: median
        for operation in OPERATIONS
        if (median := _median([peer.work[operation] for peer in peers.values()]))
    }
    # Reads go around these, so a few probes are all that there is to judge them by.
    avoided = {member["uuid"] for member in latest.snapshot["members"] if member["slow"]}
    slowdowns = {}
    for uuid, activity in activities.items():
        if latest.states[uuid] not in _MEASURED_STATES:
            continue
        compared = total(activity.work[operation] for operation in medians)
        if _is_busy(compared) or (uuid in avoided and compared.operations):
            allowed = sum(activity.work[operation].operations * medians[operation] for operation in medians)
            slowdowns[uuid] = compared.seconds / allowed
        if (stalled := latest.stalled_seconds(uuid)) and (usual := _usual_seconds(latest, peers)):
            # What it holds will have taken at least this long, however quick it was before.
            slowdowns[uuid] = max(slowdowns.get(uuid, 0.0), stalled / usual)
    return slowdowns


def _usual_seconds(latest: Step, peers: Mapping[str, Activity]) -> float | None:
    """While clients wait for a hung member its peers fall idle, and only their past is left to go by."""
    members = latest.snapshot["members"]
    return _median([total(peer.work.values()) for peer in peers.values()]) or _median(
        [lifetime_work(member) for member in members if member["uuid"] in peers]
    )


def _median(works: Sequence[Work]) -> float | None:
    """The lower of two middles, so that half the members cannot hide by being slow together."""
    means = [work.seconds / work.operations for work in works if _is_busy(work)]
    return median_low(means) if len(means) >= _FEWEST_PEERS else None


def _is_busy(work: Work) -> bool:
    return work.operations >= _FEWEST_OPERATIONS or (work.operations > 0 and work.seconds >= _BUSY_SECONDS)
