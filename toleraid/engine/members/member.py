"""One member, as the running array knows it."""

from collections.abc import Callable
from typing import Literal

from toleraid.drives import MemberQueue
from toleraid.ondisk import Geometry, MemberEntry, Standing
from toleraid.policy import SILENT_SECONDS, Pace, WritePace

from ..basics.flags import any_in
from ..basics.ranges import RangeSet
from ..basics.reports import MemberState, MemberStatus
from ..basics.tasks import Rounds

Aside = Literal["slow", "full", "reset"]


class Member:
    def __init__(self, entry: MemberEntry, geometry: Geometry) -> None:
        self.uuid = entry.uuid
        self.number = entry.number
        self.slot = entry.slot
        self.standing = entry.standing
        self.seen_epoch = entry.seen_epoch
        self.seen_generation = entry.seen_generation
        self.valid_bytes = entry.valid_bytes
        self.path = entry.last_path
        self.stale = RangeSet()
        self._geometry = geometry

        self.queue: MemberQueue | None = None
        """Set while it is *attached*: it gets every write to its slot."""
        self.drive: MemberQueue | None = None
        """The same queue, kept after the member fails."""
        self.missing: bytearray | None = None
        """The regions it has yet to be given, while attached and behind."""
        self.copying: list[tuple[int, int]] = []
        """Rows on their way to it from a rebuild. Another write to them now could be overtaken."""
        self.skipped = RangeSet()
        """Rows whose writes it was not given for that reason, which the rebuild copies again."""
        self.aside: Aside | None = None
        """Why it is detached, if it is expected back."""
        self.lagged = False
        """It was set aside as slow, and is not current again yet."""
        self.reason: str | None = None
        self.left_at = 0.0
        self.left_in_step: int | None = None
        """How many writes had begun when it left, if it held them all durably."""
        self.pardonable = False
        """It failed by its own errors, which a wider outage may yet explain."""
        self.is_failed_spare = False
        """The superblock has no standing for that, so the next start tries it again."""

        self.next_copy: int | None = None
        """Which superblock copy to overwrite. None means both: nothing on it is worth keeping."""
        self.has_fence = entry.has_fence
        self.backed_up: object = None
        """What its backup was last given of the things that it must be right about."""
        self.writes_ended = 1  # Its cache may hold writes from a daemon that was killed.
        self.writes_flushed = 0
        self.flushes: Rounds | None = None
        self.pace = Pace()
        self.write_pace = WritePace()
        self.is_excused: Callable[[Member], bool] | None = None
        """Whether its silence is not its own doing. `Peers` decides."""
        self.hedges = 0
        self.read_errors = 0
        self.repaired_sectors = 0

    def __str__(self) -> str:
        return f"{self.path} ({'spare' if self.slot is None else f'slot {self.slot}'})"

    @property
    def is_current(self) -> bool:
        return self.standing is Standing.CURRENT

    @property
    def is_being_built(self) -> bool:
        return self.valid_bytes < self._geometry.data_bytes and bool(self.queue or self.aside)

    @property
    def punches_holes(self) -> bool:
        """Whether it is attached, and surely unmaps without writing. A block device may write the zeros."""
        device = self.queue.device if self.queue else None
        return device is not None and device.can_unmap and device.file_system is not None

    def has_caught_up(self, start: int, end: int) -> bool:
        return self.missing is None or not any_in(self.missing, 1, start, end, self._geometry.region_bytes)

    def holds(self, start: int, end: int) -> bool:
        """Whether these rows of an attached member may be believed."""
        return self.has_caught_up(start, end) and not self.stale.overlaps(start, end)

    def missed(self, intent: bytearray) -> bytearray:
        """The regions that it lacks, after being detached."""
        geometry = self._geometry
        rebuilt = (
            intent
            if self.valid_bytes == geometry.data_bytes
            else intent[: self.valid_bytes // geometry.region_bytes]
        )
        return rebuilt.ljust(geometry.regions, b"\1")

    def needs(self) -> bytes | bytearray:
        """The regions whose intent bits must stay set for it to be caught up rightly."""
        regions = self._geometry.regions
        if self.is_current or self.slot is None:
            return b""
        if self.missing is not None:
            return self.missing
        return b"\1" * min(regions, -(-self.valid_bytes // self._geometry.region_bytes))

    def rebuilt_bytes(self) -> int:
        """What `valid_bytes` may become, once everything written so far is flushed."""
        if self.missing is None or self.valid_bytes == self._geometry.data_bytes:
            return self.valid_bytes
        first = self.missing.find(1, self.valid_bytes // self._geometry.region_bytes)
        # Short of the end until it is promoted, which tells a new member from one that returns.
        return (len(self.missing) - 1 if first < 0 else first) * self._geometry.region_bytes

    def entry(self, journal_tail: int) -> MemberEntry:
        place, seen = (
            (self.uuid, self.number, self.slot, self.standing),
            (self.seen_epoch, self.seen_generation),
        )
        return MemberEntry(*place, *seen, self.valid_bytes, journal_tail, self.path, self.has_fence)

    def _keeps_reads_waiting(self) -> bool:
        """A hung member ends no read, so its pace says nothing."""
        queue, pace = self.queue, self.pace
        if queue is None:
            return False
        is_hung = pace.abandoned > 0 and queue.silent_seconds() > SILENT_SECONDS and not queue.is_discarding
        return pace.limps or (is_hung and not (self.is_excused and self.is_excused(self)))

    def status(self) -> MemberStatus:
        standing = Standing.FAILED if self.is_failed_spare else self.standing
        return MemberStatus(
            self.slot,
            self.path,
            "lagging" if self.aside else state_of(standing, present=self.queue is not None),
            str(self.uuid),
            self.reason,
            slow=self.aside == "slow" or self._keeps_reads_waiting(),
            read_errors=self.read_errors,
            repaired_sectors=self.repaired_sectors,
            hedges=self.hedges,
            stale_bytes=self.stale.total,
        )


def state_of(standing: Standing, present: bool) -> MemberState:
    if standing is Standing.FAILED:
        return "failed"
    if not present:
        return "missing"
    if standing is Standing.SPARE:
        return "spare"
    return "active" if standing is Standing.CURRENT else "rebuilding"
