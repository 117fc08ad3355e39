"""Recomputing parity that a crash left in doubt, in an array without a journal."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

from toleraid.coding import equal
from toleraid.drives import Priority

from .crosscheck import Verdict, judge
from .flags import any_in, as_flags, runs, union
from .survey import Rows, survey
from .sweep import Job
from .tasks import Pacer

if TYPE_CHECKING:
    from .array import Array


class Resync:
    def __init__(self, array: Array) -> None:
        self.pending = False
        self.regions = bytearray()
        """Where parity is in doubt."""
        self.blocked = False
        """It has met a torn row that needs a member who is gone."""
        self._array = array

    def distrust(self, regions: bytes | bytearray) -> None:
        self.regions = as_flags(union([self.regions, regions]), self._array.geometry.regions)
        self.pending = 1 in self.regions

    def doubts(self, start: int, end: int) -> bool:
        return self.pending and any_in(self.regions, 1, start, end, self._array.geometry.region_bytes)

    @property
    def possible(self) -> bool:
        """Doubtful parity may stand in for a lost member only if a spare one confirms it, or the operator."""
        return self._array.roster.redundancy >= 1 or self._array.forced

    def job(self) -> Job | None:
        if not self.pending or not self.possible:
            return None
        geometry = self._array.geometry
        return Job(
            "resync",
            runs(self.regions, 1, geometry.region_bytes, geometry.data_bytes),
            self.regions.count(1) * geometry.region_bytes,
            self._step,
            to_clear=[self.regions],
            finish=self._finish,
            needless_until=self._array.zones.blank_until,
        )

    async def _step(self, start: int, end: int) -> bool:
        array = self._array
        holds = await array.locks.take(start, end, exclusive=True)
        try:
            if array.zones.are_blank(start, end):
                return True
            pacer = Pacer(array.loop)
            for rows in await survey(array, start, end, Priority.BACKGROUND):
                await pacer.after(len(rows.symbols))
                if len(rows.data()) == rows.code.data and not array.disputes.touch(rows.start, rows.end):
                    if not await rewrite_parity(array, rows, rows.data(), Priority.BACKGROUND):
                        return False
                    continue
                for verdict in await judge(array, rows, pacer):
                    if not await self._settle(verdict):
                        return False
            return True
        finally:
            array.locks.release(*holds)

    async def _settle(self, verdict: Verdict) -> bool:
        array, rows = self._array, verdict.rows
        if len(data := verdict.values(range(rows.code.data))) == rows.code.data:
            for symbol in verdict.unreadable:
                array.repairs.on_read_error(rows.members[symbol], rows.start, rows.end)
            return await rewrite_parity(array, rows, data, Priority.BACKGROUND)
        if array.roster.redundancy < array.geometry.parity and not array.forced:
            self.blocked = (
                True  # Giving up the parity would lose what the operator may still choose to guess.
            )
            return False
        return await array.stale.give_up_parity(rows.start, rows.end)

    async def _finish(self) -> None:
        if 1 not in self.regions:
            await self._array.checkpoints.cover_everything()
            self.pending = self.blocked = False
            await self._array.superblocks.commit()
            self._array.report("info", "Resync is complete.")


async def rewrite_parity(
    array: Array, rows: Rows, data: Mapping[int, memoryview], priority: Priority
) -> bool:
    """Makes the parity of locked rows match `data`, or marks it stale. False if neither could be done."""
    await array.superblocks.agreed()
    placed = []
    for symbol, right in rows.derive(data, range(rows.code.data, rows.code.data + rows.code.parity)).items():
        has_it = (
            rows.members[symbol] if symbol in rows.symbols and equal(rows.symbols[symbol], right) else None
        )
        placed += [(m, e) for m, e in array.roster.place([rows.extent(symbol, right)]) if m is not has_it]
    refusals = await array.transfers.write_rows(placed, priority)
    await array.transfers.flush([refusal.member for refusal in refusals])  # Halts, if a drive is dead.
    return all(array.stale.mark([member], extent.start, extent.end) for member, extent, _ in refusals)
