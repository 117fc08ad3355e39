"""The demo: one slow drive under each read policy, on the real daemon."""

import math
import os
import tempfile
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from random import Random

from toleraid.daemon.common.errors import OperatorError
from toleraid.policy import Policy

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
_MEASURE_SECONDS = 2.7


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


def run_demo(narrate: Callable[[str], None]) -> list[Row]:
    """Raises OperatorError if any read returns the wrong bytes."""
    data = os.urandom(_DATA_BYTES)
    pieces = {at: data[at : at + _PIECE_BYTES] for at in range(0, _DATA_BYTES, _PIECE_BYTES)}
    with tempfile.TemporaryDirectory(prefix="toleraid-demo-") as folder:
        narrate(f"Making a {_MEMBERS - _PARITY}+{_PARITY} array on temporary files, and serving it over NBD.")
        array = LocalArray(Path(folder), _MEMBERS, name="demo").create("--parity", _PARITY, size="16m")
        with array.serving("--emulate"):
            with array.client() as client:
                for offset, piece in pieces.items():
                    client.write(offset, piece)
                client.flush()

            narrate(f"Emulating drives that take {_LATENCY_MS} ms, under {_READERS} random 4 KiB readers.")
            array.emulate(latency=f"{_LATENCY_MS}ms")
            rows = [_measure(array, data, "healthy", policy) for policy in (Policy.NONE, Policy.ADAPTIVE)]

            narrate(f"Making one drive {_SLOWDOWN} times slower, and trying each policy.")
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
