"""Checking parity against data, and finding the member that is wrong.

With r shards more than k, up to r/2 wrong ones are found by leaving them out until the rest agree.
No other set that small can explain the same row.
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
from .survey import Rows, derive, survey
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
        result, length, spare = (
            self.result,
            rows.end - rows.start,
            len(rows.shards) - self._array.geometry.data,
        )
        if spare < 0:
            result.unreadable += length // SECTOR_BYTES
            return
        if spare == 0:
            result.unchecked_bytes += length
        else:
            result.checked_bytes += length
        if self._agree(rows.shards):
            await self._mend(rows, ())
            return
        for row in range(rows.start, rows.end, SECTOR_BYTES):
            await self._check_row(rows.part(row, row + SECTOR_BYTES), spare)

    async def _check_row(self, row: Rows, spare: int) -> None:
        result, geometry = self.result, self._array.geometry
        if self._agree(row.shards):
            return
        result.mismatches += 1
        for count in range(1, spare // 2 + 1):
            await sleep(self._array.loop, 0)  # A long run of damage must not keep clients waiting.
            for wrong in combinations(row.shards, count):
                if self._agree(_without(row.shards, wrong)):
                    for shard in wrong:
                        path = row.members[shard].path
                        result.wrong_members[path] = result.wrong_members.get(path, 0) + 1
                    if result.repair and await self._mend(row, wrong):
                        result.repaired += 1
                    return
        result.unattributed += 1
        offset = geometry.stripe_start(row.start)
        if len(result.unattributed_offsets) < _OFFSETS_LISTED and offset not in result.unattributed_offsets:
            result.unattributed_offsets.append(offset)

    def _agree(self, shards: Mapping[int, memoryview]) -> bool:
        derived = derive(self._array, shards, sorted(shards)[self._array.geometry.data :])
        return all(equal(shards[shard], data) for shard, data in derived.items())

    async def _mend(self, rows: Rows, wrong: Collection[int]) -> bool:
        """Rewrites the wrong shards, and any that could not be read."""
        if self._array.settings.read_only:
            return False
        unreadable = rows.members.keys() - rows.shards.keys()
        for shard in unreadable:
            rows.members[shard].read_errors += 1
        mended = True
        for shard, data in derive(self._array, _without(rows.shards, wrong), [*wrong, *unreadable]).items():
            mended &= await self._array.repairs.rewrite(rows.members[shard], rows.start, data)
        return mended


def _without(shards: Mapping[int, memoryview], excluded: Collection[int]) -> dict[int, memoryview]:
    return {shard: data for shard, data in shards.items() if shard not in excluded}
