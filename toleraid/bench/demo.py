"""The demo: a mixed load on a stalling drive, then a slow drive under each read policy."""

import math
import os
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from random import Random

from toleraid.daemon.common.errors import OperatorError
from toleraid.policy import Policy

from . import stalls
from .harness import LocalArray

_MEMBERS, _PARITY = 6, 2
_DATA_BYTES = 16 << 20
_PIECE_BYTES = 1 << 20
_READ_BYTES = 4096
_READERS = 4
_LATENCY_MS = 2
_POLICIES = Policy.NONE, Policy.REACTIVE, Policy.PROACTIVE, Policy.ADAPTIVE
_SLOWDOWN = 20
_WARM_UP_SECONDS = 0.3
_MEASURE_SECONDS = 1.0

_DRIVES = stalls.Drives(_LATENCY_MS / 1000)
_MIXED = stalls.Load(400, _DATA_BYTES, seconds=3.0, warm_up_seconds=_WARM_UP_SECONDS)
# At 5%, under a hundredth of the reads would meet a stall, and so short a run's p99 would be a toss-up.
_STALLING = stalls.ONE_STALLS._replace(stall_chance=0.1)


@dataclass(frozen=True)
class Row:
    drives: str
    policy: Policy
    reads: int
    p50_ms: float
    p99_ms: float
    p999_ms: float
    extra_read_ratio: float
    """Bytes read for hedging, over the bytes asked for."""


def run_demo(narrate: Callable[[str], None]) -> tuple[list[stalls.Row], list[Row]]:
    """Raises OperatorError if any read under the policies returns the wrong bytes."""
    narrate(f"Making a {_MEMBERS - _PARITY}+{_PARITY} array on temporary files, and serving it over NBD.")
    with stalls.emulated_array(None, "demo", _MEMBERS, _PARITY) as array:
        array.fill(_DATA_BYTES)
        narrate(
            f"Emulating drives that take {_LATENCY_MS} ms, under {_MIXED.per_second:g} reads and writes a "
            f"second. One then stalls {_DRIVES.describe(_STALLING)}."
        )
        mixed = stalls.compare(array, _DRIVES, stalls.beside_waiting(_STALLING), _MIXED)
        return mixed, _compare_policies(array, narrate)


def _compare_policies(array: LocalArray, narrate: Callable[[str], None]) -> list[Row]:
    data = os.urandom(_DATA_BYTES)
    pieces = {at: data[at : at + _PIECE_BYTES] for at in range(0, _DATA_BYTES, _PIECE_BYTES)}
    with array.client() as client:
        for offset, piece in pieces.items():
            client.write(offset, piece)
        client.flush()
    array.request("wait")  # Or reads could be answered from the stage.

    narrate(f"Trying each read policy under {_READERS} readers, with one drive {_SLOWDOWN} times slower.")
    rows = [_measure(array, data, "healthy", policy) for policy in (Policy.NONE, Policy.ADAPTIVE)]
    array.emulate(array.members[1], slowdown=_SLOWDOWN)
    rows += [_measure(array, data, "one slow", policy) for policy in _POLICIES]

    with array.client() as client:
        for offset, piece in pieces.items():
            _verify(offset, client.read(offset, len(piece)), piece)
    array.emulate()
    return rows


def _measure(array: LocalArray, data: bytes, drives: str, policy: Policy) -> Row:
    array.set_reads(policy=policy)
    _read_for(array, data, _WARM_UP_SECONDS)
    before = array.status()["counters"]
    seconds = sorted(_read_for(array, data, _MEASURE_SECONDS))
    after = array.status()["counters"]
    extra, asked = (after[key] - before[key] for key in ("extra_read_bytes", "read_bytes"))
    p50, p99, p999 = (1000 * seconds[math.ceil(share * len(seconds)) - 1] for share in (0.5, 0.99, 0.999))
    return Row(drives, policy, len(seconds), p50, p99, p999, extra / asked)


def _read_for(array: LocalArray, data: bytes, seconds: float) -> list[float]:
    """The latency of every read. Each reader makes at least one."""
    over = threading.Event()

    def read() -> list[float]:
        rng, latencies = Random(), list[float]()
        with array.client() as client:
            while not (latencies and over.is_set()):
                offset = rng.randrange(0, len(data), _READ_BYTES)
                began = time.perf_counter()
                block = client.read(offset, _READ_BYTES)
                latencies.append(time.perf_counter() - began)
                _verify(offset, block, data[offset : offset + _READ_BYTES])
        return latencies

    with ThreadPoolExecutor(_READERS) as threads:
        try:
            readers = [threads.submit(read) for _ in range(_READERS)]
            time.sleep(seconds)
        finally:
            over.set()
        return [latency for reader in readers for latency in reader.result()]


def _verify(offset: int, got: bytes, written: bytes) -> None:
    if got != written:
        raise OperatorError(
            f"The read at byte {offset} returned wrong data. Do not trust this build; report it."
        )
