"""A job in an open loop: requests arrive at random, whatever became of the ones before.

fio cannot do this. Under a rate limit it waits for everything in flight before it sleeps, so it never
brings a slow array the queue that real clients would.
"""

from collections.abc import Iterator, Sequence
from contextlib import closing
from itertools import count
from pathlib import Path
from random import Random
from typing import NamedTuple

import numpy as np

from toleraid.daemon.common.errors import OperatorError

from .fio import Job, Result, Totals
from .replay.delays import Delays
from .replay.feed import Feed
from .replay.pipeline import Pipeline
from .replay.player import Player, Rules
from .replay.records import READ, SECOND_NS, WRITE
from .replay.schedule import Request

_SILENCE_SECONDS = 60.0


class Share(NamedTuple):
    weight: float
    kind: str
    size_bytes: int


def run_arrivals(job: Job, per_second: float, socket: Path, mix: Sequence[Share] = ()) -> Result:
    """Latency runs from when a request was due. `job.depth` is the most in flight.

    A `mix` takes the place of the job's block size and its share of reads.
    If the array falls a whole run behind, the requests not yet sent count with the time they have waited.
    """
    try:
        pipeline = Pipeline(socket, _SILENCE_SECONDS)
    except OSError as error:
        raise OperatorError(f"Cannot connect to {socket}: {error.strerror or error}.") from None
    requests = list(arrivals(job, per_second, job.span_bytes or pipeline.size_bytes, mix))
    feed, answered_ns = Feed(None, requests), dict[int, int]()
    given_up_ns = 0

    def give_up_when_far_behind(seconds: float, _sent: int) -> None:
        nonlocal given_up_ns
        if feed.requests and seconds > 2 * (job.warm_up_seconds + job.seconds):
            given_up_ns = round(seconds * SECOND_NS)
            feed.requests.clear()

    with closing(pipeline):
        rules = Rules(job.writes, job.depth, _SILENCE_SECONDS, job.span_bytes)
        outcome = Player(feed, pipeline, rules, answered_ns.__setitem__).play(give_up_when_far_behind)
    if outcome.interrupted:
        raise KeyboardInterrupt
    if outcome.failure:
        raise OperatorError(outcome.failure)
    if errors := sum(answers.errors for answers in outcome.kinds.values()):
        raise OperatorError(f"The array failed {errors} requests. See its log.")
    return Result(*(_totals(job, kind, requests, answered_ns, given_up_ns) for kind in (READ, WRITE)))


def arrivals(job: Job, per_second: float, span_bytes: int, mix: Sequence[Share] = ()) -> Iterator[Request]:
    """Each is at a multiple of its size."""
    read_share = job.read_percent / 100 if job.pattern.endswith("rw") else float(not job.writes)
    mix = mix or [Share(read_share, READ, job.block_bytes), Share(1 - read_share, WRITE, job.block_bytes)]
    rng, weights, seconds = Random(job.seed), [share.weight for share in mix], 0.0
    for number in count():
        seconds += rng.expovariate(per_second)
        if seconds >= job.warm_up_seconds + job.seconds:
            return
        _, kind, size = rng.choices(mix, weights)[0]
        blocks = span_bytes // size
        block = rng.randrange(blocks) if job.pattern.startswith("rand") else number % blocks
        yield round(seconds * SECOND_NS), kind, block * size, size, False


def _totals(
    job: Job, kind: str, requests: list[Request], answered_ns: dict[int, int], given_up_ns: int
) -> Totals:
    start_ns, delays, ends = round(job.warm_up_seconds * SECOND_NS), Delays(), []
    total_bytes = 0
    for number, (due_ns, its_kind, _, size, _) in enumerate(requests):
        if its_kind == kind and due_ns >= start_ns:
            delays.add(answered_ns.get(number, given_up_ns) - due_ns)
            if number in answered_ns:
                ends.append((answered_ns[number] - start_ns) / SECOND_NS)
                total_bytes += size
    latencies, seconds = delays.in_seconds(), max([job.seconds, *ends])
    windows = round(job.seconds * 1000) // round(job.window_seconds * 1000) if job.window_seconds else 0
    return Totals(
        iops=len(ends) / seconds,
        total_bytes=total_bytes,
        bytes_per_second=total_bytes / seconds,
        worst_seconds=latencies.percentile(100) if latencies.count else 0.0,
        latencies=latencies,
        window_requests=np.histogram(ends, np.arange(windows + 1) * job.window_seconds)[0].tolist(),
    )
