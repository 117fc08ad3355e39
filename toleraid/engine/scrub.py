"""Checking parity against data, and finding the member that is wrong.

With r symbols to spare, members that hold up to r/2 of them are found wrong by leaving them out until
the rest agree. No other set that small can explain the same group.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping
from itertools import combinations
from typing import TYPE_CHECKING

from toleraid.coding import equal
from toleraid.drives import Priority
from toleraid.ondisk import SECTOR_BYTES

from .flags import runs
from .reports import ScrubResult
from .survey import Rows, survey
from .sweep import Job
from .tasks import sleep

if TYPE_CHECKING:
    from .array import Array

_OFFSETS_LISTED = 32


class Scrub:
    def __init__(self, array: Array, repair: bool) -> None:
        self.result = ScrubResult(repair)
        self._array = array
        self._next_row = 0

    def job(self) -> Job:
        geometry, resume_at = self._array.geometry, self._next_row
        initialised = runs(self._array.zones.flags, 1, geometry.zone_bytes, geometry.data_bytes)
        left = [(max(start, resume_at), end) for start, end in initialised if end > resume_at]
        last_row = left[-1][1] if left else resume_at

        async def finish() -> None:
            if self._next_row >= last_row:
                self._conclude()

        total = sum(end - start for start, end in left)
        return Job("scrub", left, total, self._step, finish=finish, on_done=self._advance)

    def _advance(self, row: int) -> None:
        self._next_row = row

    def _conclude(self) -> None:
        result = self.result
        result.finished = True
        self._array.report(
            "warning" if result.mismatches or result.unreadable else "info",
            f"Scrub is complete: {result.mismatches} mismatched rows, {result.repaired} repaired, "
            f"{result.unattributed} not attributable to a member, {result.unreadable} unreadable.",
        )
        self._array.changed.notify()

    async def _step(self, start: int, end: int) -> bool:
        array = self._array
        if array.resync.doubts(start, end):
            self.result.unchecked_bytes += end - start
            return True
        holds = await array.locks.take(start, end, exclusive=False)
        try:
            for rows in await survey(array, start, end, Priority.BACKGROUND):
                await self._check(rows)
        finally:
            array.locks.release(*holds)
        return True

    async def _check(self, rows: Rows) -> None:
        result, length, spare = self.result, rows.end - rows.start, len(rows.symbols) - rows.code.data
        if spare < 0:
            result.unreadable += length // SECTOR_BYTES
            return
        if spare == 0:
            result.unchecked_bytes += length
        else:
            result.checked_bytes += length
        if _agree(rows, rows.symbols):
            await self._mend(rows, ())
            return
        for group in rows.groups():
            if not _agree(group, group.symbols):
                await sleep(self._array.loop, 0)  # A long run of damage must not keep clients waiting.
                await self._attribute(group, spare)

    async def _attribute(self, group: Rows, spare: int) -> None:
        result, members = self.result, list(dict.fromkeys(group.members[symbol] for symbol in group.symbols))
        result.mismatches += 1
        for count in range(1, self._array.geometry.parity // 2 + 1):
            for culprits in combinations(members, count):
                wrong = [symbol for symbol in group.symbols if group.members[symbol] in culprits]
                if 2 * len(wrong) <= spare and _agree(group, _without(group.symbols, wrong)):
                    for member in culprits:
                        result.wrong_members[member.path] = result.wrong_members.get(member.path, 0) + 1
                    if result.repair and await self._mend(group, wrong):
                        result.repaired += 1
                    return
        result.unattributed += 1
        offset = self._array.geometry.stripe_start(group.start)
        if len(result.unattributed_offsets) < _OFFSETS_LISTED and offset not in result.unattributed_offsets:
            result.unattributed_offsets.append(offset)

    async def _mend(self, rows: Rows, wrong: Collection[int]) -> bool:
        """Rewrites the wrong symbols, and any that could not be read."""
        if self._array.settings.read_only:
            return False
        unreadable = rows.members.keys() - rows.symbols.keys()
        for symbol in unreadable:
            rows.members[symbol].read_errors += 1
        mended = True
        for symbol, data in rows.derive(_without(rows.symbols, wrong), [*wrong, *unreadable]).items():
            mended &= await self._array.repairs.rewrite(
                rows.members[symbol], rows.extent(symbol, data).start, data
            )
        return mended


def _agree(rows: Rows, symbols: Mapping[int, memoryview]) -> bool:
    derived = rows.derive(symbols, sorted(symbols)[rows.code.data :])
    return all(equal(symbols[symbol], data) for symbol, data in derived.items())


def _without(symbols: Mapping[int, memoryview], excluded: Collection[int]) -> dict[int, memoryview]:
    return {symbol: data for symbol, data in symbols.items() if symbol not in excluded}
