"""Putting back what locked rows should hold. Their contents do not change, so this needs no journal."""

from collections.abc import Mapping

from toleraid.coding import equal
from toleraid.drives import Kind, Priority
from toleraid.ondisk import SECTOR_BYTES

from ..members.extents import Extent
from ..members.member import Member
from ..members.roster import Roster
from ..members.transfers import Transfers
from ..records.stale import StaleRanges
from ..records.superblocks import Superblocks
from .codewords import Codewords

_ATTEMPTS = 3


class Rewriter:
    def __init__(
        self, roster: Roster, transfers: Transfers, superblocks: Superblocks, stale: StaleRanges
    ) -> None:
        self._roster = roster
        self._transfers = transfers
        self._superblocks = superblocks
        self._stale = stale

    async def sectors(self, member: Member, start: int, data: memoryview) -> bool:
        """Reads them back, to be sure."""
        queue = member.queue
        if member.slot is None:
            return False
        extent = Extent(member.slot, start, len(data), Kind.WRITE, data)
        for _ in range(_ATTEMPTS):
            self._roster.check()
            if await self._transfers.write_rows([(member, extent)], Priority.BACKGROUND):
                return False
            await self._transfers.flush([member])
            found = await self._transfers.read_rows(member, start, extent.end, Priority.BACKGROUND)
            if found is not None and equal(found, data):
                member.repaired_sectors += len(data) // SECTOR_BYTES
                return True
        if member.queue is queue and not self._roster.is_indispensable(member):
            self._roster.drop(member, "cannot read back what it is given")
        return False

    async def parity(self, rows: Codewords, data: Mapping[int, memoryview], priority: Priority) -> bool:
        """Makes the parity of locked rows match `data`, or marks it stale. False if neither could be done."""
        await self._superblocks.agreed()
        placed = []
        for symbol, right in rows.derive(
            data, range(rows.code.data, rows.code.data + rows.code.parity)
        ).items():
            has_it = (
                rows.members[symbol]
                if symbol in rows.symbols and equal(rows.symbols[symbol], right)
                else None
            )
            placed += [(m, e) for m, e in self._roster.place([rows.extent(symbol, right)]) if m is not has_it]
        failures = await self._transfers.write_rows(placed, priority)
        await self._transfers.flush([failure.member for failure in failures])  # Halts, if a drive is dead.
        return all(self._stale.mark([member], extent.start, extent.end) for member, extent, _ in failures)
