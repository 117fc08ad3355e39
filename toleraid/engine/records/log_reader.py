"""Reading one member's journal back."""

from dataclasses import dataclass, field

from toleraid.drives import Priority
from toleraid.ondisk import SECTOR_BYTES
from toleraid.ondisk import journal as form
from toleraid.ondisk.journal import Record

from ..members.member import Member
from ..members.transfers import Transfers
from .journal import Journal

READ_AHEAD_BYTES = 1 << 20


class UnreadableLogError(Exception):
    pass


@dataclass
class LogIndex:
    """What a member's journal holds from the checkpoint on."""

    records: list[Record] = field(default_factory=list)
    positions: list[int] = field(default_factory=list)
    """Of each record's batch."""
    vouched: int = 0


class LogReader:
    def __init__(self, transfers: Transfers, journal: Journal, member: Member, position: int) -> None:
        self.position = position
        self.vouched = 0
        self._geometry = journal.geometry
        self._transfers = transfers
        self._journal_id = journal.id
        self._member = member
        self._window = memoryview(b"")
        self._window_offset = 0

    async def next_batch(self) -> list[tuple[Record, memoryview]]:
        """Empty at the end of the log."""
        geometry, position, journal_id = self._geometry, self.position, self._journal_id
        offset = form.offset_of(geometry, position)
        header = await self._read(offset, SECTOR_BYTES)
        if not (length := form.batch_bytes(header, geometry, journal_id, self._member.number, position)):
            return []
        self.position = form.next_position(geometry, position, length - SECTOR_BYTES)
        raw = await self._read(offset, length)
        if batch := form.decode_batch(raw, geometry):
            self.vouched = max(self.vouched, form.vouched_by(raw))
        return batch

    async def known_batch(self) -> list[tuple[Record, memoryview]]:
        """One that was read before."""
        if not (batch := await self.next_batch()):
            raise UnreadableLogError
        return batch

    async def _read(self, offset: int, length: int) -> memoryview:
        if not self._window_offset <= offset <= self._window_offset + len(self._window) - length:
            geometry, read = self._geometry, self._transfers.read
            ahead = min(READ_AHEAD_BYTES, geometry.journal_offset + geometry.journal_bytes - offset)
            # A bad sector beyond the end of the log is no reason to lose the member.
            window = await read(self._member, offset, max(length, ahead), Priority.FOREGROUND)
            if not (window := window or await read(self._member, offset, length, Priority.FOREGROUND)):
                raise UnreadableLogError
            self._window, self._window_offset = window, offset
        return self._window[offset - self._window_offset :][:length]
