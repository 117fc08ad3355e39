"""Zeroing blank zones on request: all for md, which would read what they hold, or some for a growth."""

from toleraid.drives import Priority
from toleraid.ondisk import Geometry

from ..basics.flags import as_flags, as_number, ranges_with
from ..basics.reports import Report
from ..records.zones import Zones
from ..rows.zeroing import ZoneInitialiser
from .jobs import Job

_STEP_BYTES = 8 << 20


class FirstSync:
    def __init__(
        self, geometry: Geometry, report: Report, zones: Zones, initialiser: ZoneInitialiser
    ) -> None:
        self._geometry = geometry
        self._report = report
        self._zones = zones
        self._initialiser = initialiser
        self._wanted = 0

    @property
    def is_wanted(self) -> bool:
        return self._wanted != 0

    def want(self, zones: bytes | bytearray) -> None:
        """Takes a flag for each zone."""
        self._wanted = (self._wanted | as_number(zones)) & ~as_number(self._zones.flags)

    def job(self) -> Job | None:
        geometry, zones = self._geometry, self._zones
        if self._wanted and not self._wanted & ~as_number(zones.flags):
            self._wanted = 0
        if not self._wanted:
            return None
        left = as_flags(self._wanted & ~as_number(zones.flags), geometry.zones)

        async def step(start: int, end: int) -> bool:
            return not await self._initialiser.initialise(start, end, Priority.BACKGROUND)

        async def finish() -> None:
            if not zones.blank:
                self._report("info", "No space is blank any more.")

        return Job(
            "initialise",
            ranges_with(left, 1, geometry.zone_bytes, geometry.data_bytes),
            left.count(1) * geometry.zone_bytes,
            step,
            total_bytes=self._wanted.bit_count() * geometry.zone_bytes,
            finish=finish,
            step_bytes=max(geometry.zone_bytes, _STEP_BYTES),
            gentle_step_bytes=geometry.zone_bytes,
        )
