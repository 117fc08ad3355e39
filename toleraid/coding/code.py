"""The erasure code of one array geometry."""

from collections.abc import Mapping, Sequence
from functools import lru_cache, partial

from toleraid.coding._gf import Matrix
from toleraid.coding.matrices import parity_rows, recovery_rows, reed_solomon_rows

MAX_PARITY = 4
MAX_SHARDS = 32
MAX_EXPANSION = 4
# Hedging on 28+4 can meet 36,000 patterns. This many of the largest take 5 MiB.
CACHED_DECODERS = 1024


class Code:
    """Shards 0 to `data` - 1 are data and the rest parity; any `data` of them give the others.

    The buffers of one call have one length, and an output overlaps no other buffer. A call that
    raises has written nothing. An `expansion` multiplies both counts.
    """

    __slots__ = ("data", "parity", "_encoder", "_decoder")

    def __init__(self, data: int, parity: int, expansion: int = 1) -> None:
        if data < 1 or not 1 <= parity <= MAX_PARITY or data + parity > MAX_SHARDS:
            raise ValueError(
                f"no {data}+{parity} code: it takes at least 1 data shard, "
                f"1 to {MAX_PARITY} parity shards, and at most {MAX_SHARDS} in all"
            )
        if not 1 <= expansion <= MAX_EXPANSION:
            raise ValueError(f"expansion is 1 to {MAX_EXPANSION}, not {expansion}")
        self.data = data * expansion
        self.parity = parity * expansion
        rows = parity_rows(data, parity) if expansion == 1 else reed_solomon_rows(self.data, self.parity)
        self._encoder = Matrix(self.parity, self.data, b"".join(rows))
        self._decoder = lru_cache(CACHED_DECODERS)(partial(_build_decoder, rows))

    def __repr__(self) -> str:
        return f"Code({self.data}, {self.parity})"

    def encode(self, data: Sequence[memoryview], parity: Sequence[memoryview | None]) -> None:
        """Compute every parity shard that is not None."""
        self._encoder.apply(data, parity)

    def update(
        self, index: int, old: memoryview, new: memoryview, parity: Sequence[memoryview | None]
    ) -> None:
        """Correct `parity` in place for data shard `index` having changed from `old` to `new`."""
        self._encoder.update(index, old, new, parity)

    def decode(self, have: Mapping[int, memoryview], want: Mapping[int, memoryview]) -> None:
        """Fill `want`, data or parity, from the `data` lowest-numbered shards of `have`."""
        present = tuple(sorted(have))
        self._decoder(present, *want).apply([have[shard] for shard in present[: self.data]], want.values())


def _build_decoder(code: Sequence[bytes], present: tuple[int, ...], *wanted: int) -> Matrix:
    # Only patterns that pass are cached, so a hit needs no checks.
    data, parity = len(code[0]), len(code)
    if len(present) < data:
        raise ValueError(f"decoding needs {data} shards, got {len(present)}")
    for shard in (*present, *wanted):
        if not 0 <= shard < data + parity:
            raise ValueError(f"a {data}+{parity} code has no shard {shard}")
    return Matrix(len(wanted), data, b"".join(recovery_rows(code, present[:data], wanted)))
