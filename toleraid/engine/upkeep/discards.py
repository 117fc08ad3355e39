"""Telling the drives which rows are blank, a little at a time and behind everything else.

A discard is a hint, so this is kept only in memory, and roughly. What makes it safe is checked as each one
starts: its drive holds nothing, and its rows are blank, durably, with no write on its way to them. A write
that comes later waits for it in the drive's queue.

Many drives do nothing else during a discard. So while there are clients the members take turns, and reads
and staged writes go around the one whose turn it is.
"""

from math import inf

from toleraid.drives import Loop, MemberQueue

from ..basics.ranges import RangeSet
from ..basics.tasks import Signal, spawn
from ..members.member import Member
from ..members.roster import Roster
from ..members.transfers import Transfers
from ..records.zones import Zones
from .lifecycle import Lifecycle

_MOST_RANGES = 2048
"""For one member. Beyond that the nearest are joined, and what is in use between them is passed over."""
_LEAST_BYTES, _MOST_BYTES = 1 << 20, 64 << 20
_AIM_SECONDS = 0.025
_POLL_SECONDS = 0.02
_GRACE_SECONDS = 2.0


class _Owed:
    """What one drive has yet to be told."""

    def __init__(self, queue: MemberQueue) -> None:
        self.queue = queue
        self.rows = RangeSet()
        self.step_bytes = _LEAST_BYTES
        self.quickest_seconds = inf
        self.is_busy = False

    def took(self, seconds: float, size: int) -> None:
        """Steps grow while they are quick, or while most of their time is the cost of any discard at all."""
        self.quickest_seconds = min(self.quickest_seconds, seconds)
        allowed = max(_AIM_SECONDS, 1.5 * self.quickest_seconds)
        if seconds > allowed:
            self.step_bytes = max(_LEAST_BYTES, self.step_bytes >> int(seconds / allowed).bit_length())
        elif size == self.step_bytes and 2 * seconds - self.quickest_seconds <= allowed:
            self.step_bytes = min(_MOST_BYTES, 2 * self.step_bytes)


class Discards:
    def __init__(
        self,
        loop: Loop,
        roster: Roster,
        transfers: Transfers,
        zones: Zones,
        lifecycle: Lifecycle,
    ) -> None:
        self._loop = loop
        self._roster = roster
        self._transfers = transfers
        self._zones = zones
        self._lifecycle = lifecycle
        self._owed: dict[Member, _Owed] = {}
        """The member whose turn is next comes first."""
        self._changed = Signal(loop)
        self._is_running = False
        self._not_before = self._hurried_until = -inf

    @property
    def owed_bytes(self) -> int:
        """Of the member that is furthest behind. It may count rows that have been written since."""
        return max([owed.rows.total for owed in self._owed.values()], default=0)

    def add(self, start: int, end: int) -> None:
        for member in self._roster.serving:
            if member.queue and member.queue.device.can_discard:
                owed = self._owed.get(member) or self._owed.setdefault(member, _Owed(member.queue))
                owed.rows.add(start, end)
                if len(owed.rows) > _MOST_RANGES:
                    owed.rows = owed.rows.coarsened(_MOST_RANGES * 3 // 4)
        if self._owed and not self._is_running:
            self._is_running = True
            self._lifecycle.keep(self._run())

    def forget(self, member: Member) -> None:
        self._owed.pop(member, None)

    async def settle(self) -> None:
        """Gives them a moment at full speed. After mkfs they may take hours."""
        self._hurried_until = until = self._loop.now + _GRACE_SECONDS
        while self._owed and self._lifecycle.running and self._loop.now < until:
            await self._changed.within(_POLL_SECONDS)

    async def _run(self) -> None:
        while self._owed and self._lifecycle.running:
            await self._changed.within(_POLL_SECONDS)
            queues = [member.queue for member in self._roster.serving if member.queue]
            take_turns = self._loop.now > self._hurried_until and any(q.has_clients for q in queues)
            for member, owed in list(self._owed.items()):
                if take_turns and (self._loop.now < self._not_before or any(q.is_discarding for q in queues)):
                    break
                if not owed.is_busy and not owed.queue.outstanding and self._lifecycle.running:
                    spawn(self._tell(member, owed))
        # The next run must not find a drive still busy.
        await self._changed.until(lambda: not any(owed.is_busy for owed in self._owed.values()))
        self._owed.clear()
        self._is_running = False

    async def _tell(self, member: Member, owed: _Owed) -> None:
        start, end = owed.rows.first()
        if blank := self._zones.first_settled_blank(start, end):
            blank = blank[0], min(blank[1], blank[0] + owed.step_bytes)
        owed.rows.discard(start, blank[1] if blank else end)
        self._owed[member] = self._owed.pop(member)
        if blank:
            began, owed.is_busy = self._loop.now, True
            await self._transfers.discard(member, *blank)
            seconds, owed.is_busy = self._loop.now - began, False
            owed.took(seconds, blank[1] - blank[0])
            self._not_before = self._loop.now + seconds
        if not owed.rows and self._owed.get(member) is owed:
            del self._owed[member]
        self._loop.call_later(0, self._changed.notify)
