"""Recomputing parity that a crash left in doubt, in an array without a journal."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

from toleraid.coding import equal
from toleraid.drives import Priority

from .flags import any_in, as_flags, runs, union
from .survey import Rows, survey
from .sweep import Job

if TYPE_CHECKING:
    from .array import Array


class Resync:
    def __init__(self, array: Array) -> None:
        self.pending = False
        self.regions = bytearray()
        """Where parity is in doubt."""
        self._array = array

    def distrust(self, regions: bytes | bytearray) -> None:
        self.regions = as_flags(union([self.regions, regions]), self._array.geometry.regions)
        self.pending = 1 in self.regions

    def doubts(self, start: int, end: int) -> bool:
        return self.pending and any_in(self.regions, 1, start, end, self._array.geometry.region_bytes)

    @property
    def possible(self) -> bool:
        """Doubtful parity may stand in for a lost member only by the operator's word."""
        return self._array.roster.redundancy == self._array.geometry.parity or self._array.forced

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
        )

    async def _step(self, start: int, end: int) -> bool:
        array = self._array
        holds = await array.locks.take(start, end, exclusive=True)
        try:
            found = (
                []
                if array.zones.are_blank(start, end)
                else await survey(array, start, end, Priority.BACKGROUND)
            )
            for rows in found:
                if not self.possible:
                    return False
                data, k = rows.data(), rows.code.data
                if array.forced and len(rows.symbols) >= k:
                    data |= rows.derive(rows.symbols, set(range(k)) - data.keys())
                if len(data) == k:
                    settled = await rewrite_parity(array, rows, data, Priority.BACKGROUND)
                else:
                    settled = await array.stale.give_up_parity(rows.start, rows.end)
                if not settled:
                    return False
            return True
        finally:
            array.locks.release(*holds)

    async def _finish(self) -> None:
        if 1 not in self.regions:
            await self._array.checkpoints.cover_everything()
            self.pending = False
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
