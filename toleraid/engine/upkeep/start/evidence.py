"""Telling a write that a crash cut short from one that a member has forgotten.

Both are missing from some logs. But a clone, or a drive that lied about its cache, lacks writes that went
on in place, and these leave signs:

- A later batch vouches for the write, or a later write to the same rows is logged. That is proof.
- A member holds its new sectors in place, and the replay then undoes them or leaves their rows in
  disagreement. That is all there is of the very last writes, and short of proof.
"""

from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from itertools import islice
from typing import NamedTuple

from xxhash import xxh3_64_intdigest

from toleraid.drives import ZEROS, Loop, Priority
from toleraid.ondisk import SECTOR_BYTES, Geometry
from toleraid.ondisk.journal import Record

from ...basics.ranges import RangeSet
from ...basics.tasks import together
from ...members.member import Member
from ...members.transfers import Transfers
from ...records.disputes import Disputes
from ...records.journal import Journal
from ...records.log_reader import LogIndex, LogReader, UnreadableLogError
from ...records.unchecked import Unchecked
from ...records.unsynced import Unsynced
from ...records.zones import Zones
from ...rows.locks import buckets_of
from ...rows.shards import ShardReader

_MOST_STEPS_SAMPLED = 64
_ZEROS_DIGEST = xxh3_64_intdigest(ZEROS[:SECTOR_BYTES])


class Sighting(NamedTuple):
    """Sectors of one lock bucket that held in place what a write was to put there."""

    sequence: int
    member: Member
    start: int
    end: int
    digests: dict[int, int]
    """By row."""


class Evidence:
    def __init__(
        self,
        loop: Loop,
        geometry: Geometry,
        transfers: Transfers,
        zones: Zones,
        unsynced: Unsynced,
        unchecked: Unchecked,
        disputes: Disputes,
        journal: Journal,
        shards: ShardReader,
    ) -> None:
        self._loop = loop
        self._geometry = geometry
        self._transfers = transfers
        self._zones = zones
        self._unsynced = unsynced
        self._unchecked = unchecked
        self._disputes = disputes
        self._journal = journal
        self._shards = shards

    async def look_in_place(self, logs: Mapping[Member, LogIndex], unsure: Collection[int]) -> list[Sighting]:
        """Before the replay."""
        found = await together(
            self._loop, [self._look(m, log, unsure) for m, log in logs.items() if m.is_current]
        )
        return [sighting for sightings in found for sighting in sightings]

    async def seemingly_begun(self, sightings: list[Sighting]) -> tuple[set[int], set[int]]:
        """After the replay: the writes that it undid, and those whose rows it left torn."""
        undone, torn = set[int](), set[int]()
        for sighting in sightings:
            if sighting.sequence not in torn and await self._is_torn(sighting):
                torn.add(sighting.sequence)
            elif await self._was_undone(sighting):
                undone.add(sighting.sequence)
        return undone, torn

    async def disagree(self, ranges: Iterable[tuple[int, int]]) -> bool:
        """Of rows that are in use by the word of only some members.

        A crash can leave that, but only of rows that were flushed everywhere, and not written since.
        """
        for start, end in islice(
            (step for rows in ranges for step in buckets_of(*rows)), _MOST_STEPS_SAMPLED
        ):
            for rows in await self._shards.read_all(start, end, Priority.FOREGROUND):
                if not rows.agree() and not self._disputes.touch(rows.start, rows.end):
                    return True
        return False

    async def _look(self, member: Member, log: LogIndex, unsure: Collection[int]) -> list[Sighting]:
        sightings = []
        positions = [
            at for record, at in zip(log.records, log.positions, strict=True) if record.sequence in unsure
        ]
        with suppress(UnreadableLogError):  # The replay deals with that.
            for position in dict.fromkeys(positions):
                reader = LogReader(self._transfers, self._journal, member, position)
                for record, payload in await reader.known_batch():
                    if record.sequence in unsure:
                        sightings += await self._look_for(member, record, payload)
        return sightings

    async def _look_for(self, member: Member, record: Record, payload: memoryview) -> list[Sighting]:
        sightings = []
        for start, end in buckets_of(record.row_offset, record.row_offset + record.length):
            meant = _digests(
                start, payload[start - record.row_offset : end - record.row_offset] or ZEROS[: end - start]
            )
            found = await self._digests_in_place(member, start, end)
            if same := {row: digest for row, digest in found.items() if meant[row] == digest}:
                sightings.append(Sighting(record.sequence, member, start, end, same))
        return sightings

    async def _was_undone(self, sighting: Sighting) -> bool:
        """Zeros and parity often return to what they were, so they may have been left from before."""
        geometry, member = self._geometry, sighting.member
        telling = {
            row: digest
            for row, digest in sighting.digests.items()
            if digest != _ZEROS_DIGEST and member.slot in geometry.slots_at(row)[: geometry.data]
        }
        now = await self._digests_in_place(member, sighting.start, sighting.end) if telling else {}
        return any(now.get(row, digest) != digest for row, digest in telling.items())

    async def _is_torn(self, sighting: Sighting) -> bool:
        start, end = self._geometry.whole_groups(sighting.start, sighting.end)
        doubts = self._disputes.touch, self._unsynced.doubts, self._unchecked.touch
        if any(doubt(start, end) for doubt in doubts):
            return False
        return any(
            not rows.agree()
            for rows in await self._shards.read_all(start, end, Priority.FOREGROUND)
            if not self._zones.are_blank(rows.start, rows.end)
            and not sighting.digests.keys().isdisjoint(range(rows.start, rows.end, SECTOR_BYTES))
        )

    async def _digests_in_place(self, member: Member, start: int, end: int) -> dict[int, int]:
        found = await self._transfers.read_rows(member, start, end, Priority.FOREGROUND)
        return {} if found is None else _digests(start, found)


def _digests(start: int, data: memoryview) -> dict[int, int]:
    return {
        start + at: xxh3_64_intdigest(data[at : at + SECTOR_BYTES])
        for at in range(0, len(data), SECTOR_BYTES)
    }


def proven_begun(logs: Mapping[Member, LogIndex], unsure: Collection[int]) -> set[int]:
    vouched = max(log.vouched for log in logs.values())
    begun = {sequence for sequence in unsure if sequence < vouched}
    for log in logs.values() if unsure else ():
        written_later = RangeSet()
        for record in reversed(log.records):
            rows = record.row_offset, record.row_offset + record.length
            if record.sequence in unsure and written_later.overlaps(*rows):
                begun.add(record.sequence)
            written_later.add(*rows)
    return begun
