"""python -m benchmarks.cost: the processor time that the `cost` policy adds to a read."""

from functools import partial
from random import Random
from timeit import repeat

from toleraid.bench.experiments.virtual import VirtualArray
from toleraid.drives import Behaviour, Callback, Kind, Op
from toleraid.engine.rows.assisted import Meter, pays
from toleraid.ondisk import SECTOR_BYTES
from toleraid.policy import Policy, ReadSettings

_CALLS = 20_000


def _microseconds(work: Callback) -> float:
    return min(repeat(work, number=_CALLS, repeat=5)) / _CALLS * 1e6


def main() -> None:
    for data, parity in (5, 1), (6, 2), (28, 4):
        array = VirtualArray(data, parity, SECTOR_BYTES, seed=0)
        array.behave(Behaviour(rpm=7200, sector_failure=0.01, fast_fail=True))
        array.set_reads(ReadSettings(Policy.COST))
        array.measure(array.stripes(0.02, Random(0)), 500)
        stripe = [(slot, 0, SECTOR_BYTES) for slot in range(data)]
        one, whole = (
            _microseconds(partial(pays, array.array.run.rows.gatherer, w)) for w in (stripe[:1], stripe)
        )
        print(f"{data}+{parity}: a decision takes {one:.1f} us for one chunk, {whole:.1f} us for a stripe")

    meter, op, clock = Meter(), Op(Kind.READ, 0, SECTOR_BYTES), iter(range(1 << 60))
    update = _microseconds(lambda: meter.served(op, 0, now := next(clock), now + 0.5))
    print(f"Updating the estimates takes {update:.1f} us for each operation of a member")


if __name__ == "__main__":
    main()
