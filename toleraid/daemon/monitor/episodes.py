"""Which changes of health are news. A trouble that comes and goes is one episode, and is told once."""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass

from toleraid.ondisk import SECTOR_BYTES

from ..common.messages import Message

CALM_SECONDS = 60.0
LONGEST_CALM_SECONDS = 3600.0

Troubles = Mapping[Hashable, float | None]
"""Each with the least time for which it must stay away to have ended. None if it cannot end by itself."""

_DEGREES = ["slow", "rebuilding", "lagging", "missing", "failed"]
"""Of a member. Each includes those before it, so that getting better never looks like a new trouble."""


@dataclass
class _Episode:
    seen_at: float
    calm_seconds: float = 0.0
    is_open: bool = False


class Episodes:
    def __init__(self) -> None:
        self._episodes: dict[Hashable, _Episode] = {}
        self._present: set[Hashable] = set()
        self._has_untold_end = False

    def is_news(self, troubles: Troubles, now: float) -> bool:
        """True when a trouble begins. Also after one has ended, once no other is merely between two bouts."""
        has_begun = is_between_bouts = False
        for trouble, least_seconds in troubles.items():
            episode = self._episodes.setdefault(trouble, _Episode(now))
            if least_seconds is None:
                episode.calm_seconds = 0.0
            else:
                away_seconds = 0.0 if trouble in self._present else now - episode.seen_at
                longest = max(episode.calm_seconds, least_seconds, 2 * away_seconds)
                episode.calm_seconds = min(longest, LONGEST_CALM_SECONDS)
            has_begun |= not episode.is_open
            episode.seen_at, episode.is_open = now, True
        self._present = set(troubles)
        for trouble in self._episodes.keys() - self._present:
            episode = self._episodes[trouble]
            if now - episode.seen_at < episode.calm_seconds:
                is_between_bouts = True
            elif episode.is_open:
                episode.is_open, self._has_untold_end = False, True
            elif now - episode.seen_at > LONGEST_CALM_SECONDS:
                del self._episodes[trouble]
        has_ended = self._has_untold_end and not is_between_bouts
        self._has_untold_end &= not has_ended
        return has_begun or has_ended


def troubles_in(status: Message) -> Troubles:
    """Each degree of a trouble is one of its own, so whatever gets worse is news."""
    is_halted = status["state"] == "failed"
    lag_seconds = CALM_SECONDS * any(member["state"] == "lagging" for member in status["members"])
    troubles: dict[Hashable, float | None] = {
        ("redundancy", left): lag_seconds for left in range(max(status["redundancy"], -1), status["parity"])
    }
    for member in status["members"]:
        who, state = member["uuid"] or member["slot"], member["state"]
        if state == "failed" and is_halted:
            state = "missing"  # It is taken back when the outage is over.
        if state in _DEGREES:
            for degree in _DEGREES[: _DEGREES.index(state) + 1]:
                troubles[who, degree] = None if degree == "failed" else CALM_SECONDS * (state == "lagging")
        elif member["slow"]:
            troubles[who, "slow"] = CALM_SECONDS
        troubles |= {(who, "read errors", power): 0.0 for power in _powers_of_ten(member["read_errors"])}
    for harm in "lost_bytes", "disputed_bytes":
        blocks = -(-status.get(harm, 0) // SECTOR_BYTES)
        troubles |= {(harm, power): 0.0 for power in _powers_of_ten(blocks)}
    if kept_bytes(status):
        troubles["kept writes"] = CALM_SECONDS
    if is_halted:
        troubles["halted"] = 0.0
    return troubles


def kept_bytes(status: Message) -> int:
    return int((status.get("stage") or {}).get("kept_bytes", 0))


def _powers_of_ten(count: int) -> Iterator[int]:
    """Those that it has reached."""
    yield from range(len(str(count)) if count else 0)
