"""Writes on hard disks in bitmap mode, and in journal mode with the stage off and on."""

import gc
from dataclasses import dataclass
from itertools import count
from random import Random
from typing import NamedTuple

from toleraid.drives import Behaviour
from toleraid.ondisk import Consistency

from .results import Claim, Panel, Result, Table, scaled
from .virtual import VirtualArray

_KIB, _MIB = 1 << 10, 1 << 20
_DATA, _PARITY, _CHUNK_BYTES = 6, 2, 64 * _KIB
_DISK = Behaviour(rpm=7200)
_SMALL_BYTES = 4 * _KIB
_LIGHT_RATE, _LIGHT_WRITES, _WARM_UP_WRITES = 10, 1000, 100
_CHECKED_STRIPES = 8

_BITMAP, _OFF, _ON = "Bitmap", "Stage off", "Stage on"
_MODES = {
    _BITMAP: (Consistency.BITMAP, False),
    _OFF: (Consistency.JOURNAL, False),
    _ON: (Consistency.JOURNAL, True),
}


@dataclass(frozen=True)
class _Stream:
    name: str
    random: bool
    size_bytes: int
    depth: int
    count: int


_STREAMS = (
    *(_Stream("4 KiB random", True, _SMALL_BYTES, depth, 4000) for depth in (1, 8, 32)),
    _Stream("4 KiB sequential", False, _SMALL_BYTES, 1, 8000),
    _Stream("64 KiB sequential", False, 64 * _KIB, 1, 2000),
    _Stream("1 MiB sequential", False, _MIB, 8, 400),
)


class _Sustained(NamedTuple):
    per_second: float
    draining_share: float


class _Runs:
    """Each has a new array, and the same requests in every mode."""

    def __init__(self, seed: int, scale: float) -> None:
        self.reads = 0
        self._seed = seed
        self._scale = scale

    def light(self, mode: str, fua: bool) -> dict[int, float]:
        """Milliseconds, by percentile."""
        array, writes = self._array(mode), scaled(_LIGHT_WRITES, self._scale)
        arrivals = array.aligned(_LIGHT_RATE, _SMALL_BYTES, Random(self._seed))
        array.measure_writes(arrivals, min(_WARM_UP_WRITES, writes), fua)
        measured = array.measure_writes(arrivals, writes, fua)
        array.drain()
        self._check(array)
        return {percent: 1000 * measured.percentile(percent) for percent in (50, 99)}

    def sustained(self, mode: str, stream: _Stream) -> _Sustained:
        array, writes, size = self._array(mode), scaled(stream.count, self._scale), stream.size_bytes
        scattered = array.aligned(1, size, Random(self._seed))
        # From the middle, so that the journal is a usual seek away.
        middle, end = array.geometry.size_bytes // 2 // size, array.geometry.size_bytes // size
        in_order = ((0.0, block % end * size, size) for block in count(middle))
        began = array.loop.now
        array.keep_writing(scattered if stream.random else in_order, writes, stream.depth)
        acknowledged = array.loop.now
        array.drain()
        seconds, draining_seconds = array.loop.now - began, array.loop.now - acknowledged
        self._check(array)
        return _Sustained(writes / seconds, draining_seconds / seconds)

    def _array(self, mode: str) -> VirtualArray:
        gc.collect()  # The last array's journals are some hundred MiB.
        consistency, stage = _MODES[mode]
        array = VirtualArray(_DATA, _PARITY, _CHUNK_BYTES, self._seed, consistency=consistency)
        array.set_stage(stage)
        array.behave(_DISK)
        return array

    def _check(self, array: VirtualArray) -> None:
        """These stripes are all the data that the drives keep, so a misplaced write shows in them."""
        size = array.geometry.stripe_bytes
        array.measure(((0.0, number * size, size) for number in count()), _CHECKED_STRIPES)
        self.reads += _CHECKED_STRIPES


def write_costs(seed: int, scale: float) -> Result:
    runs = _Runs(seed, scale)
    light = {fua: {mode: runs.light(mode, fua) for mode in _MODES} for fua in (False, True)}
    sustained = {stream: {mode: runs.sustained(mode, stream) for mode in _MODES} for stream in _STREAMS}
    gains = {stream: each[_ON].per_second / each[_OFF].per_second for stream, each in sustained.items()}
    latencies: list[dict[str, str | float]] = [
        {
            "Writes": f"{'FUA' if fua else 'Plain'}, {name}",
            **{mode: each[mode][percent] for mode in _MODES},
            "On / off": each[_ON][percent] / each[_OFF][percent],
            "On / bitmap": each[_ON][percent] / each[_BITMAP][percent],
        }
        for fua, each in light.items()
        for name, percent in (("median", 50), ("p99", 99))
    ]
    throughputs: list[dict[str, str | float]] = [
        {
            "Writes": stream.name,
            "Depth": stream.depth,
            **{mode: each[mode].per_second for mode in _MODES},
            "On / off": gains[stream],
            "Draining %": round(100 * each[_ON].draining_share),
        }
        for stream, each in sustained.items()
    ]
    return Result(
        setup=f"{_DATA}+{_PARITY} with {_CHUNK_BYTES // _KIB} KiB chunks on 7200 rpm disks with seeks and "
        "command queueing: in bitmap mode, and in journal mode with the stage off and on.",
        tables=[
            Table(f"4 KiB writes that arrive at random, {_LIGHT_RATE} a second: latency in ms", latencies),
            Table("Sustained writes a second", throughputs),
        ],
        claims=[
            Claim(
                f"Least {name} throughput, stage on over off",
                "0.95 at least",
                f"{min(gain for stream, gain in gains.items() if stream.random == random):.2f}",
            )
            for name, random in (("random", True), ("sequential", False))
        ],
        notes=[
            "A sustained run is timed until its last write is durable and in place.",
            "Draining is the share of that time after the last acknowledgement, with the stage on. "
            "If it is large, raise --scale.",
            "Random writes range over the whole array, so many must first set a bit of the bitmap.",
            "The disks have no write cache, and a flush takes one rotation.",
        ],
        panels=[
            Panel(
                "4 KiB random writes",
                "Depth",
                "Writes a second",
                {
                    mode: [(each.depth, sustained[each][mode].per_second) for each in _STREAMS if each.random]
                    for mode in _MODES
                },
                log_x=True,
            )
        ],
        verified_reads=runs.reads,
    )
