"""Reading every shard of some rows, as the members really hold them."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, NamedTuple

from toleraid.drives import Priority
from toleraid.ondisk import SECTOR_BYTES

from .member import Member
from .tasks import together

if TYPE_CHECKING:
    from .array import Array


class Rows(NamedTuple):
    """Rows of one stripe. The mappings are by shard, and leave out those that no member holds."""

    start: int
    end: int
    slots: tuple[int, ...]
    members: dict[int, Member]
    shards: dict[int, memoryview]
    """Those of `members` that could be read."""

    def part(self, start: int, end: int) -> Rows:
        shards = {shard: data[start - self.start : end - self.start] for shard, data in self.shards.items()}
        return Rows(start, end, self.slots, self.members, shards)


async def survey(array: Array, start: int, end: int, priority: Priority) -> list[Rows]:
    """At most 1 MiB of rows, which the caller has locked. Errors are narrowed to the sector."""
    geometry, roster = array.geometry, array.roster
    roster.check()
    sources = {slot: member for slot in range(geometry.slots) if (member := roster.source(slot, start, end))}
    uneven = any(not _is_even(member, start, end) for member in roster.serving if member.stale)
    buffers: list[memoryview | None] = []
    if not uneven:
        reads = [array.transfers.read_rows(member, start, end, priority) for member in sources.values()]
        buffers = await together(array.loop, reads)
        for member, buffer in zip(sources.values(), buffers, strict=True):
            uneven |= buffer is None and await array.transfers.probe(member)
    roster.check()
    if uneven and end - start > SECTOR_BYTES:
        del buffers
        middle = halfway(start, end)
        return [*await survey(array, start, middle, priority), *await survey(array, middle, end, priority)]

    found, by_slot = [], dict(zip(sources, buffers, strict=True))
    for stripe_start in range(start - start % geometry.chunk_bytes, end, geometry.chunk_bytes):
        first, last = max(start, stripe_start), min(end, stripe_start + geometry.chunk_bytes)
        rows = Rows(first, last, geometry.slots_at(first), {}, {})
        for shard, slot in enumerate(rows.slots):
            if (buffer := by_slot.get(slot)) is not None:
                rows.shards[shard] = buffer[first - start : last - start]
            if buffer is not None or (slot in sources and sources[slot].queue is not None):
                rows.members[shard] = sources[slot]
        found.append(rows)
    return found


def derive(array: Array, have: Mapping[int, memoryview], shards: Iterable[int]) -> dict[int, memoryview]:
    """What those shards must be, going by the k lowest-numbered of `have`."""
    length = len(next(iter(have.values())))
    derived = {shard: array.pool.take(length) for shard in shards}
    if derived:
        array.code.decode(have, derived)
    return derived


def halfway(start: int, end: int) -> int:
    return start + (end - start) // SECTOR_BYTES // 2 * SECTOR_BYTES


def _is_even(member: Member, start: int, end: int) -> bool:
    """Stale in all of these rows or in none."""
    return not any(start < edge < end for stale in member.stale for edge in stale)
