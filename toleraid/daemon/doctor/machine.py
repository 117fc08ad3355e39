"""What the daemon needs of the kernel and the CPU, tried as this user and with the daemon's own code."""

import os
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

from toleraid.coding import KernelError, available_kernels, kernel_name, self_test
from toleraid.coding.kernels import VARIABLE as KERNEL_VARIABLE
from toleraid.drives import RingLoop

from ..common.reclaim import become_io_flusher, may_lock_memory
from .findings import Finding

_ROOT = Path("/")
_ONLY_IF_MOUNTED = "That matters only if this machine mounts the array and runs short of memory."


def check_machine() -> list[Finding]:
    return [check_io_uring(), check_parity(), check_nbd(), check_io_flusher(), check_memlock()]


def check_io_uring(root: Path = _ROOT) -> Finding:
    try:
        RingLoop().close()
    except OSError as error:
        detail = f"It is refused ({error.strerror}), so a slower thread pool would serve."
        if _text(root / "proc/sys/kernel/io_uring_disabled").strip() in ("1", "2"):
            fix = "sysctl kernel.io_uring_disabled=0"
        else:
            fix = "Use Linux 6.1 or later, and in a container a seccomp profile that allows io_uring."
        return Finding("io_uring", "warning", detail, fix)
    return Finding("io_uring", "ok", "A ring can be opened.")


def check_parity() -> Finding:
    first_choice = kernel_name()
    try:
        self_test()
    except KernelError as error:
        fix = f"unset {KERNEL_VARIABLE}" if os.environ.get(KERNEL_VARIABLE) else "Test this machine's memory."
        return Finding("parity", "problem", f"No array can be served: {error}", fix)
    used = kernel_name()
    detail = f"The {used} kernel is in use, and passes its self-test."
    if used == first_choice:
        return Finding("parity", "ok", f"{detail} This CPU has {', '.join(available_kernels())}.")
    if os.environ.get(KERNEL_VARIABLE):
        return Finding(
            "parity", "note", f"{detail} The usual one is {first_choice}.", f"unset {KERNEL_VARIABLE}"
        )
    return Finding(
        "parity", "problem", f"{detail} But {first_choice} fails it.", "Test this machine's memory."
    )


def check_nbd(root: Path = _ROOT) -> Finding:
    modules = root / "lib/modules" / os.uname().release
    if (root / "sys/module/nbd").exists() or "/nbd.ko" in _text(modules / "modules.builtin"):
        return Finding("nbd module", "ok", "It is loaded.")
    if "/nbd.ko" in _text(modules / "modules.dep"):
        return Finding(
            "nbd module",
            "warning",
            "It is installed but not loaded, and `attach` needs it.",
            "modprobe nbd && echo nbd > /etc/modules-load.d/nbd.conf",
        )
    return Finding(
        "nbd module",
        "warning",
        "This kernel has none, so `attach` cannot work. Clients such as qemu and fio need no module.",
        "Boot a kernel with CONFIG_BLK_DEV_NBD, as Debian's is. For a container, load it on the host.",
    )


def check_io_flusher() -> Finding:
    with ThreadPoolExecutor(1) as passing:  # The flag is a thread's, and ends with it.
        refusal = passing.submit(become_io_flusher).result()
    if refusal:
        fix = "Serve as root, or with CAP_SYS_RESOURCE."
        return Finding("IO_FLUSHER", "warning", f"{refusal}. {_ONLY_IF_MOUNTED}", fix)
    return Finding("IO_FLUSHER", "ok", "The engine's allocations will not wait for writes to the array.")


def check_memlock() -> Finding:
    if may_lock_memory():
        return Finding("memlock", "ok", "The engine can lock its memory.")
    fix = "Serve as root, with CAP_IPC_LOCK, or after: ulimit -l unlimited"
    return Finding("memlock", "warning", f"The engine cannot lock its memory. {_ONLY_IF_MOUNTED}", fix)


def _text(path: Path) -> str:
    with suppress(OSError):
        return path.read_text(errors="replace")
    return ""
