from hypothesis import given, settings
from hypothesis import strategies as st

from toleraid.engine.basics.ranges import RangeSet

spans = st.tuples(st.integers(0, 20), st.integers(1, 8)).map(lambda pair: (pair[0], pair[0] + pair[1]))


def points(ranges):
    return {point for start, end in ranges for point in range(start, end)}


@settings(derandomize=True, max_examples=300, deadline=None, database=None)
@given(st.lists(st.tuples(st.booleans(), spans), max_size=10), spans)
def test_it_behaves_like_a_set_of_points(edits, span):
    ranges, model, asked = RangeSet(), set(), set(range(*span))
    for adding, rows in edits:
        (ranges.add if adding else ranges.discard)(*rows)
        model = model | points([rows]) if adding else model - points([rows])
    assert (points(ranges), ranges.total) == (model, len(model))
    assert len(ranges) == sum(point - 1 not in model for point in model)
    assert (ranges.overlaps(*span), ranges.covers(*span)) == (bool(model & asked), asked <= model)
    assert (points(ranges.within(*span)), points(ranges.gaps(*span))) == (asked & model, asked - model)
