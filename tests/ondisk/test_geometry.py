import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from toleraid.ondisk import Geometry, GeometryError, Layout, backup_offset, journal

KIB, MIB = 1 << 10, 1 << 20


@settings(derandomize=True, max_examples=300, deadline=None, database=None)
@given(
    st.integers(16 * MIB, 1 << 50) | st.integers(16 * MIB, 1 << 33), st.integers(14, 20), st.integers(1, 4)
)
def test_metadata_fits_its_share_of_any_member(member_bytes, chunk_bits, expansion):
    geometry = Geometry.plan(8, 2, 1 << chunk_bits, Layout.ROTATING, member_bytes, expansion)
    assert geometry.data_offset_bytes <= min(member_bytes / 16, 256 * MIB)
    slack = member_bytes - geometry.member_bytes
    assert (
        min(member_bytes // 64, 16 * MIB)
        <= slack
        < min(member_bytes / 64, 16 * MIB + member_bytes / 4096) + MIB
    )
    assert geometry.fenced and backup_offset(member_bytes) >= geometry.member_bytes
    assert journal.max_payload_bytes(geometry) >= 64 * KIB
    assert 256 * KIB <= geometry.stage_bytes <= geometry.fence_offset - geometry.stage_offset
    assert geometry.with_stage() == geometry


@pytest.mark.parametrize(
    ("members", "parity", "chunk", "size"),
    [
        (2, 1, 4096, MIB << 4),
        (33, 1, 4096, MIB << 4),
        (8, 0, 4096, MIB << 4),
        (4, 4, 4096, MIB << 4),
        (8, 2, 2048, MIB << 4),
        (8, 2, 2 * MIB, MIB << 4),
        (8, 2, -4096, MIB << 4),
        (8, 2, 4096, (MIB << 4) - 1),
    ],
)
def test_what_is_out_of_range_is_refused(members, parity, chunk, size):
    with pytest.raises(GeometryError):
        Geometry.plan(members, parity, chunk, Layout.ROTATING, size)


def test_parity_rotates_leftwards_and_data_follows_it():
    geometry = Geometry.plan(5, 2, 4096, Layout.ROTATING, 16 * MIB)
    assert [geometry.slots_at(stripe * 4096) for stripe in (0, 1, 4, 5)] == [
        (1, 2, 3, 4, 0),
        (0, 1, 2, 3, 4),
        (2, 3, 4, 0, 1),
        (1, 2, 3, 4, 0),
    ]


@pytest.mark.parametrize(
    ("chunk", "expansion", "sizes"),
    [
        (16, 1, [1] * 4),
        (16, 2, [2, 2]),
        (16, 3, [4]),
        (32, 3, [4, 4]),
        (128, 3, [3, 3, 3, 3, 4] * 2),
        (32, 4, [4, 4]),
    ],
)
def test_groups_tile_a_chunk_and_halving_reaches_each(chunk, expansion, sizes):
    geometry = Geometry.plan(4, 1, chunk * KIB, Layout.ROTATING, 16 * MIB, expansion)
    groups = list(geometry.groups(chunk * KIB, 2 * chunk * KIB))
    assert [(end - start) // 4096 for start, end in groups] == sizes

    def leaves(span):
        return [leaf for half in geometry.halves(*span) for leaf in leaves(half)] or [span]

    assert leaves((chunk * KIB, 2 * chunk * KIB)) == groups
    assert all(geometry.whole_groups(start + 1, end - 1) == (start, end) for start, end in groups)
