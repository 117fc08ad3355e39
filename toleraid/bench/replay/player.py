"""The open loop: a request goes when it is due, whatever became of the ones before.

Latency runs from that moment, so a stall counts against every request that it kept waiting.
"""

import gc
import select
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from time import monotonic_ns

from toleraid.daemon.common.errors import OperatorError
from toleraid.daemon.common.text import format_duration
from toleraid.nbd import MAX_PAYLOAD_BYTES

from .feed import Feed
from .outcome import Answers, Outcome
from .pipeline import Pipeline
from .records import READ, SECOND_NS, TRIM

_LONGEST_TRIM_BYTES = 1 << 31
_REQUESTS_PER_TURN = 32
_PRECISE_SLEEP_NS = 2_000_000

Progress = Callable[[float, int], None]
"""Takes the seconds since the start and the requests sent, about once a second."""

Answered = Callable[[int, int], None]
"""Takes the number of a request that succeeded, from 0 in the order sent, and the time in nanoseconds."""


@dataclass(frozen=True)
class Rules:
    writes: bool
    max_in_flight: int
    timeout_seconds: float
    size_bytes: int | None
    """How much of the array to use. By default all."""


class Player:
    def __init__(
        self, feed: Feed, pipeline: Pipeline, rules: Rules, on_answer: Answered | None = None
    ) -> None:
        self._on_answer = on_answer
        self._feed = feed
        self._pipeline = pipeline
        self._rules = rules
        self._outcome = Outcome(rules.size_bytes or pipeline.size_bytes)
        self._in_flight: dict[int, tuple[int, Answers, int]] = {}
        self._sent = 0
        self._start_ns = 0
        self._room_since_ns = 0
        self._silent_since_ns = 0

    def play(self, progress: Progress) -> Outcome:
        """Returns what was measured, also after Ctrl-C or a failure."""
        outcome = self._outcome
        with suppress(OSError):  # By default the kernel may end each sleep 50 us late.
            Path("/proc/self/timerslack_ns").write_text("1")
        gc.disable()  # The loop makes no cycles, and a collection would be a tail.
        self._start_ns = monotonic_ns()
        try:
            self._loop(progress)
        except KeyboardInterrupt:
            outcome.interrupted = True
        except OperatorError as error:
            outcome.failure = str(error)
        except OSError as error:
            outcome.failure = f"The connection to the array was lost: {error.strerror}. See its log."
        finally:
            gc.enable()
        outcome.seconds = self._now_ns() / SECOND_NS
        outcome.unanswered_requests = len(self._in_flight)
        return outcome

    def _now_ns(self) -> int:
        return monotonic_ns() - self._start_ns

    def _loop(self, progress: Progress) -> None:
        feed, pipeline = self._feed, self._pipeline
        tick_ns = SECOND_NS
        while True:
            self._send_due()
            if feed.ended and not feed.requests and not self._in_flight:
                return
            now_ns = self._now_ns()
            if now_ns >= tick_ns:
                tick_ns = now_ns + SECOND_NS
                progress(now_ns / SECOND_NS, self._sent)
            readers: list[Feed | Pipeline] = [pipeline, feed] if feed.wants_more else [pipeline]
            writers = [pipeline] if pipeline.unsent else []
            ready, _, _ = select.select(readers, writers, [], self._sleep_seconds(tick_ns))
            if pipeline in ready:
                self._take_replies()
            else:
                self._check_silence()
            if feed in ready:
                feed.receive()

    def _sleep_seconds(self, until_ns: int) -> float:
        if self._feed.requests and len(self._in_flight) < self._rules.max_in_flight:
            until_ns = min(until_ns, self._feed.requests[0][0])
        sleep_ns = max(0, until_ns - self._now_ns())
        # select oversleeps in proportion to its timeout, so a long sleep is ended by a short one.
        return (sleep_ns if sleep_ns < _PRECISE_SLEEP_NS else 0.9 * sleep_ns) / SECOND_NS

    def _send_due(self) -> None:
        """A few at a time, so that replies are not left waiting during a burst."""
        requests, in_flight, outcome = self._feed.requests, self._in_flight, self._outcome
        now_ns = self._now_ns()
        for _ in range(_REQUESTS_PER_TURN):
            if not requests or requests[0][0] > now_ns or len(in_flight) >= self._rules.max_in_flight:
                break
            due_ns, kind, offset, length, fua = requests.popleft()
            if kind != READ and not self._rules.writes:
                outcome.skipped[kind] += 1
                continue
            if due_ns < self._room_since_ns:
                outcome.held.add(self._room_since_ns - due_ns)
            outcome.lag.add(now_ns - max(due_ns, self._room_since_ns))
            if not in_flight:
                self._silent_since_ns = now_ns
            offset, length = self._fit(kind, offset, length)
            self._sent += 1
            in_flight[self._sent] = due_ns, outcome.kinds[kind], length
            self._pipeline.queue(self._sent, kind, offset, length, fua)
        if self._pipeline.unsent:
            self._pipeline.send()

    def _fit(self, kind: str, offset: int, length: int) -> tuple[int, int]:
        """Folding by remainder keeps alignment, and keeps sequential runs sequential."""
        size = self._outcome.size_bytes
        longest = min(size, _LONGEST_TRIM_BYTES if kind == TRIM else MAX_PAYLOAD_BYTES)
        if length > longest:
            length = longest
            self._outcome.shortened_requests += 1
        if offset + length > size:
            offset = min(offset % size, size - length)
            self._outcome.folded_requests += 1
        return offset, length

    def _take_replies(self) -> None:
        replies = self._pipeline.receive()
        self._silent_since_ns = now_ns = self._now_ns()
        if replies and len(self._in_flight) >= self._rules.max_in_flight:
            self._room_since_ns = now_ns
        for cookie, error in replies:
            due_ns, answers, length = self._in_flight.pop(cookie)
            if error:
                answers.errors += 1
            else:
                answers.latency.add(now_ns - due_ns)
                answers.bytes += length
                if self._on_answer:
                    self._on_answer(cookie - 1, now_ns)

    def _check_silence(self) -> None:
        timeout_seconds = self._rules.timeout_seconds
        if self._in_flight and self._now_ns() - self._silent_since_ns > timeout_seconds * SECOND_NS:
            raise OperatorError(
                f"The array answered nothing for {format_duration(timeout_seconds)}, so the replay stopped. "
                "See toleraid status, or raise --timeout."
            )
