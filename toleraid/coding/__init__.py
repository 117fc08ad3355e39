"""Erasure codes over GF(256): encode, update and decode, on the CPU's fastest kernel."""

from toleraid.coding._gf import equal, kernel_name
from toleraid.coding.code import Code
from toleraid.coding.kernels import KernelError, available_kernels, self_test, use_kernel

__all__ = ["Code", "KernelError", "available_kernels", "equal", "kernel_name", "self_test", "use_kernel"]
