"""The coefficients that encode a stripe, and those that rebuild its shards. A row is `bytes`."""

from collections.abc import Sequence

import reedsolo

from toleraid.coding import field


def parity_rows(data: int, parity: int) -> list[bytes]:
    """Row `j` gives parity `j` from the data shards. These rows are part of the on-disk format."""
    if parity <= 2:
        return [b"\1" * data, field.powers_of_two(data)][:parity]
    return reed_solomon_rows(data, parity)


def reed_solomon_rows(data: int, parity: int) -> list[bytes]:
    codec = reedsolo.RSCodec(parity)
    columns = [codec.encode(_unit(index, data))[data:] for index in range(data)]
    return [bytes(row) for row in zip(*columns, strict=True)]


def recovery_rows(code: Sequence[bytes], sources: Sequence[int], wanted: Sequence[int]) -> list[bytes]:
    """Row `i` gives shard `wanted[i]` from `sources`, which are as many as the data shards.

    Each parity row, with its own shard added, is an equation that sums to zero. Solving those for
    the shards outside `sources` inverts only an m x m matrix, however wide the stripe is.
    """
    data, parity = len(code[0]), len(code)
    unknown = sorted(set(range(data + parity)).difference(sources))
    order = [*unknown, *sources]
    equations = [row + _unit(index, parity) for index, row in enumerate(code)]
    solved = _eliminate([bytes(map(equation.__getitem__, order)) for equation in equations])
    rows = {shard: row[parity:] for shard, row in zip(unknown, solved, strict=True)}
    return [rows[shard] if shard in rows else _unit(sources.index(shard), data) for shard in wanted]


def _eliminate(rows: list[bytes]) -> list[bytes]:
    """Gauss-Jordan, in place: turn the leading square into the identity."""
    for column in range(len(rows)):
        found = next((index for index in range(column, len(rows)) if rows[index][column]), None)
        assert found is not None, "any k shards of these codes determine the rest"
        pivot = field.scale(rows[found], field.inverse(rows[found][column]))
        rows[found] = rows[column]
        rows[column] = pivot
        for index, row in enumerate(rows):
            if index != column and row[column]:
                rows[index] = field.add(row, field.scale(pivot, row[column]))
    return rows


def _unit(index: int, length: int) -> bytes:
    return bytes(index) + b"\1" + bytes(length - index - 1)
