"""GF(256) arithmetic on short rows of bytes, independent of the C kernels."""

import reedsolo

POLYNOMIAL = 0x11D


def _product_tables() -> list[bytes]:
    # 2 generates the field, so repeated doubling reaches every non-zero factor.
    double = bytes(reedsolo.gf_mult_noLUT(x, 2, POLYNOMIAL) for x in range(256))
    tables = [bytes(256)] * 256
    table = bytes(range(256))
    for _ in range(255):
        tables[table[1]] = table
        table = table.translate(double)
    return tables


_PRODUCTS = _product_tables()


def inverse(x: int) -> int:
    return _PRODUCTS[x].index(1)


def powers_of_two(count: int) -> bytes:
    powers = [1]
    while len(powers) < count:
        powers.append(_PRODUCTS[2][powers[-1]])
    return bytes(powers)


def scale(row: bytes, factor: int) -> bytes:
    return row.translate(_PRODUCTS[factor])


def add(a: bytes, b: bytes) -> bytes:
    return (int.from_bytes(a) ^ int.from_bytes(b)).to_bytes(len(a))
