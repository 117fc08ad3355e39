"""`Bits`, beside a plain list of flags."""

from itertools import groupby
from random import Random

import pytest

from toleraid.engine.basics.bits import Bits
from toleraid.ondisk import bitmap


def runs_of(flags, value, start, stop):
    at = start
    for flag, run in groupby(flags[start:stop]):
        end = at + len(list(run))
        if flag == value:
            yield at, end
        at = end


@pytest.mark.parametrize("units", [1, 13, 4096, 4097, 20_001])
def test_it_agrees_with_a_list(units):
    rng, bits, flags = Random(units), Bits(units), bytearray(units)

    def some():
        start = rng.randrange(units)
        return start, min(units, start + rng.choice([1, 2, 9, 70, 4096, 9000, units]))

    for _ in range(100):
        (start, stop), value = some(), rng.randrange(2)
        bits.fill(value, start, stop)
        flags[start:stop] = bytes([value]) * (stop - start)
        (start, stop), value = some(), rng.randrange(2)
        assert list(bits.runs(value, start, stop)) == list(runs_of(flags, value, start, stop))
        assert (bits.count(start, stop), bits.total) == (flags.count(1, start, stop), flags.count(1))
    assert bits.read(0, units) == bitmap.pack(flags)
    for ratio in 1, 2, 8, 64:
        joined = bytes(1 in flags[at : at + ratio] for at in range(0, units, ratio))
        assert bits.read_joined(ratio, 0, units) == bitmap.pack(joined)
        assert bits.read_joined(ratio, 1, 2) == bitmap.pack(joined)[1:3]
        for start in range(0, units, 1024):
            stop = min(units, start + 4096)
            splits = (at for at in range(start, stop) if at % ratio and flags[at] != flags[at - 1])
            assert bits.first_split(ratio, start, units) == next(splits, stop)


def test_what_is_loaded_beyond_the_last_unit_does_not_count():
    bits = Bits(5003)
    bits.write(0, b"\xff" * 4032)
    assert (bits.total, bits.find(0, 0, 5003), bits.read(625, 9)) == (5003, 5003, b"\7")
