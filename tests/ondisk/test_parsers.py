"""Whatever bytes a drive returns, the parsers give a sound result or their own error."""

import struct
from dataclasses import replace
from uuid import UUID

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from xxhash import xxh3_64_intdigest

from toleraid.ondisk import (
    MAX_DISPUTED_RANGES,
    MAX_LOST_BYTES,
    MAX_MEMBERS,
    MAX_STALE_BYTES,
    SUPERBLOCK_SLOT_BYTES,
    Consistency,
    Geometry,
    Layout,
    MemberEntry,
    NewerFormatError,
    NoSuperblockError,
    ScrubMark,
    StaleRange,
    Standing,
    Superblock,
    SuperblockError,
    bitmap,
    first_superblocks,
    journal,
    newest_copy,
    ranges,
    readdressed,
    stage,
)

seeded = settings(derandomize=True, max_examples=500, deadline=None, database=None)
ARRAY = UUID(int=7)
GEOMETRY = Geometry.plan(4, 2, 65536, Layout.ROTATING, 64 << 20)
MEMBERS = [(UUID(int=100 + slot), f"/dev/d{slot}") for slot in range(4)]
SUPERBLOCK = replace(
    first_superblocks(ARRAY, "tank", 1, GEOMETRY, Consistency.JOURNAL, MEMBERS)[1],
    stale=(StaleRange(0, 4096, 2),),
    disputed=((8192, 16384),),
    suspects=0b101,
    lost=((4096, 8192),),
)


def edits(limit):
    return st.lists(st.tuples(st.integers(0, limit - 1), st.integers(0, 255)), min_size=1, max_size=4)


def edited(raw, changes):
    raw = bytearray(raw)
    for at, value in changes:
        raw[at] = value
    return raw


def resealed(raw, version=2):
    struct.pack_into("<I", raw, 8, version)
    struct.pack_into("<Q", raw, 16, xxh3_64_intdigest(bytes(raw[24:]), seed=version))
    return bytes(raw)


def test_the_fullest_superblock_survives_a_round_trip():
    spares = [
        MemberEntry(UUID(int=n), n, None, Standing.SPARE, 1, 2, 0, 0, "é" * 100)
        for n in range(4, MAX_MEMBERS)
    ]
    stale = tuple(StaleRange(8192 * n, 8192 * n + 4096, 0) for n in range(MAX_STALE_BYTES // 2 - 2))
    full = replace(
        SUPERBLOCK,
        members=(*SUPERBLOCK.members, *spares),
        geometry=Geometry.plan(4, 2, 65536, Layout.ROTATING, 256 << 20),
        stale=stale,
        lost=tuple(rows[:2] for rows in stale[: MAX_LOST_BYTES // 2 - 2]),
        removed=SUPERBLOCK.members,
        fresh=tuple((n << 17, (n << 17) + 65536) for n in range(16)),
        scrub=ScrubMark(4096, True, 1, 2, 3, 4, 5, 6),
        former=tuple((UUID(int=n), n) for n in range(64)),
        disputed=tuple(rows[:2] for rows in stale[:MAX_DISPUTED_RANGES]),
        dirty=True,
        journal_id=2**64 - 1,
        stage_era=2**32 - 1,
        stage_id=2**64 - 2,
        stage_floor=2**64 - 3,
    )
    assert Superblock.decode(full.encode()) == full and len(full.encode()) == SUPERBLOCK_SLOT_BYTES


@seeded
@given(st.dictionaries(st.integers(0, 64), st.sets(st.integers(0, 1 << 43), min_size=2), max_size=3))
def test_ranges_are_packed_whole_and_within_their_bound(edges):
    sectors = {key: [4096 * edge for edge in sorted(own)] for key, own in edges.items()}
    lists = {key: list(zip(own[::2], own[1::2], strict=False)) for key, own in sectors.items()}
    packed = ranges.pack(lists)
    assert ranges.unpack(packed) == ranges.unpack(packed + bytes(9)) == lists
    assert len(packed) <= ranges.MOST_BYTES_A_RANGE * sum(map(len, lists.values()))


@seeded
@given(edits(4096))
def test_any_damage_to_a_superblock_is_noticed(changes):
    if (raw := edited(SUPERBLOCK.encode(), changes)) != SUPERBLOCK.encode():
        with pytest.raises(SuperblockError):
            Superblock.decode(bytes(raw))
        assert newest_copy([bytes(raw), SUPERBLOCK.encode()]) == (SUPERBLOCK, 1)


@seeded
@given(edits(1330) | edits(256))
def test_nonsense_under_a_good_checksum_is_refused_or_usable(changes):
    try:
        found = Superblock.decode(resealed(edited(SUPERBLOCK.encode(), changes)))
    except SuperblockError:
        return
    geometry = found.geometry
    assert found.entry(found.member) and sorted(geometry.slots_at(0)) == list(range(geometry.slots))
    assert geometry.journal_offset + geometry.journal_bytes <= geometry.data_offset_bytes
    assert Superblock.decode(found.encode()).rank == found.rank


@seeded
@given(st.binary(max_size=300), st.sampled_from([0, 100, 4096, 32768]))
def test_noise_is_no_superblock(noise, length):
    for prefix in b"", b"TOLERAID", b"TOLERAID\1\0\0\0":
        with pytest.raises(SuperblockError):
            Superblock.decode((prefix + noise).ljust(length, b"\0"))


def test_a_newer_format_in_either_copy_is_refused():
    newer = resealed(bytearray(SUPERBLOCK.encode()), version=4)
    for copies in [newer, SUPERBLOCK.encode()], [bytes(4096), newer], [edited(newer, [(99, 1)]), bytes(4096)]:
        with pytest.raises(NewerFormatError, match="format 4") as refusal:
            newest_copy(copies)
        assert refusal.value.array == ARRAY
    with pytest.raises(NoSuperblockError):
        newest_copy([bytes(4096), b""])


def merged(copies, array=ARRAY, offset=8192):
    bits, unknown = bitmap.merge([bitmap.decode(raw, array, offset) for raw in copies], len(copies[0]) // 512)
    return bitmap.unpack(bits), unknown


@seeded
@given(st.lists(st.sets(st.integers(0, 39999)), min_size=1, max_size=3))
def test_bitmaps_merge_to_their_union(sets):
    copies = [bitmap.pack(edited(bytes(40000), [(u, 1) for u in units])) for units in sets]
    union = edited(bytes(2 * bitmap.UNITS_PER_PAGE), [(u, 1) for units in sets for u in units])
    assert merged([bitmap.encode(bits, ARRAY, 8192) for bits in copies]) == (union, [])


def test_a_bitmap_block_that_is_damaged_misplaced_or_foreign_counts_as_set():
    raw = bitmap.encode(bitmap.uniform(False, 5000), ARRAY, 8192)
    assert merged([bytes(edited(raw, [(600, 1)]))]) == (bytes(4032) + b"\1" * 4032 + bytes(6 * 4032), [1])
    for array, offset in (ARRAY, 4096), (UUID(int=8), 8192):
        assert 0 not in merged([raw], array, offset)[0]


RECORDS = [
    journal.Record(5, 0b11, 4096, 8192, journal.Content.DATA),
    journal.Record(6, 0b1, 0, 65536, journal.Content.ZEROS),
]


def batch():
    raw = memoryview(bytearray(4096) + b"p" * 8192)
    journal.encode_header(raw[:4096], 99, 1, 40960, 5, RECORDS, [raw[4096:]])
    return raw


def parse(raw, identity=(99, 1, 40960)):
    length = journal.batch_bytes(memoryview(raw)[:4096], GEOMETRY, *identity)
    return length and journal.decode_batch(memoryview(raw).tobytes().ljust(length)[:length], GEOMETRY)


def test_a_batch_is_read_only_by_its_own_journal_member_and_lap():
    assert parse(batch()) == [(RECORDS[0], b"p" * 8192), (RECORDS[1], b"")]
    for identity in (98, 1, 40960), (99, 2, 40960), (99, 1, 40960 + GEOMETRY.journal_bytes):
        assert not parse(batch(), identity)


@seeded
@given(edits(128) | edits(12288))
def test_a_torn_batch_is_never_replayed(changes):
    raw = edited(batch(), changes)
    assert raw == batch() or not parse(raw)


@seeded
@given(edits(128))
def test_a_sealed_batch_never_points_outside_the_data_area(changes):
    raw = edited(batch(), changes)
    struct.pack_into("<Q", raw, 8, xxh3_64_intdigest(bytes(raw[16:])))
    for record, data in parse(raw) or []:
        assert record.row_offset + record.length <= GEOMETRY.data_bytes and len(data) == record.payload_bytes


def test_a_readdressed_superblock_is_the_other_members_own():
    other = MEMBERS[3][0]
    assert readdressed(SUPERBLOCK.encode(), other) == replace(SUPERBLOCK, member=other).encode()


COPIES = [stage.Record(7, 4000, 200, journal.Content.DATA), stage.Record(8, 0, 65536, journal.Content.ZEROS)]
HOLDER = MEMBERS[1][0].bytes


def stage_ring(position=3 * 4096):
    ring = memoryview(bytearray(8 * 4096))
    ring[4 * 4096 : 6 * 4096] = b"copy" * 2048
    stage.encode_header(
        ring[3 * 4096 : 4 * 4096], 99, HOLDER, position, 5, COPIES, [ring[4 * 4096 : 6 * 4096]]
    )
    return ring


def test_a_stage_batch_is_read_only_by_its_own_array_and_member_and_at_its_own_place():
    (batch,) = stage.batches_in(stage_ring(11 * 4096), GEOMETRY, 99, HOLDER)
    assert batch == (11 * 4096, 3 * 4096, 5, [(COPIES[0], b"copy" * 2048), (COPIES[1], b"")])
    assert not stage.batches_in(stage_ring(), GEOMETRY, 98, HOLDER)
    assert not stage.batches_in(stage_ring(), GEOMETRY, 99, MEMBERS[2][0].bytes)
    assert not stage.batches_in(stage_ring(position=4096), GEOMETRY, 99, HOLDER)


@seeded
@given(edits(128), st.booleans())
def test_a_damaged_stage_batch_is_dropped_or_stays_within_a_stripe(changes, sealed):
    ring = memoryview(edited(stage_ring(), [(3 * 4096 + at, value) for at, value in changes]))
    if sealed:
        struct.pack_into("<Q", ring, 3 * 4096 + 8, xxh3_64_intdigest(ring[3 * 4096 + 16 : 6 * 4096]))
    for batch in stage.batches_in(ring, GEOMETRY, 99, HOLDER):
        assert sealed or ring == stage_ring()
        for record, sectors in batch.copies:
            last = record.offset + record.length - 1
            assert last < GEOMETRY.size_bytes and len(sectors) == record.payload_bytes
            assert record.offset // GEOMETRY.stripe_bytes == last // GEOMETRY.stripe_bytes
