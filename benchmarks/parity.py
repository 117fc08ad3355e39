"""Time the parity kernels beside ISA-L. Needs a C compiler and libisal-dev.

ISA-L and our kernel are called from a C loop, and ours also from Python. Their outputs must be equal. They
share buffers from the engine's pool, which stay in whichever cache they fit; a larger --kib measures main
memory, where ISA-L gains from storing past the cache. Ours does not, as its output is about to be used.

A round runs each for about 4 ms, in rotating order. A ratio is the median of ISA-L's time over ours. Rates
count data bytes. ISA-L's tables are prepared beforehand, and it picks its own instruction set.
"""

import argparse
import ctypes
import os
import subprocess
import sys
import sysconfig
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from random import Random
from statistics import median

from benchmarks.options import positive
from benchmarks.report import print_machine, print_table, spread
from toleraid import coding
from toleraid.bench.rounds import interleave, ratios
from toleraid.coding.matrices import parity_rows, recovery_rows
from toleraid.drives import Pool

HERE = Path(__file__).resolve().parent
NATIVE = HERE.parent / "native" / "gf"
SAMPLE_SECONDS = 0.004
POOL_BYTES = 128 << 20

Repeat = Callable[[int], None]


class Job(ctypes.Structure):
    _fields_ = (
        ("bytes", ctypes.c_int),
        ("rows", ctypes.c_int),
        ("columns", ctypes.c_int),
        ("coefficients", ctypes.c_char_p),
        ("shards", ctypes.POINTER(ctypes.c_void_p)),
        ("kernel", ctypes.c_char_p),
        ("matrix", ctypes.c_void_p),
        ("tables", ctypes.c_void_p),
    )


@dataclass(frozen=True)
class Case:
    operation: str
    data: int
    parity: int
    rival: str
    lost: int = 0

    def __str__(self) -> str:
        return f"{self.operation} {self.data}+{self.parity}" + (f", {self.lost} lost" if self.lost else "")


CASES = [
    Case("encode", 6, 1, "xor_gen"),
    Case("encode", 14, 1, "xor_gen"),
    Case("encode", 6, 2, "pq_gen"),
    Case("encode", 14, 2, "pq_gen"),
    Case("encode", 6, 3, "ec_encode_data"),
    Case("encode", 12, 4, "ec_encode_data"),
    Case("encode", 28, 4, "ec_encode_data"),
    Case("decode", 6, 2, "xor_gen", lost=1),
    Case("decode", 6, 2, "ec_encode_data", lost=2),
    Case("decode", 12, 4, "ec_encode_data", lost=1),
    Case("decode", 12, 4, "ec_encode_data", lost=4),
    Case("update", 6, 2, "ec_encode_data_update"),
    Case("update", 12, 4, "ec_encode_data_update"),
]


@dataclass(frozen=True)
class Work:
    """One case on real buffers, with the call that does it through `Code`."""

    rows: list[bytes]
    inputs: list[memoryview]
    outputs: list[memoryview]
    call: Callable[[], None]
    data_bytes: int


def build_shim(folder: Path) -> ctypes.CDLL:
    library = folder / "parity_shim.so"
    sources = [HERE / "parity_shim.c", *(path for path in NATIVE.glob("*.c") if path.name != "module.c")]
    # The flags that the extension itself is built with.
    flags = [*sysconfig.get_config_var("CFLAGS").split(), "-std=c11", "-O3", "-Wextra", "-fPIC", "-shared"]
    command = [os.environ.get("CC", "cc"), *flags, f"-I{NATIVE}", *map(str, sources), "-lisal"]
    if subprocess.run([*command, "-o", str(library)]).returncode:
        sys.exit("The comparison did not build. On Debian it needs: apt-get install gcc libisal-dev")
    shim = ctypes.CDLL(str(library))
    shim.prepare.restype = ctypes.c_bool
    return shim


def allocate(count: int, shard_bytes: int) -> list[memoryview]:
    """From the engine's pool. It aligns shards to their size, so they compete for the same cache sets."""
    pool = Pool(POOL_BYTES)
    shards = [pool.take(shard_bytes) for _ in range(count)]
    for seed, shard in enumerate(shards):
        shard[:] = Random(seed).randbytes(shard_bytes)
    return shards


def set_up(case: Case, shard_bytes: int) -> Work:
    code, rows = coding.Code(case.data, case.parity), parity_rows(case.data, case.parity)
    if case.operation == "update":
        old, new, difference, *parity = allocate(3 + case.parity, shard_bytes)
        call = partial(code.update, case.data - 1, old, new, parity)
        return Work(rows, [old, new, difference], parity, call, shard_bytes)

    shards = allocate(case.data + (case.lost or case.parity), shard_bytes)
    inputs, outputs = shards[: case.data], shards[case.data :]
    if case.operation == "encode":
        call = partial(code.encode, inputs, outputs)
    else:
        have, want = dict(enumerate(inputs, case.lost)), dict(enumerate(outputs))
        rows = recovery_rows(rows, list(have), list(want))
        call = partial(code.decode, have, want)
    return Work(rows, inputs, outputs, call, case.data * shard_bytes)


def repeat_call(call: Callable[[], None], times: int) -> None:
    for _ in range(times):
        call()


def result_of(repeat: Repeat, work: Work) -> list[bytes]:
    for output in work.outputs:
        output[:] = bytes(len(output))
    repeat(1)
    return [bytes(output) for output in work.outputs]


def seconds_each(repeat: Repeat, times: int) -> float:
    repeat(1)  # so that the last contender's use of the cache is not this one's cost
    start = time.perf_counter()
    repeat(times)
    return (time.perf_counter() - start) / times


def sampler(repeat: Repeat) -> Callable[[], float]:
    return partial(seconds_each, repeat, max(1, round(SAMPLE_SECONDS / seconds_each(repeat, 8))))


def compare(shim: ctypes.CDLL, case: Case, shard_bytes: int, rounds: int) -> list[object]:
    work = set_up(case, shard_bytes)
    addresses = [ctypes.addressof(ctypes.c_char.from_buffer(shard)) for shard in work.inputs + work.outputs]
    shards = (ctypes.c_void_p * len(addresses))(*addresses)
    job = Job(
        shard_bytes, len(work.rows), case.data, b"".join(work.rows), shards, coding.kernel_name().encode()
    )
    if not shim.prepare(ctypes.byref(job)):
        sys.exit(f"{case}: could not prepare the tables")
    contenders: list[Repeat] = [
        partial(shim[f"repeat_{case.rival}"], ctypes.byref(job)),
        partial(
            shim.repeat_gf_update if case.operation == "update" else shim.repeat_gf_apply, ctypes.byref(job)
        ),
        partial(repeat_call, work.call),
    ]
    expected, *ours = (result_of(repeat, work) for repeat in contenders)
    if any(result != expected for result in ours):
        sys.exit(f"{case}: our output differs from {case.rival}'s")
    isal, kernel, api = interleave(dict(enumerate(map(sampler, contenders))), rounds).values()
    shim.finish(ctypes.byref(job))

    rates = [f"{work.data_bytes / median(seconds) / 1e9:.1f}" for seconds in (isal, kernel)]
    speeds = [spread(ratios(isal, kernel)), f"{median(ratios(isal, api)):.2f}"]
    return [case, shard_bytes // 1024, f"`{case.rival}`", *rates, *speeds]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kernel", choices=coding.available_kernels(), help="default: the daemon's choice")
    parser.add_argument("--kib", type=positive, nargs="+", default=[4, 64, 1024], help="shard sizes")
    parser.add_argument("--rounds", type=positive, default=21, help="samples of each contender")
    arguments = parser.parse_args()
    coding.self_test()
    if arguments.kernel:
        coding.use_kernel(arguments.kernel)

    with tempfile.TemporaryDirectory() as folder:
        shim = build_shim(Path(folder))
    print_machine()
    print_table(
        f"Rates are of data. Median and range of {arguments.rounds} rounds:",
        ["Job", "KiB", "ISA-L routine", "Its GB/s", "Our GB/s", "Kernel over ISA-L", "From Python"],
        (compare(shim, case, kib * 1024, arguments.rounds) for kib in arguments.kib for case in CASES),
    )


if __name__ == "__main__":
    main()
