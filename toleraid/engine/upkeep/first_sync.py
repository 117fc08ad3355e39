"""Zeroing all blank space, when the operator asks: md would read what the drives hold there."""

from toleraid.drives import Priority
from toleraid.ondisk import Geometry

from ..basics.flags import ranges_with
from ..basics.reports import Report
from ..records.zones import Zones
from ..rows.zeroing import ZoneInitialiser
from .jobs import Job

_STEP_BYTES = 8 << 20


class FirstSync:
    def __init__(
        self, geometry: Geometry, report: Report, zones: Zones, initialiser: ZoneInitialiser
    ) -> None:
        self.is_wanted = False
        self._geometry = geometry
        self._report = report
        self._zones = zones
        self._initialiser = initialiser

    def job(self) -> Job | None:
        geometry, zones = self._geometry, self._zones
        self.is_wanted &= zones.blank > 0
        if not self.is_wanted:
            return None

        async def step(start: int, end: int) -> bool:
            return not await self._initialiser.initialise(start, end, Priority.BACKGROUND)

        async def finish() -> None:
            if not zones.blank:
                self._report("info", "No space is blank any more.")

        return Job(
            "initialise",
            ranges_with(zones.flags, 0, geometry.zone_bytes, geometry.data_bytes),
            zones.blank * geometry.zone_bytes,
            step,
            total_bytes=geometry.data_bytes,
            finish=finish,
            step_bytes=max(geometry.zone_bytes, _STEP_BYTES),
            gentle_step_bytes=geometry.zone_bytes,
        )
