"""md's superblock, against one that mdadm 4.2 wrote, and ours around it."""

from dataclasses import replace
from uuid import UUID

from hypothesis import given
from hypothesis import strategies as st

from tests.ondisk.test_parsers import SUPERBLOCK, edited, edits, seeded
from toleraid.ondisk import Geometry, Layout, ScrubMark, Superblock, md
from toleraid.ondisk.handover import MARKER_BYTES, Marker, find_marker

GIB = 1 << 30
# The third of four members of 200 GiB, after mdadm --create --assume-clean --level=6 --name=data.
SECTOR = (
    bytes.fromhex(
        "fc4e2ba901000000010000000000000047c1a951c2e1e92aa851195de7dfd7016e61733a646174610000000000000000"
        "000000000000000000000000000000008d8b276b00000000060000000200000000f8fb18000000000004000004000000"
        "0800000000000000000000000000000000000000000000000000000000000000000804000000000000f8fb1800000000"
        "080000000000000000000000000000000200000000000000fb9a126486c80de7bc032b0d968c9f930000080010000000"
        "8d8b276b000000000000000000000000ffffffffffffffff0aeed91480000000"
    )
    + bytes(32)
    + bytes.fromhex("0000010002000300").ljust(256, b"\xff")
).ljust(4096, b"\0")
BITMAP = bytes.fromhex(
    "6269746d0400000047c1a951c2e1e92aa851195de7dfd7010000000000000000000000000000000000f8fb1800000000"
    "00000000000000040500000000000000"
)
MEMBER = md.decode(SECTOR, 2)


def test_it_reads_as_mdadm_examines_it():
    array = MEMBER.array
    assert (array.uuid_text, array.name) == ("47c1a951:c2e1e92a:a851195d:e7dfd701", b"nas:data")
    assert (array.level, array.layout, array.disks, array.chunk_bytes) == (6, 2, 4, 512 << 10)
    assert (array.data_offset_bytes, array.data_bytes) == (264192 * 512, 419166208 * 512)
    assert (MEMBER.role, MEMBER.is_clean, array.has_bitmap, MEMBER.has_unknown_fields) == (
        2,
        True,
        True,
        False,
    )
    assert md.decode(SECTOR, 1) is None


def test_ours_differs_from_mdadms_only_by_the_bad_block_log():
    ours = md.encode(MEMBER.array, 2, MEMBER.device, 200 * GIB, MEMBER.array.created)
    differences = {at for at in range(4096) if ours[at] != SECTOR[at]}
    assert differences <= {*range(184, 192), *range(216, 220)} and md.decode(ours, 2) == MEMBER
    assert md.encode_bitmap(MEMBER.array).startswith(BITMAP)


@seeded
@given(edits(512))
def test_a_changed_superblock_is_never_believed(changes):
    try:
        assert md.decode(bytes(edited(SECTOR, changes)), 2) in (None, MEMBER)
    except md.DamagedError:
        assert edited(SECTOR, changes) != SECTOR


@seeded
@given(edits(MARKER_BYTES))
def test_a_marker_is_whole_or_absent(changes):
    marker = Marker(UUID(int=3), True, MEMBER.array, 2, sector_bytes=512, rank=(4, 9))
    raw = bytes(edited(marker.encode(), changes))
    assert find_marker(bytes(4096) + raw) == (marker if raw == marker.encode() else None)


def test_a_superblock_keeps_its_origin_beside_everything_else():
    adopted = replace(
        SUPERBLOCK,
        geometry=SUPERBLOCK.geometry.grown(GIB),
        scrub=ScrubMark(4096, True, 1, 2, 3, 4, 5, 6),
        origin=MEMBER.array,
        unchecked=(8192, 65536),
        sector_bytes=512,
    )
    assert Superblock.decode(adopted.encode()) == adopted


@seeded
@given(
    offset_mib=st.sampled_from([1, 2, 17, 129, 258]),
    chunks=st.lists(st.integers(1, 1 << 24), min_size=2, max_size=4),
    chunk=st.sampled_from([4096, 1 << 20]),
)
def test_a_growth_never_puts_its_bitmaps_on_the_old_ones(offset_mib, chunks, chunk):
    old = Geometry.around(4, 2, chunk, Layout.ROTATING, 1, offset_mib << 20, chunks[0] * chunk)
    for more in chunks[1:]:
        new = old.grown(more * chunk)
        first, second = sorted([old, new], key=lambda geometry: geometry.intent_bitmap_offset)
        assert first.intent_bitmap_offset + first.bitmaps_bytes <= second.intent_bitmap_offset
        assert new.zone_bytes % old.zone_bytes == 0 and new.fenced and new.stage_bytes
        old = new
