"""Expected bytes, from reedsolo alone."""

import struct
from functools import cache
from itertools import combinations
from random import Random

import reedsolo

from toleraid.coding.matrices import parity_rows, recovery_rows

reedsolo.init_tables(0x11D)

# Either side of every step size that a kernel has.
LENGTHS = [0, 1, 7, 15, 16, 17, 31, 33, 63, 64, 65, 127, 128, 129, 191, 192, 255, 256, 257, 449, 512, 1021]


def parity_of(data, count):
    """The parity shards of `data`, one codeword for each byte offset."""
    codec = reedsolo.RSCodec(count)

    def symbols(message):
        if count > 2:
            return codec.encode(bytes(message))[-count:]
        # P and Q are the data, as a polynomial, at 1 and at 2.
        return [reedsolo.gf_poly_eval(message[::-1], x) for x in (1, 2)[:count]]

    columns = [symbols(message) for message in zip(*data, strict=True)]
    return [bytes(column[index] for column in columns) for index in range(count)]


@cache
def _longest_stripe(data, parity):
    random = Random(f"{data}+{parity}")
    shards = [random.randbytes(max(LENGTHS)) for _ in range(data)]
    return shards + parity_of(shards, parity)


def stripe(data, parity, length):
    """Seeded data shards followed by their parity."""
    assert length <= max(LENGTHS)
    return [shard[:length] for shard in _longest_stripe(data, parity)]


@cache
def _times(factor):
    return bytes(reedsolo.gf_mul(factor, x) for x in range(256))


def product(rows, inputs):
    outputs = []
    for row in rows:
        total = 0
        for factor, shard in zip(row, inputs, strict=True):
            total ^= int.from_bytes(shard.translate(_times(factor)))
        outputs.append(total.to_bytes(len(inputs[0])))
    return outputs


def erasures(shards, most):
    for count in range(1, most + 1):
        yield from combinations(range(shards), count)


def matrix_cases():
    """(rows, inputs) for matrices of every shape that the C side tells apart."""
    random = Random(1)
    every_factor = [bytes([2 * row, 2 * row + 1]) for row in range(128)]
    yield every_factor, [bytes(range(256)) + b"\xff", b"\x80" + bytes(reversed(range(256)))]
    for height, width in [(1, 1), (1, 128), (2, 3), (3, 5), (4, 2), (5, 9), (7, 33), (16, 128), (128, 128)]:
        rows = [random.randbytes(width) for _ in range(height)]
        yield rows, [random.randbytes(357) for _ in range(width)]
    for width in (2, 9, 128):
        ones, powers = b"\1" * width, bytes(reedsolo.gf_pow(2, column) for column in range(width))
        binary, unit = bytes(column % 2 for column in range(width)), bytes(width - 1) + b"\1"
        mixed = [random.randbytes(width), powers, bytes(width), binary, ones, unit, ones, powers]
        for rows in ([ones], [powers], [ones, powers], [powers, ones], mixed):
            yield rows, [random.randbytes(357) for _ in range(width)]


def _vector_cases():
    for rows, inputs in matrix_cases():
        yield rows, inputs, product(rows, inputs)
    for data, parity in [(1, 2), (2, 1), (6, 2), (5, 3), (4, 4), (30, 2), (28, 4)]:
        code = parity_rows(data, parity)
        for length in LENGTHS:
            shards = stripe(data, parity, length)
            yield code, shards[:data], shards[data:]
        if data < 8:
            shards = stripe(data, parity, 449)
            for lost in erasures(data + parity, parity):
                sources = [shard for shard in range(data + parity) if shard not in lost][:data]
                yield (
                    recovery_rows(code, sources, lost),
                    [shards[i] for i in sources],
                    [shards[i] for i in lost],
                )


@cache
def vectors():
    """The input of native/tests/check_vectors.c, one item for each vector."""
    random = Random(2)
    packed = []
    for rows, inputs, outputs in _vector_cases():
        changed, new = random.randrange(len(inputs)), random.randbytes(len(inputs[0]))
        updated = product(rows, [*inputs[:changed], new, *inputs[changed + 1 :]])
        header = struct.pack("<4H", len(rows), len(inputs), len(new), changed)
        packed.append(b"".join([header, *rows, *inputs, *outputs, new, *updated]))
    return packed
