"""A snapshot in Prometheus's text format. docs/reference/metrics.md lists the metrics."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import accumulate
from typing import get_args

from prometheus_client import generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily, Metric
from prometheus_client.registry import Collector
from prometheus_client.utils import floatToGoString

from toleraid import __version__
from toleraid.drives import LATENCY_BOUNDS_SECONDS
from toleraid.engine import ArrayState, MemberState, StageStatus

from ..common.messages import Message
from ..common.text import printable
from .activity import Step
from .scrubs import ScrubRecord
from .window import summarise

Labels = dict[str, str]
Samples = Iterable[tuple[Labels, float | None]]

_BOUNDS = [*map(floatToGoString, LATENCY_BOUNDS_SECONDS), "+Inf"]

# Each table gives a key, then the metric's name and help. A name that ends in _total is a counter.
_OF_ARRAY = {
    "time": ("snapshot_timestamp_seconds", "When the engine last reported."),
    "size_bytes": ("array_size_bytes", "What the array holds."),
    "used_bytes": ("array_used_bytes", "Of that, what is not blank."),
    "parity": ("array_parity_members", "Members that a whole array can lose."),
    "redundancy": ("array_redundancy_members", "Members that it can still lose. Negative once too many are."),
    "reduced_redundancy_bytes": ("array_reduced_redundancy_bytes", "Data with less than full redundancy."),
    "unchecked_bytes": ("array_unchecked_bytes", "Data whose parity is still as md left it."),
    "growable_bytes": ("array_growable_bytes", "What `toleraid grow` would add."),
    "disputed_bytes": ("array_disputed_bytes", "Data among which shards were found to disagree."),
    "lost_bytes": ("array_lost_bytes", "Data that gives I/O errors until it is written again."),
    "connections": ("connections", "NBD clients."),
    "request_errors": ("request_errors_total", "Requests that were answered with an error."),
}
_OF_COUNTERS = {
    "hedges": ("hedges_total", "Hedges fired."),
    "hedges_won": ("hedges_won_total", "Hedges that were quicker than the member they went around."),
    "extra_read_bytes": ("extra_read_bytes_total", "Read from members for hedging and reconstruction."),
    "removed_sub_requests": ("removed_sub_requests_total", "Taken out of a queue as no longer needed."),
    "assisted_reads": ("assisted_reads_total", "Reads in the system-assisted mode."),
    "assisted_retries": ("assisted_retries_total", "Assisted reads that had to be repeated with retries on."),
    "missed_sectors": ("missed_sectors_total", "Sectors given up on by drives whose retries were off."),
    "staged_writes": ("staged_writes_total", "Writes acknowledged before they were in place, by stripe."),
    "write_hedges": ("write_hedges_total", "Writes copied to the stage because they were late in place."),
    "copy_hedges": ("copy_hedges_total", "Times that a copy went to further members because one was late."),
}
_OF_STAGE = {
    "enabled": ("stage_enabled", "1 while writes may be acknowledged from the stage."),
    "capacity_bytes": ("stage_capacity_bytes", "What the stage can hold."),
    "used_bytes": ("stage_used_bytes", "Taken by copies that are not yet recorded as in place."),
    "writes": ("stage_pending_writes", "Writes that are acknowledged, and not yet in place."),
    "write_bytes": ("stage_pending_bytes", "The size of those writes."),
    "oldest_seconds": ("stage_oldest_write_seconds", "The age of the oldest of them, or 0."),
    "kept_bytes": ("stage_kept_bytes", "Pending bytes that members refused. They are safe, and tried again."),
}
_OF_MEMBER = {
    "waiting": ("member_waiting_operations", "Operations in the member's host-side queue."),
    "in_flight": ("member_in_flight_operations", "Operations that its drive holds."),
    "slow": ("member_suspect", "1 while it is slow to read."),
    "hedges": ("member_hedges_total", "Reads hedged because of it."),
    "read_errors": ("member_read_errors_total", "Reads that it failed."),
    "repaired_sectors": ("member_repaired_sectors_total", "Sectors of 4 KiB rewritten on it from parity."),
    "stale_bytes": ("member_stale_bytes", "Rows that it should hold and does not."),
}
_OF_RECENT_MEMBER = {
    "slowdown": ("member_slowdown", "Its recent latency over the median of its peers. Absent while idle."),
    "stalled_seconds": ("member_stalled_seconds", "How long it has held operations and completed none."),
}
_OF_PROGRESS = {
    "done_bytes": ("work_done_bytes", "Progress of the background work, on each member."),
    "total_bytes": ("work_size_bytes", "All of the background work, on each member."),
    "seconds_left": ("work_remaining_seconds", "Estimated time to the end of the background work."),
}
_OF_SCRUB = {
    "mismatches": ("scrub_mismatched_rows", "Rows that the running or last scrub found wrong."),
    "repaired": ("scrub_repaired_rows", "Those of them that it mended."),
}
_OF_SCRUB_RECORD = {
    "first_served": ("first_served_timestamp_seconds", "When the record of scrubs begins."),
    "finished": ("last_scrub_timestamp_seconds", "When a scrub last finished, or 0."),
    "bad_rows": ("last_scrub_bad_rows", "Rows that it left mismatched or unreadable."),
}


def render(name: str, steps: Sequence[Step], engine_exits: int, scrubs: ScrubRecord | None) -> bytes:
    """`steps` is the recent window, and is empty while there is no engine."""
    return generate_latest(_Scrape({"array": printable(name)}, steps, engine_exits, scrubs))


class _Scrape(Collector):
    def __init__(
        self, array: Labels, steps: Sequence[Step], engine_exits: int, scrubs: ScrubRecord | None
    ) -> None:
        self._array, self._steps, self._engine_exits, self._scrubs = array, steps, engine_exits, scrubs

    def collect(self) -> Iterator[Metric]:
        array = self._array
        yield _family("engine_up", "1 while the engine serves.", [(array, bool(self._steps))])
        yield _family("engine_exits_total", "Times that the engine has died.", [(array, self._engine_exits)])
        if self._scrubs:
            yield from _tabled(_OF_SCRUB_RECORD, [(array, vars(self._scrubs))])
        if self._steps:
            snapshot, recent = self._steps[-1].snapshot, summarise(self._steps)
            yield from _array_metrics(array, snapshot)
            yield from _member_metrics(array, snapshot["members"])
            yield from _tabled(_OF_RECENT_MEMBER, _labelled(array, recent["members"]))
            tails = (({**array, "rank": str(rank)}, tail) for rank, tail in enumerate(recent["tails"], 1))
            yield _family("tail_slowdown", "The three largest slowdowns of members.", tails)


def _array_metrics(array: Labels, snapshot: Message) -> Iterator[Metric]:
    traits = {key: str(snapshot[key]) for key in ("uuid", "layout", "consistency", "policy")}
    yield _family("array_info", "How it is served.", [({**array, **traits, "version": __version__}, 1)])
    states = [state for state in get_args(ArrayState) if state != "stopped"]
    yield _family("array_state", "1 for the array's state.", _one_of(states, [(array, snapshot)]))
    yield from _tabled(_OF_ARRAY, [(array, snapshot)])
    yield from _tabled(_OF_COUNTERS, [(array, snapshot["counters"])])
    yield from _tabled(_OF_STAGE, [(array, snapshot["stage"] or vars(StageStatus(enabled=False)))])
    yield from _latencies("request", "clients' requests", [(array, snapshot)])
    if progress := snapshot["progress"]:
        yield from _tabled(_OF_PROGRESS, [({**array, "work": progress["work"]}, progress)])
    if scrub := snapshot["scrub"]:
        yield from _tabled(_OF_SCRUB, [(array, scrub)])


def _member_metrics(array: Labels, snapshots: Sequence[Message]) -> Iterator[Metric]:
    members = _labelled(array, snapshots)
    drives = (
        ({**labels, **{key: printable(drive[key] or "") for key in ("model", "serial", "by_id")}}, 1)
        for labels, member in members
        if (drive := member.get("drive"))
    )
    yield _family("member_info", "The drive behind a member.", drives)
    yield _family("member_state", "1 for the member's state.", _one_of(get_args(MemberState), members))
    yield from _tabled(_OF_MEMBER, members)
    yield from _latencies("member_operation", "operations at the drive", members)


def _labelled(array: Labels, members: Sequence[Message]) -> list[tuple[Labels, Message]]:
    """A dead drive and its replacement can share both slot and path, so it takes the UUID too."""

    def labels(member: Message) -> Labels:
        slot = "spare" if member["slot"] is None else str(member["slot"])
        return {**array, "slot": slot, "path": printable(member["path"] or ""), "uuid": member["uuid"] or ""}

    return [(labels(member), member) for member in members]


def _one_of(states: Sequence[str], sources: Sequence[tuple[Labels, Message]]) -> Samples:
    for labels, source in sources:
        yield from (({**labels, "state": state}, source["state"] == state) for state in states)


def _tabled(table: dict[str, tuple[str, str]], sources: Sequence[tuple[Labels, Message]]) -> Iterator[Metric]:
    for key, (name, meaning) in table.items():
        yield _family(name, meaning, ((labels, source[key]) for labels, source in sources))


def _latencies(stem: str, what: str, sources: Sequence[tuple[Labels, Message]]) -> Iterator[Metric]:
    name = f"toleraid_{stem}_duration_seconds"
    family = HistogramMetricFamily(name, f"Latency of {what}.")
    sizes = []
    for source_labels, source in sources:
        for operation, histogram in source["latencies"].items():
            labels = {**source_labels, "operation": operation}
            for bound, count in zip(_BOUNDS, accumulate(histogram["counts"]), strict=True):
                family.add_sample(f"{name}_bucket", {**labels, "le": bound}, count)
            family.add_sample(f"{name}_count", labels, sum(histogram["counts"]))
            family.add_sample(f"{name}_sum", labels, histogram["seconds"])
            if operation != "flush":
                sizes.append((labels, histogram["bytes"]))
    yield family
    yield _family(f"{stem}_bytes_total", f"Moved by {what}.", sizes)


def _family(name: str, meaning: str, samples: Samples) -> Metric:
    name = f"toleraid_{name}"
    family = (CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily)(name, meaning)
    for labels, value in samples:
        if value is not None:
            family.add_sample(name, labels, float(value))
    return family
