"""The one rule for when parity may stand in for data unchecked."""

from ..members.roster import Roster
from ..records.disputes import Disputes
from ..records.unsynced import Unsynced


class ParityTrust:
    def __init__(self, roster: Roster, unsynced: Unsynced, disputes: Disputes) -> None:
        self._roster = roster
        self._unsynced = unsynced
        self._disputes = disputes

    def may_reconstruct(self, start: int, end: int) -> bool:
        """Whether any k shards of these rows may be taken at their word. If not, see `crosscheck.py`."""
        return not (
            self._roster.halted or self._unsynced.doubts(start, end) or self._disputes.touch(start, end)
        )
