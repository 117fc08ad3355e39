"""The superblock: who a member is, and everything the array has agreed on.

All members hold the same superblock but for `member`. Each keeps two copies and overwrites the
older, so a torn write costs only the update in progress.
"""

import os
import struct
from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum, StrEnum
from functools import lru_cache
from typing import Any, NamedTuple
from uuid import UUID

from xxhash import xxh3_64_intdigest

from . import md, ranges
from .geometry import SECTOR_BYTES, SUPERBLOCK_SLOT_BYTES, Geometry, Layout

FORMAT_VERSION = 3
MAX_MEMBERS = 64
"""Spares and replacements included."""
MAX_STALE_BYTES = 30 << 10
MAX_LOST_BYTES = 8 << 10
"""Of those lists, packed."""
MAX_FORMER_MEMBERS = 64
MAX_DISPUTED_RANGES = 128
MAX_FRESH_RANGES = 16
MAX_TRIMMING_RANGES = 32
MAX_REMOVED_MEMBERS = 4
LOGICAL_SECTORS = 512, 1024, 2048, SECTOR_BYTES

_MAGIC = b"TOLERAID"
_NAME_BYTES, _PATH_BYTES = 64, 200
_NO_SLOT = 0xFF
_DIRTY, _NEEDS_RESYNC, _TRIMMING, _SCRUBBING, _FENCED, _BITMAPS_LAST, _ADOPTED = 1, 2, 4, 8, 16, 32, 64
_LOST_KEY, _TRIMMING_KEY = MAX_MEMBERS, MAX_MEMBERS + 1

# Every format keeps the preamble and the array's UUID after it, so a newer one is recognised.
_PREAMBLE = struct.Struct("<8sIIQ")
_BODY = struct.Struct(f"<16s16s{_NAME_BYTES}sQ BBBBBBHIHH QQQQQ QQQQQ HHHHI IQQ")
_ENTRY = struct.Struct(f"<16sBBB?4xQQQQ{_PATH_BYTES}s")
_STALE = struct.Struct("<QQB7x")
_FORMER = struct.Struct("<16sQ")
_ROWS = struct.Struct("<QQ")
_SCRUB = struct.Struct("<Q?7x6Q")
assert (_PREAMBLE.size + _BODY.size, _ENTRY.size) == (256, 256)
_LISTS = (
    (MAX_MEMBERS, _ENTRY),
    (512, _STALE),  # Only format 1 writes these.
    (MAX_FORMER_MEMBERS, _FORMER),
    (MAX_DISPUTED_RANGES, _ROWS),
    (MAX_FRESH_RANGES, _ROWS),
    (MAX_REMOVED_MEMBERS, _ENTRY),
)
_ADOPTION_BYTES = _ROWS.size + md.ARRAY_BYTES
_MOST_FIXED_BYTES = 256 + _SCRUB.size + _ADOPTION_BYTES + MAX_TRIMMING_RANGES * ranges.MOST_BYTES_A_RANGE
_MOST_FIXED_BYTES += sum(most * form.size for most, form in _LISTS if form is not _STALE)
assert _MOST_FIXED_BYTES + MAX_STALE_BYTES + MAX_LOST_BYTES <= SUPERBLOCK_SLOT_BYTES


class SuperblockError(ValueError):
    """The message completes a sentence that starts with the drive's path."""


class NoSuperblockError(SuperblockError):
    def __init__(self) -> None:
        super().__init__("holds no toleraid superblock")


class NewerFormatError(SuperblockError):
    def __init__(self, version: int, array: UUID, verified: bool) -> None:
        super().__init__(f"has on-disk format {version}, and this release knows none after {FORMAT_VERSION}")
        self.array = array
        self.verified = verified


class Consistency(StrEnum):
    JOURNAL = "journal"
    BITMAP = "bitmap"


class Standing(IntEnum):
    CURRENT = 1
    """Holds every write."""
    BEHIND = 2
    """Lacks the regions in the write-intent bitmap and the rows from `valid_bytes` on. Welcome back."""
    FAILED = 3
    """Like BEHIND, but taken back only when an operator adds it."""
    SPARE = 4


# The codes on disk are positions in these.
_LAYOUTS = (Layout.ROTATING, Layout.DEDICATED)
_CONSISTENCIES = (Consistency.JOURNAL, Consistency.BITMAP)


class MemberEntry(NamedTuple):
    uuid: UUID
    number: int
    """Names the member in journal records and stale ranges."""
    slot: int | None
    standing: Standing
    seen_epoch: int
    seen_generation: int
    """The promise and generation last known to be on it. A drive with less is an old copy."""
    valid_bytes: int
    journal_tail: int
    last_path: str
    has_fence: bool = False


class StaleRange(NamedTuple):
    """Rows in which one member does not hold what it should."""

    start: int
    end: int
    member: int


class ScrubMark(NamedTuple):
    """How far a scrub has come, and what it has counted."""

    next_row: int
    repair: bool
    checked_bytes: int
    unchecked_bytes: int
    mismatches: int
    repaired: int
    unattributed: int
    unreadable: int


@dataclass(frozen=True)
class Superblock:
    array: UUID
    member: UUID
    name: str
    created: int
    """Unix time."""
    geometry: Geometry
    consistency: Consistency
    members: tuple[MemberEntry, ...]
    stale: tuple[StaleRange, ...] = ()
    former: tuple[tuple[UUID, int], ...] = ()
    """The latest members to have left, oldest first, each with its `seen_epoch`."""
    disputed: tuple[tuple[int, int], ...] = ()
    """The start and end of rows among which shards were found to disagree."""
    suspects: int = 0
    """A bit for each slot that may be the one that is wrong there."""
    fresh: tuple[tuple[int, int], ...] = ()
    """The start and end of rows that have been written, whether or not their zone's bit is set."""
    lost: tuple[tuple[int, int], ...] = ()
    """The start and end of bytes of the array among which some could not be told."""
    removed: tuple[MemberEntry, ...] = ()
    """Former members whose slot has had no current one since. The intent bitmap has all that they missed."""
    scrub: ScrubMark | None = None
    origin: md.MdArray | None = None
    """What it was when it was adopted."""
    unchecked: tuple[int, int] = (0, 0)
    """The start and end of the rows whose parity is as md left it, and may be wrong."""
    sector_bytes: int = SECTOR_BYTES
    """The logical sector of its kernel device."""
    dirty: bool = False
    """Writes may have been in flight."""
    needs_resync: bool = False
    """Parity cannot be trusted where the write-intent bitmap is set."""
    trimming: tuple[tuple[int, int], ...] = ()
    """The start and end of rows whose zones' bits may have been cleared on only some members."""
    promised_epoch: int = 0
    epoch: int = 0
    """Counts the runs that changed the array."""
    generation: int = 0
    """Counts changes to the superblock."""
    journal_id: int = 0
    checkpoint: int = 0
    """Every write with a lower sequence number is durable in place."""
    stage_era: int = 0
    """The upper half of the stage's latest sequence number."""
    stage_id: int = 0
    """Random, so that no client can forge a batch. 0 until the stage has been given its room."""
    stage_floor: int = 0
    """Every copy with a lower sequence number is void."""
    version: int = FORMAT_VERSION
    """The format that it was read in. It is always written in the newest."""

    @property
    def rank(self) -> tuple[int, int]:
        """Of two superblocks, the one with the higher rank speaks for the array."""
        return self.epoch, self.generation

    def entry(self, member: UUID) -> MemberEntry | None:
        return next((entry for entry in self.members if entry.uuid == member), None)

    def encode(self) -> bytes:
        """Whole sectors, to be written at one of SUPERBLOCK_OFFSETS."""
        g = self.geometry
        flags = _DIRTY * self.dirty | _NEEDS_RESYNC * self.needs_resync
        flags |= _SCRUBBING * (self.scrub is not None) | _FENCED * g.fenced
        flags |= _BITMAPS_LAST * g.bitmaps_last | _ADOPTED * (self.origin is not None)
        parts = [
            _BODY.pack(
                *(self.array.bytes, self.member.bytes, os.fsencode(self.name), self.created),
                *(g.data, g.parity, _LAYOUTS.index(g.layout), g.expansion),
                *(
                    _CONSISTENCIES.index(self.consistency),
                    flags,
                    len(self.fresh),
                    g.chunk_bytes,
                    len(self.removed),
                    self.sector_bytes % SECTOR_BYTES,
                ),
                *(g.data_offset_bytes, g.data_bytes, g.region_bytes, g.zone_bytes, g.journal_bytes),
                *(self.promised_epoch, self.epoch, self.generation, self.journal_id, self.checkpoint),
                *(len(self.members), 0, len(self.former), len(self.disputed)),
                *(self.suspects, self.stage_era, self.stage_id, self.stage_floor),
            )
        ]
        parts += map(_encode_entry, self.members)
        parts += [_FORMER.pack(uuid.bytes, epoch) for uuid, epoch in self.former]
        parts += [_ROWS.pack(*rows) for rows in (*self.disputed, *self.fresh)]
        parts += map(_encode_entry, self.removed)
        parts += [_SCRUB.pack(*self.scrub)] if self.scrub else []
        parts += [_ROWS.pack(*self.unchecked), self.origin.pack()] if self.origin else []
        parts += [_packed(self.stale, self.lost), ranges.pack({_TRIMMING_KEY: self.trimming})]
        body = b"".join(parts)
        return _sealed(body + bytes(-(_PREAMBLE.size + len(body)) % SECTOR_BYTES))

    @classmethod
    def decode(cls, raw: bytes | memoryview) -> "Superblock":
        """Raises SuperblockError, whatever the bytes."""
        if len(raw) < SECTOR_BYTES or raw[: len(_MAGIC)] != _MAGIC:
            raise NoSuperblockError
        _, version, length, checksum = _PREAMBLE.unpack_from(raw)
        body = bytes(raw[_PREAMBLE.size : length])
        intact = SECTOR_BYTES <= length <= len(raw) and checksum == xxh3_64_intdigest(body, seed=version)
        if version > FORMAT_VERSION:
            raise NewerFormatError(version, UUID(bytes=bytes(raw[_PREAMBLE.size :][:16])), intact)
        if not intact or not version:
            raise SuperblockError("has a damaged superblock: its checksum is wrong")
        try:
            superblock = _parse(body, version)
            _check(superblock)
        except (ValueError, IndexError, struct.error) as error:
            raise SuperblockError(f"has a superblock that makes no sense ({error})") from None
        return superblock


def _encode_entry(entry: MemberEntry) -> bytes:
    uuid, number, slot, standing, *numbers, last_path, has_fence = entry
    slot = _NO_SLOT if slot is None else slot
    return _ENTRY.pack(uuid.bytes, number, slot, standing, has_fence, *numbers, os.fsencode(last_path))


@lru_cache(maxsize=1)  # They are long only on a bad day, and then change far less often than the rest.
def _packed(stale: tuple[StaleRange, ...], lost: tuple[tuple[int, int], ...]) -> bytes:
    lists: dict[int, list[tuple[int, int]]] = {}
    for start, end, member in stale:
        lists.setdefault(member, []).append((start, end))
    return ranges.pack({**lists, _LOST_KEY: lost})


def claimed_bytes(sector: bytes | memoryview) -> int:
    """How much of a slot to read, given its first sector. The rest is unused, and may hold a bad one."""
    magic, _, length, _ = _PREAMBLE.unpack_from(sector)
    is_plausible = magic == _MAGIC and 0 < length <= SUPERBLOCK_SLOT_BYTES and not length % SECTOR_BYTES
    return int(length) if is_plausible else SECTOR_BYTES


def _sealed(body: bytes) -> bytes:
    checksum = xxh3_64_intdigest(body, seed=FORMAT_VERSION)
    return _PREAMBLE.pack(_MAGIC, FORMAT_VERSION, _PREAMBLE.size + len(body), checksum) + body


def readdressed(encoded: bytes, member: UUID) -> bytes:
    """The same superblock for another member, at a fraction of the cost of encoding it."""
    body = encoded[_PREAMBLE.size :]
    return _sealed(body[:16] + member.bytes + body[32:])


def is_intact(copy: bytes | memoryview) -> bool:
    try:
        Superblock.decode(copy)
    except SuperblockError:
        return False
    return True


def newest_copy(copies: Sequence[bytes | memoryview]) -> tuple[Superblock, int]:
    """The superblock of a member, given what was read at each of SUPERBLOCK_OFFSETS, and which copy it is."""
    valid, errors = [], []
    for index, raw in enumerate(copies):
        try:
            valid.append((Superblock.decode(raw), index))
        except SuperblockError as error:
            if isinstance(error, NewerFormatError) and error.verified:
                raise
            errors.append(error)
    if not valid:
        raise max(
            errors, key=lambda e: (isinstance(e, NewerFormatError), not isinstance(e, NoSuperblockError))
        )
    return max(valid, key=lambda copy: (copy[0].promised_epoch, copy[0].rank))


def _parse(body: bytes, version: int) -> Superblock:
    """An older format has zeros for what it lacked. Format 2 did not say which rows it was trimming."""
    array, member, name, created, *fields = _BODY.unpack_from(body)
    data, parity, layout, expansion, consistency, flags, fresh_count, chunk_bytes, *fields = fields
    removed_count, sector_bytes, *fields = fields
    *fields, suspects, stage_era, stage_id, stage_floor = fields
    fields += fresh_count, removed_count
    *sizes, promised_epoch, epoch, generation, journal_id, checkpoint = fields[: -len(_LISTS)]
    if flags >= 2 * _ADOPTED:
        raise ValueError("a flag is out of range")
    lists, at = [], _BODY.size
    for count, (most, form) in zip(fields[-len(_LISTS) :], _LISTS, strict=True):
        if count > most:
            raise ValueError("a count is out of range")
        lists.append([form.unpack_from(body, at + index * form.size) for index in range(count)])
        at += count * form.size
    entries, stale, former, disputed, fresh, removed = lists
    scrub = ScrubMark(*_SCRUB.unpack_from(body, at)) if flags & _SCRUBBING else None
    at += _SCRUB.size * (scrub is not None)
    origin = md.unpack_array(body, at + _ROWS.size) if flags & _ADOPTED else None
    unchecked = _ROWS.unpack_from(body, at) if origin else (0, 0)
    packed = ranges.unpack(body[at + _ADOPTION_BYTES * (origin is not None) :])
    lost, trimming = packed.pop(_LOST_KEY, ()), packed.pop(_TRIMMING_KEY, ())
    stale += [(start, end, number) for number, rows in packed.items() for start, end in rows]
    shape = data, parity, chunk_bytes, _LAYOUTS[layout], expansion
    sizes += bool(flags & _FENCED), bool(flags & _BITMAPS_LAST)
    geometry = Geometry(*shape, *sizes)
    return Superblock(
        array=UUID(bytes=array),
        member=UUID(bytes=member),
        name=_text(name),
        created=created,
        geometry=geometry,
        consistency=_CONSISTENCIES[consistency],
        members=tuple(map(_parse_entry, entries)),
        stale=tuple(StaleRange(*rows) for rows in stale),
        former=tuple((UUID(bytes=uuid), epoch) for uuid, epoch in former),
        disputed=tuple(disputed),
        suspects=suspects,
        fresh=tuple(fresh),
        lost=tuple(lost),
        removed=tuple(map(_parse_entry, removed)),
        scrub=scrub,
        origin=origin,
        unchecked=unchecked,
        sector_bytes=sector_bytes or SECTOR_BYTES,
        dirty=bool(flags & _DIRTY),
        needs_resync=bool(flags & _NEEDS_RESYNC),
        trimming=((0, geometry.data_bytes),) if flags & _TRIMMING else tuple(trimming),
        promised_epoch=promised_epoch,
        epoch=epoch,
        generation=generation,
        journal_id=journal_id,
        checkpoint=checkpoint,
        stage_era=stage_era,
        stage_id=stage_id,
        stage_floor=stage_floor,
        version=version,
    )


def _parse_entry(fields: tuple[Any, ...]) -> MemberEntry:
    uuid, number, slot, standing, has_fence, epoch, generation, valid_bytes, tail, path = fields
    place = UUID(bytes=uuid), number, None if slot == _NO_SLOT else slot, Standing(standing)
    return MemberEntry(*place, epoch, generation, valid_bytes, tail, _text(path), has_fence)


def _check(superblock: Superblock) -> None:
    geometry, entries = superblock.geometry, superblock.members
    numbers = {entry.number for entry in entries}
    if not len(entries) == len(numbers) == len({entry.uuid for entry in entries}):
        raise ValueError("a member is listed twice")
    if superblock.entry(superblock.member) is None:
        raise ValueError("it does not list its own member")
    for entry in *entries, *superblock.removed:
        if (
            entry.number >= MAX_MEMBERS
            or (entry.slot is None) != (entry.standing is Standing.SPARE)
            or (entry.slot or 0) >= geometry.slots
            or entry.valid_bytes > geometry.data_bytes
            or entry.journal_tail % SECTOR_BYTES
        ):
            raise ValueError(f"member {entry.number} is out of range")
    if any(stale.member not in numbers for stale in superblock.stale):
        raise ValueError("a stale range is of no member")
    for start, end in *(stale[:2] for stale in superblock.stale), *superblock.disputed, *superblock.trimming:
        if not start < end <= geometry.data_bytes or (start | end) % SECTOR_BYTES:
            raise ValueError("some rows are out of range")
    for start, end in superblock.fresh:
        if not start < end <= geometry.data_bytes or (start | end) % geometry.chunk_bytes:
            raise ValueError("some stripes are out of range")
    if not all(start < end <= geometry.size_bytes for start, end in superblock.lost):
        raise ValueError("some lost bytes are out of range")
    start, end = superblock.unchecked
    if not start <= end <= geometry.data_bytes or (start | end) % SECTOR_BYTES:
        raise ValueError("the unchecked rows are out of range")
    if superblock.sector_bytes not in LOGICAL_SECTORS:
        raise ValueError("the sector size is out of range")
    if (scrub := superblock.scrub) and (
        scrub.next_row > geometry.data_bytes or scrub.next_row % SECTOR_BYTES
    ):
        raise ValueError("the scrub's position is out of range")


def _text(field: bytes) -> str:
    return field.rstrip(b"\0").decode(errors="replace")
