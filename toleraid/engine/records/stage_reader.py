"""Reading the stage back after a crash."""

from dataclasses import dataclass, field
from functools import partial

from toleraid.drives import Loop, Pool, Priority
from toleraid.ondisk import SECTOR_BYTES, Geometry
from toleraid.ondisk.stage import Record, batches_in

from ..basics.tasks import together
from ..members.extents import aligned_copy
from ..members.member import Member
from ..members.transfers import Transfers
from .stage_ring import Extant

_MEMBERS_AT_ONCE = 4
_READ_BYTES = 1 << 20
_PARTS = 16
"""Of a read that fails."""


@dataclass
class FoundCopy:
    sectors: memoryview | None
    holders: list[Member] = field(default_factory=list)


@dataclass
class FoundStage:
    """Only what the highest floor leaves, which the stage's capacity bounds."""

    floor: int
    copies: dict[Record, FoundCopy] = field(default_factory=dict)
    batches: dict[Member, list[Extant]] = field(default_factory=dict)
    unreadable: list[Member] = field(default_factory=list)
    """Members whose ring could not all be read."""


class StageReader:
    def __init__(self, loop: Loop, pool: Pool, geometry: Geometry, transfers: Transfers) -> None:
        self._loop = loop
        self._pool = pool
        self._geometry = geometry
        self._transfers = transfers

    async def read(self, members: list[Member], stage_id: int, floor: int) -> FoundStage:
        found = FoundStage(floor)
        if stage_id and self._geometry.stage_bytes:
            await together(self._loop, map(partial(self._scan, stage_id, found), members), _MEMBERS_AT_ONCE)
        found.batches = {m: [b for b in all_ if b[2] >= found.floor] for m, all_ in found.batches.items()}
        return found

    async def _scan(self, stage_id: int, found: FoundStage, member: Member) -> None:
        ring = memoryview(bytearray(self._geometry.stage_bytes))
        if not await self._fill(member, ring):
            found.unreadable.append(member)
        batches = batches_in(ring, self._geometry, stage_id, member.uuid.bytes)
        found.floor = max([found.floor, *(batch.floor for batch in batches)])
        found.copies = {
            record: copy for record, copy in found.copies.items() if record.sequence >= found.floor
        }
        found.batches[member] = []
        for position, length, _, copies in batches:
            live = [(record, sectors) for record, sectors in copies if record.sequence >= found.floor]
            for record, sectors in live:
                if record not in found.copies:
                    found.copies[record] = FoundCopy(aligned_copy(self._pool, sectors) if sectors else None)
                if member not in found.copies[record].holders:
                    found.copies[record].holders.append(member)
            if live:
                found.batches[member].append((position, position + length, max(r.sequence for r, _ in live)))

    async def _fill(self, member: Member, ring: memoryview) -> bool:
        """A bad sector costs only the batch that it is in."""
        whole, spans = (
            True,
            [(at, min(len(ring), at + _READ_BYTES)) for at in range(0, len(ring), _READ_BYTES)],
        )
        spans.reverse()
        while spans:
            start, end = spans.pop()
            offset = self._geometry.stage_offset + start
            if data := await self._transfers.read(member, offset, end - start, Priority.FOREGROUND):
                ring[start:end] = data
            elif end - start == SECTOR_BYTES:
                whole = False
            elif await self._transfers.probe(member):
                part = -(-(end - start) // SECTOR_BYTES // _PARTS) * SECTOR_BYTES
                spans += [(at, min(end, at + part)) for at in reversed(range(start, end, part))]
            else:
                return False
        return whole
