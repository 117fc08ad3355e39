"""What was found in a trace, and what the user should know about it."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from toleraid.daemon.common.text import format_duration

from .records import KINDS, Event, Format

_DEVICES_NAMED = 6


@dataclass
class Totals:
    requests: int = 0
    bytes: int = 0


@dataclass
class Summary:
    """Its fields are the JSON keys."""

    format: Format | None = None
    event: Event | None = None
    devices: list[str] = field(default_factory=list)
    requests: int = 0
    kinds: dict[str, Totals] = field(default_factory=lambda: {kind: Totals() for kind in KINDS})
    extent_bytes: int = 0
    trace_seconds: float = 0.0
    replay_seconds: float = 0.0
    skipped_lines: int = 0
    first_skipped_line: int | None = None
    rounded_offsets: int = 0
    reordered_requests: int = 0
    clock_jumps: int = 0
    whole_seconds: bool = False

    def warnings(self) -> list[str]:
        found = []
        if self.skipped_lines:
            found.append(
                f"Lines that are not whole requests were skipped: {self.skipped_lines}. "
                f"The first is line {self.first_skipped_line}."
            )
        if self.rounded_offsets:
            found.append(
                f"Offsets rounded by a spreadsheet, to the likes of 1.23457E+11: {self.rounded_offsets}. "
                "Their low digits are lost, so requests that were apart now share an address. "
                "Use the original trace if you have it."
            )
        if self.clock_jumps:
            found.append(f"Gaps of over 30 days were taken for clock errors, and closed: {self.clock_jumps}.")
        if self.event is Event.COMPLETED:
            found.append("The requests are timed by their completions (C), not by when they were made.")
        if len(self.devices) > 1:
            found.append(
                f"The trace has several devices ({name_devices(self.devices)}), all sent to the one array. "
                "Choose one with --device."
            )
        if self.whole_seconds:
            found.append(
                "The trace's clock counts whole seconds, so each second's requests are due at once, and "
                "latency includes their queueing. --rate spaces them evenly."
            )
        if self.requests > 1 and not self.replay_seconds:
            found.append(
                "The trace has no timing, so every request is due at once, and latency is mostly "
                "queueing. Pace it with --rate."
            )
        return found

    def describe(self) -> str:
        span = format_duration(self.trace_seconds)
        return f"{self.requests} request{'s' * (self.requests != 1)} from {span} of {self.format} trace"


def name_devices(devices: Sequence[str]) -> str:
    return ", ".join(devices[:_DEVICES_NAMED]) + (", ..." if devices[_DEVICES_NAMED:] else "")
