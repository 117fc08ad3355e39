"""Choosing a kernel, and proving it on this CPU before it touches an array."""

import logging
import os
from functools import reduce
from random import Random

from toleraid.coding import _gf, field

VARIABLE = "TOLERAID_KERNEL"

_COLUMNS = 7
# Long enough for every kernel's wide steps, then its single vectors, then loose bytes.
_SHARD_BYTES = 2 * 512 + 64 + 32 + 5

log = logging.getLogger(__name__)


class KernelError(RuntimeError):
    """The kernel asked for cannot be used, or none can."""


def available_kernels() -> list[str]:
    """The kernels this CPU can run, fastest first."""
    return _gf.supported_kernels()


def use_kernel(name: str) -> None:
    """Switch the whole process to that kernel."""
    if name not in available_kernels():
        raise KernelError(f"this CPU has no parity kernel {name!r}; it has {', '.join(available_kernels())}")
    _gf.set_kernel(name)


def self_test() -> None:
    """Leave a kernel in use that computes correctly here, or raise KernelError.

    The kernel that TOLERAID_KERNEL names has to pass. Without that setting, the one in use is tried
    first and then the others, fastest first.
    """
    if named := os.environ.get(VARIABLE):
        candidates = [named]
        advice = f"Unset {VARIABLE} to let toleraid choose another."
    else:
        candidates = list(dict.fromkeys([_gf.kernel_name(), *available_kernels()]))
        advice = "Suspect this machine's CPU or memory, or the compiler that built toleraid."

    for position, name in enumerate(candidates):
        use_kernel(name)
        if _computes_correctly():
            if position:
                failed = ", ".join(candidates[:position])
                log.warning("parity self-test failed with %s; using %s. %s", failed, name, advice)
            return
    raise KernelError(f"parity self-test failed with {', '.join(candidates)}. {advice}")


def _computes_correctly() -> bool:
    random = Random(0)
    shards = [random.randbytes(_SHARD_BYTES) for _ in range(_COLUMNS)]
    p, q = b"\1" * _COLUMNS, field.powers_of_two(_COLUMNS)
    general = [random.randbytes(_COLUMNS) for _ in range(4)]
    # One matrix for each loop that a kernel has.
    matrices = [[p], [p, q], *(general[:count] for count in range(1, 5))]
    return all(_agrees(rows, shards, random.randbytes(_SHARD_BYTES)) for rows in matrices)


def _agrees(rows: list[bytes], shards: list[bytes], replacement: bytes) -> bool:
    matrix = _gf.Matrix(len(rows), _COLUMNS, b"".join(rows))
    outputs = [memoryview(bytearray(_SHARD_BYTES)) for _ in rows]

    def outputs_match(inputs: list[bytes]) -> bool:
        expected = [reduce(field.add, map(field.scale, inputs, row)) for row in rows]
        return [bytes(output) for output in outputs] == expected

    matrix.apply(map(memoryview, shards), outputs)
    if not outputs_match(shards):
        return False
    matrix.update(_COLUMNS - 1, memoryview(shards[-1]), memoryview(replacement), outputs)
    return outputs_match([*shards[:-1], replacement])
