"""Copying a pending write to the stage, if there is room for it and reason to think that it can be placed."""

from collections.abc import Callable, Iterable
from functools import partial
from math import inf
from typing import Final

from toleraid.drives import ZEROS, Kind, Loop, Pool
from toleraid.ondisk import SECTOR_BYTES, Geometry
from toleraid.ondisk.journal import Content
from toleraid.ondisk.stage import Record

from ..basics.settings import LiveSettings
from ..basics.tasks import Future
from ..members.member import Member
from ..members.roster import Roster
from ..records.copies import MOST_BYTES, Copies
from ..records.journal import CONTENTS
from ..records.stage_ring import Copy
from ..records.zones import Zones
from ..rows.writer import RowWriter
from .pending import Entry
from .replayable import Replayable, cost_of

_MOST_POOL_BYTES: Final = 192 << 20
"""A stripe of a large request keeps all of that request's buffer in use."""
_ROOM_FACTOR: Final = 4
"""For each member that a write changes: ours may touch whole groups, and others write too."""
_ROOM_HOLDS_SECONDS: Final = 0.001
_STRIPES_PER_CHECK: Final = 16
_MOST_BUFFERS: Final = 256

Copied = Callable[[Entry, bool], None]


class _Outcome(Future[bool]):
    def on_copied(self, _entry: Entry, held: bool) -> None:
        self.set(held)


class Copier:
    def __init__(
        self,
        loop: Loop,
        pool: Pool,
        geometry: Geometry,
        settings: LiveSettings,
        roster: Roster,
        zones: Zones,
        copies: Copies,
        writer: RowWriter,
        replayable: Replayable,
    ) -> None:
        self._loop = loop
        self._pool = pool
        self._geometry = geometry
        self._settings = settings
        self._roster = roster
        self._zones = zones
        self._copies = copies
        self._writer = writer
        self._replayable = replayable
        self._has_room, self._room_known_until, self._room_known_for = True, -inf, 0

    @property
    def fullness(self) -> float:
        return self._replayable.used_bytes / (self._copies.capacity_bytes or inf)

    @property
    def is_open(self) -> bool:
        if not (self._settings.current.stage and self._copies.capacity_bytes):
            return False
        stripes = self._replayable.stripes
        if self._loop.now > self._room_known_until or stripes >= self._room_known_for:
            self._room_known_until = self._loop.now + _ROOM_HOLDS_SECONDS
            self._room_known_for = stripes + _STRIPES_PER_CHECK
            size = self._room_needed(self._room_known_for)
            self._has_room = all(m.queue.device.has_room(size) for m in self._roster.serving if m.queue)
        return self._has_room

    def _room_needed(self, stripes: int) -> int:
        """However small, a first write may take its whole stripe, or a zone that must be sent its zeros."""
        geometry, size = self._geometry, _ROOM_FACTOR * self._copies.quorum * self._copies.capacity_bytes
        if not self._zones.blank:
            return size
        unit = geometry.chunk_bytes if self._roster.all_punch_holes else geometry.zone_bytes
        return size + min(stripes * unit, self._zones.blank * geometry.zone_bytes) * len(self._roster.serving)

    def may_copy(self, entry: Entry) -> bool:
        """No error can reach the client after the copy is made, so not where one is to be feared."""
        cost, chunk_bytes = cost_of(entry), self._geometry.chunk_bytes
        rows = entry.start // self._geometry.stripe_bytes * chunk_bytes
        return (
            self.is_open
            # A later write that was answered over a part of it did not know to guard against a copy.
            and (entry.is_replayable or entry.left is None)
            and self._replayable.used_bytes + (0 if entry.is_replayable else cost)
            <= self._copies.capacity_bytes
            and self._copies.could_copy_twice(cost)
            and self._pool.used_bytes <= _MOST_POOL_BYTES
            and not (entry.is_pending and self._writer.may_refuse(rows, rows + chunk_bytes))
        )

    def may_carry(self, entry: Entry, needed: int) -> bool:
        """That may overfill the stage, since it is what empties it."""
        return (
            self._replayable.used_bytes <= 2 * MOST_BYTES and self._copies.takers_of(cost_of(entry)) >= needed
        )

    def copy(self, entry: Entry, done: Copied) -> None:
        """`done` is told, perhaps at once, whether m + 1 members hold all of it."""
        self._copy(entry, done, self._copies.quorum, (), False)

    def copy_urgently(self, entry: Entry, needed: int, holders: Iterable[Member]) -> Future[bool]:
        """For a write that is acknowledged already. It may take the room that the rings reserve."""
        outcome = _Outcome(self._loop)
        self._copy(entry, outcome.on_copied, needed, holders, True)
        return outcome

    def _copy(self, entry: Entry, done: Copied, needed: int, holders: Iterable[Member], urgent: bool) -> None:
        self._replayable.add(entry)
        start, end, most = entry.start, entry.end, self._copies.max_payload_bytes
        cuts = [start, end]
        if not entry.payload.is_zeros and end - start + start % SECTOR_BYTES > most:
            cuts[1:1] = range(start - start % SECTOR_BYTES + most, end, most)
        entry.copies_owed = len(cuts) - 1
        on_ended = partial(self._on_ended, entry, [], done)
        content = int(CONTENTS[entry.payload.zeroing if entry.payload.is_zeros else Kind.WRITE])
        for at in range(len(cuts) - 1):
            record = Record(entry.sequence, cuts[at], cuts[at + 1] - cuts[at], content)
            copy = Copy(record, self._sectors(entry, record), needed, urgent, on_ended)
            self._copies.make(copy, holders)

    def _on_ended(self, entry: Entry, outcomes: list[bool], done: Copied, held: bool) -> None:
        outcomes.append(held)
        entry.copies_owed -= 1
        if not entry.copies_owed:
            done(entry, False not in outcomes)

    def _sectors(self, entry: Entry, record: Record) -> list[memoryview]:
        if record.content != Content.DATA:
            return []
        views = entry.views(record.offset, record.offset + record.length)
        if record.payload_bytes == record.length and len(views) <= _MOST_BUFFERS:
            return views
        sectors, at = self._pool.take(record.payload_bytes), record.offset % SECTOR_BYTES
        sectors[:SECTOR_BYTES] = sectors[-SECTOR_BYTES:] = ZEROS[:SECTOR_BYTES]
        for view in views:
            sectors[at : at + len(view)] = view
            at += len(view)
        return [sectors]
