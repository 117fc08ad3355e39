"""The extension on its own: any matrix, and what it refuses."""

import sys

import pytest

from tests.coding import oracle
from toleraid.coding import equal
from toleraid.coding._gf import Matrix, set_kernel

FILL = b"\xa5" * 64


def buffers(count, content=FILL):
    return [memoryview(bytearray(content)) for _ in range(count)]


def released():
    (view,) = buffers(1)
    view.release()
    return view


@pytest.fixture
def matrix():
    return Matrix(2, 3, bytes([1, 1, 1, 1, 2, 4]))


def test_any_matrix_matches_reedsolo(kernel):
    for rows, inputs in oracle.matrix_cases():
        matrix, outputs = Matrix(len(rows), len(inputs), b"".join(rows)), buffers(len(rows), inputs[0])
        matrix.apply(inputs, outputs)
        assert outputs == oracle.product(rows, inputs), f"{len(rows)} x {len(inputs)}"

        new = inputs[0][::-1]
        matrix.update(len(inputs) - 1, inputs[-1], new, outputs)
        assert outputs == oracle.product(rows, [*inputs[:-1], new]), f"{len(rows)} x {len(inputs)}"


def test_nothing_is_written_beside_an_output(kernel, matrix):
    for length in oracle.LENGTHS:
        inputs = oracle.stripe(3, 2, length)[:3]
        padded = buffers(2, FILL + bytes(length) + FILL)
        outputs = [view[64:-64] for view in padded]
        matrix.apply(inputs, outputs)
        matrix.update(2, inputs[2], inputs[0], outputs)
        assert [(view[:64], view[-64:]) for view in padded] == [(FILL, FILL)] * 2, f"length={length}"


UNUSABLE = {
    "short": (lambda: memoryview(bytearray(63)), ValueError),
    "long": (lambda: memoryview(bytearray(65)), ValueError),
    "as many items but more bytes": (lambda: memoryview(bytearray(256)).cast("I"), ValueError),
    "strided": (lambda: memoryview(bytearray(128))[::2], BufferError),
    "reversed": (lambda: memoryview(bytearray(64))[::-1], BufferError),
    "released": (released, ValueError),
    "not a buffer": (lambda: "x" * 64, TypeError),
}


@pytest.mark.parametrize("kind", [*UNUSABLE, "missing"])
def test_a_bad_input_is_refused_before_any_write(matrix, kind):
    make, error = UNUSABLE.get(kind, (lambda: None, TypeError))
    (good,), outputs = buffers(1, bytes(range(64))), buffers(2)
    for position in range(3):
        with pytest.raises(error):
            matrix.apply([make() if index == position else good for index in range(3)], outputs)
    for old, new in [(make(), good), (good, make())]:
        with pytest.raises(error):
            matrix.update(0, old, new, outputs)
    assert outputs == [FILL, FILL]


@pytest.mark.parametrize("kind", [*UNUSABLE, "read-only"])
def test_a_bad_output_is_refused_before_any_write(matrix, kind):
    make, error = UNUSABLE.get(kind, (lambda: memoryview(bytes(64)), BufferError))
    inputs, (good,) = oracle.stripe(3, 2, 64)[:3], buffers(1)
    for outputs in ([good, make()], [make(), good]):
        with pytest.raises(error):
            matrix.apply(inputs, outputs)
        with pytest.raises(error):
            matrix.update(0, inputs[0], inputs[1], outputs)
    assert good == FILL


@pytest.mark.parametrize("shift", [-63, -1, 0, 1, 63])
def test_an_output_may_overlap_nothing(matrix, shift):
    memory = memoryview(bytearray(192))
    first, second = memory[64:128], memory[64 + shift : 128 + shift]
    for call in [
        lambda: matrix.apply([FILL, FILL, first], [None, second]),
        lambda: matrix.apply([FILL, FILL, FILL], [first, second]),
        lambda: matrix.update(0, first, FILL, [second, None]),
        lambda: matrix.update(0, FILL, first, [None, second]),
        lambda: matrix.update(0, FILL, bytes(64), [first, second]),
    ]:
        with pytest.raises(ValueError, match="overlaps"):
            call()
    assert memory == bytes(192)


def test_inputs_may_overlap_and_outputs_may_touch(matrix):
    memory = memoryview(bytearray(192))
    data, p, q = memory[64:128], memory[:64], memory[128:]
    data[:] = b"\1" * 64
    matrix.apply([data, data, data], [p, q])
    matrix.update(1, data, data, [p, q])
    assert (p, q) == (b"\1" * 64, b"\7" * 64)


@pytest.mark.parametrize(("inputs", "outputs"), [(0, 2), (2, 2), (4, 2), (300, 2), (3, 0), (3, 1), (3, 300)])
def test_shards_are_counted(matrix, inputs, outputs):
    with pytest.raises(ValueError, match=r"expected \d (in|out)put shards"):
        matrix.apply(buffers(inputs), buffers(outputs))


@pytest.mark.parametrize("column", [-1, 3, 1 << 32, 1 << 70])
def test_update_checks_its_column(matrix, column):
    with pytest.raises(ValueError):
        matrix.update(column, FILL, FILL, buffers(2))


def test_calls_of_the_wrong_form_are_type_errors(matrix):
    for call in [
        lambda: matrix.apply(buffers(3)),
        lambda: matrix.apply(None, buffers(2)),
        lambda: matrix.apply(buffers(3), 2),
        lambda: matrix.update(0, FILL, FILL),
        lambda: matrix.update("0", FILL, FILL, buffers(2)),
        lambda: equal(FILL),
        lambda: equal(FILL, None),
        lambda: equal(None, FILL),
        lambda: set_kernel(None),
    ]:
        with pytest.raises(TypeError):
            call()


def test_no_buffer_stays_held_after_success_or_failure(matrix):
    views = buffers(5)
    references = list(map(sys.getrefcount, views))
    matrix.apply(views[:3], views[3:])
    matrix.update(0, views[0], views[1], views[3:])
    equal(views[0], views[1])
    for call in [
        lambda: matrix.apply(views[:3], [views[3], views[3]]),
        lambda: matrix.apply(views[:3], [views[3], views[4][1:]]),
        lambda: matrix.apply(views[:3], views[4:]),
        lambda: matrix.update(0, views[0], None, views[3:]),
        lambda: equal(views[0], None),
    ]:
        with pytest.raises((ValueError, TypeError)):
            call()
    assert list(map(sys.getrefcount, views)) == references


@pytest.mark.parametrize(
    ("rows", "columns", "length"), [(-1, 1, 0), (1, 0, 0), (129, 1, 129), (1, 129, 129), (2, 3, 5), (2, 3, 7)]
)
def test_matrix_dimensions_are_checked(rows, columns, length):
    with pytest.raises(ValueError):
        Matrix(rows, columns, bytes(length))


def test_equal_compares_every_byte_and_the_length():
    content = oracle.stripe(1, 1, 257)[0]
    assert equal(memoryview(content), memoryview(bytearray(content)))
    assert equal(memoryview(b""), memoryview(bytearray()))
    assert not equal(memoryview(content), memoryview(content)[:-1])
    for index in range(len(content)):
        changed = bytearray(content)
        changed[index] ^= 0x80
        assert not equal(memoryview(content), memoryview(changed))
    with pytest.raises(BufferError):
        equal(memoryview(content), memoryview(content)[::-1])
