"""Reads of several stripes, which take one operation a member."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.engine.test_tails import HUNG, SLOW, Load
from tests.simulator.bench import KIB, filled, small_geometry
from toleraid.drives import Kind
from toleraid.engine.requests.spans import spans_of
from toleraid.engine.rows.bands import bands_of
from toleraid.engine.rows.locks import BUCKET_BYTES
from toleraid.ondisk import Layout


@settings(derandomize=True, deadline=None)
@given(
    st.sampled_from([(2, 1), (1, 2), (4, 2), (6, 2), (5, 4), (13, 3)]),
    st.sampled_from([4 * KIB, 64 * KIB, 256 * KIB, 1024 * KIB]),
    st.sampled_from(Layout),
    st.integers(0, 20 << 20),
    st.integers(1, 8 << 20),
)
def test_spans_give_the_same_bytes_as_bands_and_waste_a_third_at_most(code, chunk, layout, offset, length):
    geometry = small_geometry(*code, chunk, layout, rows=64 << 20, unit=1 << 20)
    pieces = [piece for band in bands_of(geometry, offset, length) for piece in band]
    found, read_bytes = [], 0
    for span in spans_of(geometry, offset, length):
        assert len({slot for slot, _, _ in span.wants}) == len(span.wants)
        assert span.start // BUCKET_BYTES == (span.end - 1) // BUCKET_BYTES
        assert all(span.start <= start < end <= span.end for _, start, end in span.wants)
        found += span.views([range(slot << 40 | start, slot << 40 | end) for slot, start, end in span.wants])
        read_bytes += sum(end - start for _, start, end in span.wants)
    slots = [geometry.slots_at(piece.start)[piece.shard] << 40 for piece in pieces]
    assert found == [range(slot | p.start, slot | p.end) for slot, p in zip(slots, pieces, strict=True)]
    assert read_bytes <= 1.5 * length + 8 * KIB


def reads_during(bench, offset, length):
    reads = []
    for drive in bench.drives:
        drive.extra_seconds = lambda op: reads.append(op) or 0
    assert bench.read(offset, length) == bench.data[offset : offset + length]
    return [op for op in reads if op.kind is Kind.READ]


def test_a_large_read_takes_one_operation_a_member(bench):
    assert len(reads_during(bench, 100, 7 * bench.geometry.stripe_bytes)) == 6


@pytest.mark.parametrize("fault", [SLOW, HUNG])
def test_a_member_that_is_suddenly_late_is_hedged_across_stripes(fault):
    load = Load()
    size = 5 * load.geometry.stripe_bytes
    load.run(size, 1, 0.5)
    load.behave(fault, 3)
    began = load.loop.now
    assert load.read(20 * KIB, size) == load.data[20 * KIB :][:size]
    assert load.loop.now - began < 0.012


def test_bad_sectors_in_parity_between_the_chunks_fail_no_read():
    bench = filled()
    geometry = bench.geometry
    for stripe in range(1, 6):
        row = stripe * geometry.chunk_bytes
        for slot in geometry.slots_at(row)[geometry.data :]:
            bench.drives[slot].bad.add(geometry.data_offset_bytes + row)
    assert bench.read() == bench.data
    assert bench.wait().state == "clean"
