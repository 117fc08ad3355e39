"""Reading a member's journal, and writing its records in place."""

from collections.abc import Sequence

from toleraid.drives import Priority

from ...basics.ranges import RangeSet
from ...basics.reports import ArrayError
from ...members.extents import Extent
from ...members.member import Member
from ...members.roster import Roster
from ...members.transfers import Transfers
from ...records.journal import KINDS, Journal
from ...records.log_reader import READ_AHEAD_BYTES, LogIndex, LogReader, UnreadableLogError
from ...records.stale import StaleRanges

_MOST_AT_ONCE = 64


class Replay:
    def __init__(self, roster: Roster, transfers: Transfers, journal: Journal, stale: StaleRanges) -> None:
        self._roster = roster
        self._transfers = transfers
        self._journal = journal
        self._stale = stale

    async def index(self, member: Member, log: LogIndex) -> None:
        """Adds to `log` until the journal ends, or raises UnreadableLogError."""
        position = self._journal.tail_of(member)
        reader = LogReader(self._transfers, self._journal, member, position)
        while batch := await reader.next_batch():
            records = [record for record, _ in batch if record.sequence >= self._journal.checkpoint]
            log.records += records
            log.positions += [position] * len(records)
            log.vouched, position = reader.vouched, reader.position

    async def apply(self, member: Member, log: LogIndex, complete: set[int]) -> None:
        """Writes go out together until one overlaps an earlier one, which must land first."""
        if member.slot is None or not member.is_current or not log.records:
            return
        reader = LogReader(self._transfers, self._journal, member, log.positions[0])
        pending, touched = list[Extent](), RangeSet()
        try:
            while reader.position <= log.positions[-1]:
                for record, data in await reader.known_batch():
                    if record.sequence not in complete:
                        continue
                    extent = Extent(
                        member.slot, record.row_offset, record.length, KINDS[record.content], data or None
                    )
                    full = len(pending) == _MOST_AT_ONCE or touched.total >= READ_AHEAD_BYTES
                    if full or touched.overlaps(extent.start, extent.end):
                        await self._write(member, pending)
                        pending, touched = [], RangeSet()
                    pending.append(extent)
                    touched.add(extent.start, extent.end)
            await self._write(member, pending)
        except UnreadableLogError:
            self._roster.drop(member, "could not read its journal")

    async def _write(self, member: Member, extents: Sequence[Extent]) -> None:
        self._roster.check()
        for failure in await self._transfers.write_rows([(member, e) for e in extents], Priority.FOREGROUND):
            await self._transfers.flush([member])  # Halts, if the drive is dead rather than full.
            if not self._stale.spare(member, failure.extent.start, failure.extent.end):
                raise ArrayError(
                    f"{member} refuses the writes that recovery must make. If its file system is full, free "
                    "some space and start again, or serve it with --read-only. Nothing is lost."
                )
