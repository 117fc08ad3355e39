"""The buffer pool. tests/coding/test_native.py runs this file again under sanitizers."""

import ctypes
import gc
from itertools import pairwise
from random import Random

import pytest

from toleraid.drives._pool import Pool

PAGE = 4096
ARENA = 32 << 20  # the smallest arena, and the largest block of any


def address(view):
    return ctypes.addressof(ctypes.c_char.from_buffer(view))


def arena_start(pool):
    """Call on an empty pool. Only if every block has merged again does this come from the arena."""
    return address(pool.take(ARENA))


def assert_disjoint(views):
    spans = sorted((address(view), len(view)) for view in views)
    for (start, length), (following, _) in pairwise(spans):
        assert start + length <= following


@pytest.mark.parametrize("length", [1, 512, PAGE - 1, PAGE, PAGE + 1, 3 * PAGE, 1 << 20, ARENA, ARENA + 1])
def test_a_buffer_is_page_aligned_writable_and_of_the_length_asked(length):
    pool = Pool(ARENA)
    views = [pool.take(length) for _ in range(3)]
    for view in views:
        assert (len(view), view.format, address(view) % PAGE) == (length, "B", 0)
        view[0] = view[-1] = 7
    assert pool.used_bytes == 3 * length
    assert_disjoint(views)


@pytest.mark.parametrize("seed", range(4))
def test_live_buffers_never_overlap_and_freed_ones_merge(seed):
    random, pool = Random(seed), Pool(ARENA)
    start = arena_start(pool)
    live = []
    for step in range(2000):
        if live and random.random() < 0.45:
            view, mark = live.pop(random.randrange(len(live)))
            assert view[0] == view[-1] == mark
        else:
            view, mark = pool.take(random.randint(1, 1 << random.randint(9, 22))), step % 256
            view[0] = view[-1] = mark
            live.append((view, mark))
        del view
        if step % 50 == 0:
            assert_disjoint(view for view, _ in live)
            assert pool.used_bytes == sum(len(view) for view, _ in live)
    live.clear()
    assert pool.used_bytes == 0
    assert arena_start(pool) == start


def test_memory_is_reused_only_after_its_last_view_dies():
    pool = Pool(ARENA)
    view = pool.take(PAGE)
    first = address(view)
    part, cast = view[100:200], view.cast("I")
    view.release()
    assert address(pool.take(PAGE)) != first
    del cast
    assert address(pool.take(PAGE)) != first
    assert pool.used_bytes == PAGE
    del part
    assert pool.used_bytes == 0
    assert address(pool.take(PAGE)) == first


@pytest.mark.parametrize(("asked", "size"), [(1, ARENA), (ARENA, ARENA), (ARENA + 1, 2 * ARENA)])
def test_every_page_of_the_arena_is_used_before_it_overflows(asked, size):
    pool = Pool(asked)
    start = arena_start(pool)
    pages = [pool.take(PAGE) for _ in range(size // PAGE)]
    assert sorted(map(address, pages)) == list(range(start, start + size, PAGE))

    extra = pool.take(PAGE + 1)
    extra[:] = b"\1" * len(extra)
    assert not start <= address(extra) < start + size
    assert pool.used_bytes == size + PAGE + 1
    del extra
    freed = address(pages.pop(1234))
    assert pool.used_bytes == size - PAGE
    assert address(pool.take(PAGE)) == freed


@pytest.mark.parametrize("length", [PAGE, ARENA + 1])
def test_a_buffer_outlives_the_last_name_of_its_pool(length):
    view = Pool(ARENA).take(length)
    gc.collect()
    view[-4:] = b"kept"
    assert view[-4:] == b"kept"


@pytest.mark.parametrize(
    ("length", "error"),
    [
        (0, ValueError),
        (-1, ValueError),
        (1 << 62, MemoryError),
        ((1 << 63) - 1, MemoryError),
        (1 << 63, OverflowError),
        (4096.0, TypeError),
        (None, TypeError),
    ],
)
def test_a_bad_length_is_refused_and_takes_nothing(length, error):
    pool = Pool(ARENA)
    with pytest.raises(error):
        pool.take(length)
    assert pool.used_bytes == 0


@pytest.mark.parametrize(
    ("size", "error"),
    [(0, ValueError), (-1, ValueError), (1 << 40, ValueError), (1 << 63, OverflowError), ("1", TypeError)],
)
def test_a_bad_arena_size_is_refused(size, error):
    with pytest.raises(error):
        Pool(arena_bytes=size)


def test_a_block_comes_only_from_a_pool():
    with pytest.raises(TypeError):
        type(Pool(ARENA).take(1).obj)()
