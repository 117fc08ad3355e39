"""Every kernel this CPU has, through `Code`, against reedsolo."""

from itertools import product
from random import Random

import pytest

from tests.coding import oracle
from toleraid import coding
from toleraid.coding import Code
from toleraid.coding import code as code_module

NARROW = [(1, 1), (1, 2), (1, 4), (2, 1), (2, 2), (3, 3), (6, 1), (6, 2), (5, 3), (4, 4), (8, 4)]
WIDEST = [(31, 1), (30, 2), (29, 3), (28, 4)]
FILL = b"\xa5"


def views(shards, skew=0):
    """Writable copies, `skew` bytes into their allocations."""
    return [memoryview(bytearray(skew) + shard)[skew:] for shard in shards]


def blank(count, length, skew=0):
    return views([FILL * length] * count, skew)


def contents(buffers):
    return [bytes(buffer) for buffer in buffers]


@pytest.mark.parametrize(("data", "parity"), NARROW + WIDEST)
def test_encode_matches_reedsolo_at_any_length_and_alignment(kernel, data, parity):
    code = Code(data, parity)
    for skew, length in enumerate(oracle.LENGTHS):
        shards, outputs = oracle.stripe(data, parity, length), blank(parity, length, 3 * skew)
        code.encode(views(shards[:data], skew), outputs)
        assert contents(outputs) == shards[data:], f"length={length}"


@pytest.mark.parametrize("parity", [1, 2, 3, 4])
def test_every_width_has_reedsolos_code(parity):
    random = Random(parity)
    for data in range(1, 33 - parity):
        shards, outputs = [random.randbytes(67) for _ in range(data)], blank(parity, 67)
        Code(data, parity).encode(views(shards), outputs)
        assert contents(outputs) == oracle.parity_of(shards, parity), f"data={data}"


@pytest.mark.parametrize(("parity", "expected"), [(1, "f7"), (2, "f773"), (3, "d11630"), (4, "38b3671b")])
def test_the_on_disk_code_does_not_move_with_reedsolos_version(parity, expected):
    outputs = blank(parity, 1)
    Code(4, parity).encode(views([b"\x12", b"\x34", b"\x56", b"\x87"]), outputs)
    assert b"".join(outputs).hex() == expected


@pytest.mark.parametrize(("data", "parity"), [(6, 1), (6, 2), (5, 3), (4, 4)])
def test_any_parity_can_be_left_out(kernel, data, parity):
    code, shards = Code(data, parity), oracle.stripe(data, parity, 449)
    new = Random(0).randbytes(449)
    updated = oracle.parity_of([shards[0], new, *shards[2:data]], parity)
    for chosen in product([False, True], repeat=parity):
        wanted = [index for index in range(parity) if chosen[index]]
        outputs = [blank(1, 449)[0] if keep else None for keep in chosen]

        code.encode(views(shards[:data]), outputs)
        assert [bytes(outputs[index]) for index in wanted] == [shards[data + index] for index in wanted]

        code.update(1, memoryview(shards[1]), memoryview(new), outputs)
        assert [bytes(outputs[index]) for index in wanted] == [updated[index] for index in wanted]


@pytest.mark.parametrize(("data", "parity"), NARROW + WIDEST)
def test_updating_each_shard_in_turn_gives_the_new_stripes_parity(kernel, data, parity):
    code = Code(data, parity)
    for skew, length in enumerate(oracle.LENGTHS[:-1]):
        old = oracle.stripe(data, parity, length)
        new = [shard[1:] for shard in oracle.stripe(data, parity, length + 1)]
        outputs = views(old[data:], skew)
        for index in range(data):
            code.update(index, *views([old[index], new[index]], index), outputs)
        assert contents(outputs) == new[data:], f"length={length}"


def check_erasure(code, shards, lost):
    have = {index: shard for index, shard in enumerate(shards) if index not in lost}
    expected = [bytes(shards[index]) for index in lost]
    for name in coding.available_kernels():
        coding.use_kernel(name)
        outputs = blank(len(lost), len(shards[0]))
        code.decode(have, dict(zip(lost, outputs, strict=True)))
        assert contents(outputs) == expected, f"kernel={name} lost={lost}"


@pytest.mark.parametrize(("data", "parity"), NARROW)
def test_every_kernel_decodes_every_erasure_pattern(data, parity):
    code = Code(data, parity)
    for length in (1, 256, 449):
        shards = views(oracle.stripe(data, parity, length), skew=1)
        for lost in oracle.erasures(data + parity, parity):
            check_erasure(code, shards, lost)


@pytest.mark.parametrize(("data", "parity"), WIDEST)
def test_every_kernel_decodes_every_erasure_pattern_of_the_widest_codes(data, parity):
    code, shards = Code(data, parity), views(oracle.stripe(data, parity, 65))
    for lost in oracle.erasures(data + parity, parity):
        check_erasure(code, shards, lost)


@pytest.mark.parametrize("parity", [2, 4])
def test_the_largest_chunks_are_coded_to_their_end(kernel, parity):
    repeats = (1 << 20) // 1021 + 1
    shards = [shard * repeats for shard in oracle.stripe(4, parity, 1021)]
    outputs = blank(parity, 1021 * repeats)
    Code(4, parity).encode(views(shards[:4]), outputs)
    assert contents(outputs) == shards[4:]


def test_decode_reads_only_the_lowest_numbered_shards():
    shards = oracle.stripe(4, 4, 129)
    have = {7: blank(1, 129)[0], 6: blank(1, 5)[0]} | {i: memoryview(shards[i]) for i in (5, 0, 4, 2)}
    want = dict(zip((3, 1), blank(2, 129), strict=True))
    Code(4, 4).decode(have, want)
    assert contents(want.values()) == [shards[3], shards[1]]


def test_decode_fills_any_shards_in_any_order():
    code, shards = Code(5, 3), oracle.stripe(5, 3, 129)
    have = {index: memoryview(shards[index]) for index in (1, 2, 4, 5, 7)}
    for wanted in [(), (0,), (6,), (2,), (0, 3), (3, 0), range(8)]:
        want = dict(zip(wanted, blank(len(wanted), 129), strict=True))
        code.decode(have, want)
        assert contents(want.values()) == [shards[index] for index in wanted]


def test_decoders_are_reused_and_bounded(monkeypatch):
    built = []
    recovery_rows = code_module.recovery_rows
    monkeypatch.setattr(code_module, "CACHED_DECODERS", 2)
    monkeypatch.setattr(code_module, "recovery_rows", lambda *a: built.append(a[2]) or recovery_rows(*a))
    code, shards = Code(6, 2), views(oracle.stripe(6, 2, 65))
    for lost in (0, 1, 0, 2, 0, 1):
        check_erasure(code, shards, (lost,))
    assert built == [(0,), (1,), (2,), (1,)]


@pytest.mark.parametrize(
    ("have", "want", "message"),
    [
        ((0, 1), 2, "needs 3 shards, got 2"),
        ((), 2, "needs 3 shards, got 0"),
        ((0, 1, 5), 2, "no shard 5"),
        ((-1, 0, 1), 2, "no shard -1"),
        ((0, 1, 2), 5, "no shard 5"),
        ((0, 1, 2), -1, "no shard -1"),
    ],
)
def test_decode_refuses_what_it_cannot_answer(have, want, message):
    (output,) = blank(1, 64)
    with pytest.raises(ValueError, match=message):
        Code(3, 2).decode({index: memoryview(bytes(64)) for index in have}, {want: output})
    assert output == FILL * 64


@pytest.mark.parametrize(("data", "parity"), [(0, 1), (-1, 2), (4, 0), (4, 5), (29, 4), (32, 1)])
def test_geometries_out_of_range_are_refused(data, parity):
    with pytest.raises(ValueError, match=rf"no {data}\+{parity} code"):
        Code(data, parity)
