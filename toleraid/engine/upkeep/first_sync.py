"""Zeroing blank zones on request: all for md, which would read what they hold, or some for a growth."""

from functools import partial

from toleraid.drives import Priority
from toleraid.ondisk import Geometry

from ..basics.reports import Report
from ..records.zones import Zones
from ..rows.zeroing import ZoneInitialiser
from .jobs import ALL_ROWS, Interest, Job

_STEP_BYTES = 8 << 20


class FirstSync:
    """It makes one pass. What a client trims behind it is blank again."""

    def __init__(
        self, geometry: Geometry, report: Report, zones: Zones, initialiser: ZoneInitialiser
    ) -> None:
        self._geometry = geometry
        self._report = report
        self._zones = zones
        self._initialiser = initialiser
        self._next_row = geometry.data_bytes
        self._uneven_bytes = 0
        """The size of the zones to be, if only those that would be partly in use are wanted."""
        self._total_bytes = 0
        self._passes = 0

    @property
    def is_wanted(self) -> bool:
        return self._next_row < self._geometry.data_bytes

    def want_all(self) -> None:
        end = self._geometry.data_bytes
        self._begin(self._zones.marked_until(0, end), 0, self._blank_bytes(0, end))

    def want_uneven(self, zone_bytes: int) -> None:
        if self.is_wanted and not self._uneven_bytes:
            return
        end = self._geometry.data_bytes
        self._begin(self._zones.even_until(zone_bytes, 0, end), zone_bytes, end)

    def _begin(self, row: int, uneven_bytes: int, total_bytes: int) -> None:
        self._next_row, self._uneven_bytes, self._total_bytes = row, uneven_bytes, total_bytes
        self._passes += 1

    def job(self) -> Job | None:
        if not self.is_wanted:
            return None
        geometry, zones, rows = self._geometry, self._zones, (self._next_row, self._geometry.data_bytes)
        if self._uneven_bytes:
            interest = ALL_ROWS._replace(needless_until=partial(zones.even_until, self._uneven_bytes))
        else:
            interest = Interest(zones.marked_until, max, self._blank_bytes)
        return Job(
            "initialise",
            lambda: [rows],
            self._step,
            interest,
            total_bytes=self._total_bytes,
            finish=self._finish,
            on_done=partial(self._advance, self._passes),
            step_bytes=self._uneven_bytes or max(geometry.zone_bytes, _STEP_BYTES),
            least_step_bytes=self._uneven_bytes or geometry.tract_bytes,
        )

    def _blank_bytes(self, start: int, end: int) -> int:
        return end - start - self._zones.used_bytes(start, end)

    def _advance(self, passes: int, row: int) -> None:
        if passes == self._passes:
            self._next_row = row

    async def _step(self, start: int, end: int) -> bool:
        return not await self._initialiser.initialise(start, end, Priority.BACKGROUND)

    async def _finish(self) -> None:
        if not self._zones.blank:
            self._report("info", "No space is blank any more.")
