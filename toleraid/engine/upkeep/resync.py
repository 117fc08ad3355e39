"""Recomputing parity that a crash left in doubt, in an array without a journal."""

from functools import partial

from toleraid.ondisk import Geometry

from ..basics.flags import ranges_with
from ..basics.reports import Report
from ..members.roster import Roster
from ..records.checkpoints import Checkpoints
from ..records.superblocks import Superblocks
from ..records.unsynced import Unsynced
from ..records.zones import Zones
from ..rows.recomputing import ParityRecomputer
from .jobs import Job, rows_in_use


class Resync:
    def __init__(
        self,
        geometry: Geometry,
        report: Report,
        roster: Roster,
        zones: Zones,
        unsynced: Unsynced,
        superblocks: Superblocks,
        checkpoints: Checkpoints,
        recomputer: ParityRecomputer,
    ) -> None:
        self._geometry = geometry
        self._report = report
        self._roster = roster
        self._zones = zones
        self._unsynced = unsynced
        self._superblocks = superblocks
        self._checkpoints = checkpoints
        self._recomputer = recomputer

    @property
    def _possible(self) -> bool:
        """Doubtful parity may stand in for a lost member only if a spare one confirms it, or the operator."""
        return self._roster.redundancy >= 1 or self._unsynced.forced

    @property
    def is_stuck(self) -> bool:
        return self._unsynced.pending and (self._recomputer.blocked or not self._possible)

    def job(self) -> Job | None:
        if not self._unsynced.pending or not self._possible:
            return None
        geometry = self._geometry
        return Job(
            "resync",
            partial(ranges_with, self._unsynced.regions, 1, geometry.region_bytes, geometry.data_bytes),
            self._recomputer.recompute,
            rows_in_use(self._zones),
            to_clear=[self._unsynced.regions],
            finish=self._finish,
        )

    async def _finish(self) -> None:
        if 1 not in self._unsynced.regions:
            await self._checkpoints.cover_everything()
            self._unsynced.end()
            self._recomputer.blocked = False
            await self._superblocks.commit()
            self._report("info", "Resync is complete.")
