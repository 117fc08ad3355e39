"""What a run has learnt that its members cannot be relied on to tell the next one.

Clients stay connected across an outage or a restart, so the array must not forget what it told them.
"""

from dataclasses import dataclass, replace
from typing import Any, Self
from uuid import UUID

from toleraid.drives import Callback
from toleraid.ondisk import Consistency, Standing, Superblock

from ..basics.reports import ArrayError
from .assembly import Assembly


@dataclass(frozen=True)
class RestartState:
    rank: tuple[int, int] = (0, 0)
    """Of a state that every current member has had."""
    witnesses: tuple[tuple[UUID, str], ...] = ()
    """The current members, and their paths. Only they can tell what happened since."""
    cached: bool = False
    """Acknowledged writes may be only in the drives' caches."""
    flush_owed: bool = False
    """Acknowledged writes may have been lost, and no flush has failed for that yet."""

    def encode(self) -> dict[str, Any]:
        witnesses = {str(uuid): path for uuid, path in self.witnesses}
        return {
            "rank": self.rank,
            "witnesses": witnesses,
            "cached": self.cached,
            "flush_owed": self.flush_owed,
        }

    @classmethod
    def decode(cls, fields: dict[str, Any]) -> Self:
        """Recalls nothing from what it cannot read."""
        try:
            epoch, generation = map(int, fields["rank"])
            witnesses = tuple((UUID(uuid), str(path)) for uuid, path in fields["witnesses"].items())
            return cls((epoch, generation), witnesses, bool(fields["cached"]), bool(fields["flush_owed"]))
        except (KeyError, TypeError, ValueError, AttributeError):
            return cls()


class Continuity:
    def __init__(self, known: RestartState, on_change: Callback = lambda: None) -> None:
        self.known = known
        self.on_change = on_change

    def check(self, assembly: Assembly) -> None:
        """Raises ArrayError if starting from these members could undo writes."""
        witnesses = dict(self.known.witnesses)
        if assembly.state.rank < self.known.rank or (
            witnesses and witnesses.keys().isdisjoint(assembly.present)
        ):
            raise ArrayError(
                "The members that answer are older than what the array last served. Nothing was changed. "
                f"Reconnect {', '.join(witnesses.values())}. If those are lost for good, stop the array, and "
                "serve it with --force to go back to the older contents."
            )

    def note_members(self, state: Superblock) -> None:
        """Before any member is sent this state."""
        current = tuple((e.uuid, e.last_path) for e in state.members if e.standing is Standing.CURRENT)
        cached = state.dirty and state.consistency is Consistency.BITMAP
        self._set(replace(self.known, witnesses=current, cached=cached))

    def note_failed_start(self) -> None:
        """Members that cannot be reached may be without power."""
        self.note_flush_owed(self.known.flush_owed or self.known.cached)

    def note_rank(self, rank: tuple[int, int]) -> None:
        self._set(replace(self.known, rank=max(rank, self.known.rank)))

    def note_flush_owed(self, owed: bool) -> None:
        self._set(replace(self.known, flush_owed=owed))

    def _set(self, known: RestartState) -> None:
        if known != self.known:
            self.known = known
            self.on_change()
