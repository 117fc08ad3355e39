"""Making copies durable on whichever members answer first.

A start needs k members, and any k include one of any m + 1. So that many make a copy, or a floor, as safe as
a write in place. Nothing is written to the stage while a commit is owed: a start must know to look there,
which members to ask, and which sequence numbers have been used.
"""

from collections.abc import Iterable
from functools import partial
from math import inf
from typing import Final

from toleraid.drives import Loop, Pool
from toleraid.ondisk import SECTOR_BYTES, Geometry
from toleraid.ondisk import stage as form

from ..basics.reports import Counters
from ..basics.tasks import spawn
from ..members.member import Member
from ..members.roster import Roster
from ..members.timing import WriteTimer
from ..members.transfers import Transfers
from .stage_order import StageOrder
from .stage_ring import Copy, Extant, StageRing
from .superblocks import Superblocks

MOST_BYTES: Final = 32 << 20
_MOST_TURNS_EXPECTED: Final = 2.0
_LONGEST_PAUSE_SECONDS: Final = 1.0


class Copies:
    def __init__(
        self,
        loop: Loop,
        pool: Pool,
        geometry: Geometry,
        counters: Counters,
        roster: Roster,
        timer: WriteTimer,
        transfers: Transfers,
        order: StageOrder,
        superblocks: Superblocks,
    ) -> None:
        self.timing = timer.copying
        self.quorum = geometry.parity + 1
        self.max_payload_bytes = form.max_payload_bytes(geometry)
        self.capacity_bytes = 0
        """What the members can take with one of them hung. 0 if they are too few."""
        self.largest_bytes = 0
        """Of the writes that have copies. The rings reserve the room to copy it again."""
        self._loop = loop
        self._ring_bytes = geometry.stage_bytes
        self._ring_share = (geometry.stage_bytes - self.max_payload_bytes) * 15 // 16
        """Less a usual reserve, and what is lost at its end."""
        self._counters = counters
        self._roster = roster
        self._order = order
        self._superblocks = superblocks
        self._new_ring = partial(StageRing, loop, pool, geometry, timer, transfers, order)
        self._rings: dict[Member, StageRing] = {}
        self._ranked: list[StageRing] = []
        self._ranked_at = self._straggler_sought_at = -inf
        self._sending = self._publishing = self._has_straggler = False
        self._floor_wanted = 0
        self._changing_slot: int | None = None

    def follow_members(self) -> None:
        """A member that has been away gets a new ring: its promotion waited until the old one was void."""
        roster, old = self._roster, self._rings
        current = [m for m in roster.serving if m.is_current and self._ring_bytes and not roster.halted]
        self._rings = {m: old.get(m) or self._new_ring(m, self._on_answer) for m in current}
        self._ranked = [ring for member, ring in self._rings.items() if member.slot != self._changing_slot]
        self._ranked_at = -inf
        usable = len(self._ranked)
        usable = 0 if usable < self.quorum else max(self.quorum, usable - 1)
        self.capacity_bytes = min(MOST_BYTES, usable * self._ring_share // self.quorum)
        for member, ring in old.items():
            if member not in self._rings:
                ring.close()

    def keep_out_of(self, slot: int | None) -> None:
        """Its member is about to leave, and would take its copies with it. None ends that."""
        self._changing_slot = slot
        if self._rings:
            self.follow_members()

    def adopt(self, member: Member, batches: Iterable[Extant]) -> None:
        if ring := self._rings.get(member):
            ring.adopt(batches)

    @property
    def takers(self) -> int:
        return len(self._ranked)

    def takers_of(self, payload_bytes: int) -> int:
        """How many members have room for all of an urgent copy."""
        size = self._room_for(payload_bytes)
        return sum([ring.has_room_for(size) for ring in self._ranked])

    def could_copy_twice(self, payload_bytes: int) -> bool:
        return 2 * self._room_for(payload_bytes) <= self._ring_bytes

    def _room_for(self, payload_bytes: int) -> int:
        """Its batches, and at worst another's length that is lost at the end of the ring."""
        most = self.max_payload_bytes
        return payload_bytes + min(most, payload_bytes) + (payload_bytes // most + 2) * SECTOR_BYTES

    def has_straggler(self) -> bool:
        """Whether one member, rather than load, keeps writes waiting."""
        if self._straggler_sought_at != self._loop.now and (members := self._roster.serving):
            self._straggler_sought_at = self._loop.now
            self.timing.follow([member.write_pace for member in members])
            self._has_straggler = self.timing.straggles([m.queue.oldest() for m in members if m.queue])
        return self._has_straggler

    def make(self, copy: Copy, holders: Iterable[Member] = ()) -> None:
        """`holders` have it already. Its `done` may be called at once."""
        copy.held += [self._rings[member] for member in holders if member in self._rings]
        copy.tried += copy.held
        copy.began = self._loop.now
        self._superblocks.mark_dirty()
        self._review(copy)
        if copy.done is not None:
            turns = min(_MOST_TURNS_EXPECTED, max([ring.turns for ring in copy.asked]))
            timing, length = self.timing, SECTOR_BYTES + copy.size
            self._watch(copy, timing.allowed_seconds(length) + (turns - 1) * timing.typical_seconds())

    def publish(self) -> None:
        """Has the present floor recorded."""
        self._floor_wanted = self._order.floor
        if not self._publishing and self._order.recorded < self._floor_wanted:
            self._publishing = True
            self.make(Copy(None, [], self.quorum, True, self._on_published))

    def _on_published(self, held: bool) -> None:
        self._publishing = False
        if not held:
            self._superblocks.commit_soon()
        elif self._order.recorded < self._floor_wanted:
            self.publish()

    def _review(self, copy: Copy) -> None:
        """Asks for as many as it lacks, and ends it if it has enough or never will."""
        lacking = copy.lacking
        if lacking > 0:
            self._ask(copy, lacking - len(copy.asked), inf)
        if (lacking <= 0 or len(copy.asked) < lacking) and (done := copy.done) is not None:
            copy.done, copy.buffers = None, []
            if copy.timer:
                copy.timer.cancel()
            done(lacking <= 0)

    def _ask(self, copy: Copy, count: int, most_turns: float) -> bool:
        """The quickest that have not been tried. The copies of one turn agree on them, and share batches."""
        if count <= 0:
            return False
        if self._ranked_at != self._loop.now:
            self._ranked_at = self._loop.now
            self._ranked.sort(key=StageRing.estimate)
        chosen = [ring for ring in self._ranked if ring not in copy.tried and ring.turns <= most_turns][
            :count
        ]
        for ring in chosen:
            ring.take(copy)
        copy.asked += chosen
        copy.tried += chosen
        if chosen:
            self._send_soon()
        return bool(chosen)

    def _watch(self, copy: Copy, seconds: float) -> None:
        copy.timer = self._loop.call_later(seconds, partial(self._on_late, copy, seconds))

    def _on_late(self, copy: Copy, seconds: float) -> None:
        """Only members that should take less time than has gone by are worth the load."""
        turns = (self._loop.now - copy.began) / self.timing.typical_seconds()
        if self._ask(copy, copy.lacking, turns):
            self._counters.copy_hedges += 1
        else:
            seconds = min(2 * seconds, _LONGEST_PAUSE_SECONDS)
        self._watch(copy, seconds)

    def _on_answer(self, ring: StageRing, copies: list[Copy], held: bool) -> None:
        if held and ring.floor > self._order.recorded and len(self._rings) >= self.quorum:
            self._order.note_recorded(sorted([other.floor for other in self._rings.values()])[-self.quorum])
        for copy in copies:
            if copy.done is not None:
                copy.asked.remove(ring)
                if held:
                    copy.held.append(ring)
                self._review(copy)
        self._send_soon()

    def _send_soon(self) -> None:
        if not self._sending:
            self._sending = True
            self._loop.before_wait(self._send)

    def _send(self) -> None:
        if not self._superblocks.is_agreed:
            spawn(self._send_when_agreed())
            return
        self._sending = False
        reserve_bytes = self._room_for(self.largest_bytes)
        for ring in self._rings.values():
            ring.send(reserve_bytes)

    async def _send_when_agreed(self) -> None:
        await self._superblocks.agreed()
        self._send()
