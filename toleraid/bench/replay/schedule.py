"""When each request of a trace is due."""

import heapq
import math
import time
from collections.abc import Generator, Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass

from toleraid.daemon.common.errors import OperatorError

from .reading import Source, read_records
from .records import SECOND_NS, Record
from .summary import Summary

SORT_WINDOW = 1 << 16
"""Tracers log a request when it completes, or a CPU at a time, so it may be this many rows late."""

_MOST_STRAGGLERS_IN_A_ROW = 1000
_CLOCK_JUMP_NS = 30 * 86400 * SECOND_NS

Request = tuple[int, str, int, int, bool]
"""Nanoseconds into the replay, kind, offset, length and FUA. A plain tuple crosses a pipe quickest."""


@dataclass(frozen=True)
class Pace:
    speed: float = 1.0
    per_second: float | None = None
    """Evenly, in place of the trace's timing."""
    skip_seconds: float = 0.0
    """Of the trace. The times below are of the replay."""
    max_idle_seconds: float = math.inf
    duration_seconds: float = math.inf
    max_requests: int | None = None


def schedule(source: Source, pace: Pace, summary: Summary) -> Generator[Request, None, None]:
    """Keeps `summary` current with what it has yielded. Raises OperatorError, also if that is nothing."""
    max_idle_ns, duration_ns = pace.max_idle_seconds * SECOND_NS, pace.duration_seconds * SECOND_NS
    to_skip_ns = pace.skip_seconds * SECOND_NS
    trace_ns, due_ns = 0, 0.0
    whole_seconds, shared = not pace.per_second, False
    with closing(read_records(source, summary)) as records:
        for gap_ns, record in _gaps(source, _nearly_sorted(records, summary), summary):
            if record.time_rounded and not pace.per_second:
                raise OperatorError(
                    f"{source.name} has timestamps rounded by a spreadsheet, to the likes of 1.28166E+17, "
                    "so its timing is lost. Use the original trace, or pace this one with --rate."
                )
            if not summary.requests:
                to_skip_ns -= gap_ns
                if to_skip_ns > 0:
                    continue
            else:
                due_ns += min(
                    SECOND_NS / pace.per_second if pace.per_second else gap_ns / pace.speed, max_idle_ns
                )
                if due_ns >= duration_ns:
                    break
                trace_ns += gap_ns
                whole_seconds, shared = whole_seconds and not gap_ns % SECOND_NS, shared or not gap_ns
                summary.whole_seconds = whole_seconds and shared and trace_ns > 0
            _count(summary, record, trace_ns, due_ns)
            yield round(due_ns), record.kind, record.offset, record.length, record.fua
            if summary.requests == pace.max_requests:
                break
    if not summary.requests:
        which = f" that are {summary.event} events" if summary.event else ""
        where = " after the part that --skip leaves out" if pace.skip_seconds else ""
        raise OperatorError(f"{source.name} has no requests{which}{where}.")


def _count(summary: Summary, record: Record, trace_ns: int, due_ns: float) -> None:
    totals = summary.kinds[record.kind]
    totals.requests += 1
    totals.bytes += record.length
    summary.requests += 1
    summary.rounded_offsets += record.offset_rounded
    summary.extent_bytes = max(summary.extent_bytes, record.offset + record.length)
    summary.trace_seconds = trace_ns / SECOND_NS
    summary.replay_seconds = round(due_ns) / SECOND_NS


def _nearly_sorted(records: Iterable[Record], summary: Summary) -> Iterator[Record]:
    window: list[tuple[int, int, Record]] = []
    latest_ns = -math.inf
    for index, record in enumerate(records):
        if record.time_ns < latest_ns:
            summary.reordered_requests += 1
        else:
            latest_ns = record.time_ns
        if index < SORT_WINDOW:
            heapq.heappush(window, (record.time_ns, index, record))
        else:
            yield heapq.heappushpop(window, (record.time_ns, index, record))[2]
    window.sort()
    for _, _, record in window:
        yield record


def _gaps(source: Source, records: Iterable[Record], summary: Summary) -> Iterator[tuple[int, Record]]:
    """Each record after the time since the last. One too late for the sort goes with its neighbours."""
    latest_ns, stragglers = None, 0
    for record in records:
        gap_ns = 0 if latest_ns is None else record.time_ns - latest_ns
        if gap_ns >= 0:
            latest_ns, stragglers = record.time_ns, 0
        elif (stragglers := stragglers + 1) > _MOST_STRAGGLERS_IN_A_ROW:
            choice = ", or choose one device with --device" if len(summary.devices) > 1 else ""
            raise OperatorError(
                f"{source.name} goes back in time by more than {SORT_WINDOW} requests, as joined traces do. "
                f"Sort it by time{choice}."
            )
        if gap_ns > _CLOCK_JUMP_NS:
            summary.clock_jumps += 1
            gap_ns = 0
        yield max(gap_ns, 0), record


def summarise(source: Source, pace: Pace, patience_seconds: float = math.inf) -> tuple[Summary, bool]:
    """Reads without replaying. Also returns whether it reached the end in time."""
    summary, deadline = Summary(), time.monotonic() + patience_seconds
    with closing(schedule(source, pace, summary)) as requests:
        return summary, all(time.monotonic() < deadline for _ in requests)
