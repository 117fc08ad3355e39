"""What one replay measured, and what the user should know about it."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any

from toleraid.daemon.common.text import format_duration, format_size

from .delays import Delays
from .records import KINDS

_NOTICEABLE_LAG_MS = 1.0


@dataclass
class Answers:
    latency: Delays = field(default_factory=Delays)
    """Of those that succeeded."""
    bytes: int = 0
    errors: int = 0


@dataclass
class Outcome:
    size_bytes: int
    policy: str = ""
    seconds: float = 0.0
    kinds: dict[str, Answers] = field(default_factory=lambda: {kind: Answers() for kind in KINDS})
    lag: Delays = field(default_factory=Delays)
    """From when a request was due and had room, until the replayer got to it."""
    held: Delays = field(default_factory=Delays)
    """The waits of those that were due while the most allowed were in flight."""
    skipped: Counter[str] = field(default_factory=Counter)
    folded_requests: int = 0
    shortened_requests: int = 0
    unanswered_requests: int = 0
    hedges: int | None = None
    interrupted: bool = False
    failure: str | None = None

    @property
    def errors(self) -> int:
        return sum(answers.errors for answers in self.kinds.values())

    @property
    def fell_behind(self) -> bool:
        return (self.lag.percentiles()["p99_ms"] or 0) > _NOTICEABLE_LAG_MS

    def report(self) -> dict[str, Any]:
        """Its keys are the JSON keys."""
        return {
            "policy": self.policy,
            "size_bytes": self.size_bytes,
            "seconds": self.seconds,
            "kinds": {kind: self._report_kind(kind) for kind in KINDS},
            "errors": self.errors,
            "hedges": self.hedges,
            "fell_behind": self.fell_behind,
            "replayer_lag": self.lag.percentiles(),
            "held": {"requests": self.held.count, **self.held.percentiles()},
            "folded_requests": self.folded_requests,
            "shortened_requests": self.shortened_requests,
            "unanswered_requests": self.unanswered_requests,
        }

    def warnings(self) -> list[str]:
        found = []
        if self.skipped:
            counts = ", ".join(f"{self.skipped[kind]} {kind}" for kind in KINDS if self.skipped[kind])
            found.append(
                f"Only reads were sent, to keep the array's data. Requests skipped: {counts}. "
                "--overwrite sends them, and destroys the data."
            )
        if self.folded_requests:
            found.append(
                f"Requests beyond {format_size(self.size_bytes)} of the array were folded into it: "
                f"{self.folded_requests}."
            )
        if self.shortened_requests:
            found.append(f"Requests too long for NBD or the array were shortened: {self.shortened_requests}.")
        if self.fell_behind:
            lag = self.lag.percentiles()
            found.append(
                f"Under {self.policy} the replayer itself fell behind, by {_spell(lag['p99_ms'])} at p99 and "
                f"{_spell(lag['max_ms'])} at most. The latencies include that. Slow it, or free a CPU."
            )
        if self.held.count:
            found.append(
                f"Under {self.policy} the array did not keep up. Requests that waited for --max-in-flight: "
                f"{self.held.count}, for {_spell(self.held.percentiles()['max_ms'])} at most. "
                "The latencies include that."
            )
        if self.unanswered_requests:
            found.append(
                f"Requests still unanswered are missing from the latencies: {self.unanswered_requests}."
            )
        return found

    def _report_kind(self, kind: str) -> dict[str, Any]:
        answers = self.kinds[kind]
        count, seconds = answers.latency.count, self.seconds or float("inf")
        return {
            "requests": count + answers.errors,
            "errors": answers.errors,
            "skipped": self.skipped[kind],
            "bytes": answers.bytes,
            "per_second": count / seconds,
            "bytes_per_second": answers.bytes / seconds,
            **answers.latency.percentiles(),
        }


def _spell(ms: float | None) -> str:
    return format_duration((ms or 0) / 1000)
