"""The one rule for when parity may stand in for data unchecked."""

from ..members.roster import Roster
from ..records.disputes import Disputes
from ..records.unchecked import Unchecked
from ..records.unsynced import Unsynced


class ParityTrust:
    def __init__(self, roster: Roster, unsynced: Unsynced, unchecked: Unchecked, disputes: Disputes) -> None:
        self._roster = roster
        self._unsynced = unsynced
        self._unchecked = unchecked
        self._disputes = disputes

    def may_reconstruct(self, start: int, end: int) -> bool:
        """Whether any k shards of these rows may be taken at their word. If not, see `crosscheck.py`."""
        return self.may_stand_in(start, end) and not self._unchecked.touch(start, end)

    def may_stand_in(self, start: int, end: int) -> bool:
        """For data that cannot be read. Unchecked parity is then as good as it would have been under md."""
        return not (
            self._roster.halted or self._unsynced.doubts(start, end) or self._disputes.touch(start, end)
        )
