"""A whole replay: a look at the trace, then one run on a served array or one for each policy."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass

from toleraid.daemon.common.location import Location
from toleraid.daemon.common.text import format_duration

from .feed import open_feed
from .outcome import Outcome
from .player import Progress, Rules
from .reading import Source
from .schedule import Pace, summarise
from .summary import Summary
from .targets import Temporary, check_served, replay_against, temporary_array

_PREVIEW_SECONDS = 3.0
_LONG_SECONDS = 600


@dataclass
class Session:
    source: Source
    pace: Pace
    rules: Rules
    narrate: Callable[[str], None]
    warn: Callable[[str], None]
    progress: Progress

    def on_served(self, location: Location) -> tuple[Summary, list[Outcome]]:
        check_served(location, self.rules, self.warn)
        self._preview()
        summary, outcome = self._run(nullcontext(location), f"Replaying on array {location.name}.")
        return summary, [outcome]

    def on_temporary(self, plan: Temporary, policies: Sequence[str]) -> tuple[Summary, list[Outcome]]:
        """Each policy gets a new array, so that none inherits what another learned or left undone."""
        plan.check()
        self._preview()
        where = f"a temporary {plan.data}+{plan.parity} array"
        if plan.latency_seconds:
            where += f" whose drives take {format_duration(plan.latency_seconds)}"
        if plan.slowdown != 1:
            where += f", one of them {plan.slowdown:g} times that"
        outcomes: list[Outcome] = []
        for policy in policies:
            announcement = f"Replaying under {policy} on {where}."
            try:
                summary, outcome = self._run(temporary_array(plan, policy), announcement)
            except KeyboardInterrupt:  # Between two runs, of which the first may have taken hours.
                if not outcomes:
                    raise
                outcomes[-1].interrupted = True
                break
            outcomes.append(outcome)
            if outcome.interrupted or outcome.failure:
                break
        return summary, outcomes

    def _preview(self) -> None:
        """So that a bad trace is refused, and a week-long one announced, before anything is sent."""
        if self.source.is_pipe:
            return
        summary, whole = summarise(self.source, self.pace, _PREVIEW_SECONDS)
        length = f"{'' if whole else 'at least '}{format_duration(summary.replay_seconds)}"
        self.narrate(f"To replay: {'' if whole else 'at least '}{summary.describe()}.")
        if summary.replay_seconds > _LONG_SECONDS:
            self.warn(f"The replay will take {length}. --speed, --max-idle and --duration shorten it.")
        if whole:
            for warning in summary.warnings():
                self.warn(warning)

    def _run(self, array: AbstractContextManager[Location], announcement: str) -> tuple[Summary, Outcome]:
        with open_feed(self.source, self.pace) as feed, array as location:
            self.narrate(announcement)
            outcome = replay_against(location, feed, self.rules, self.progress)
            return feed.summary, outcome
