"""Choosing a kernel, and the self-test."""

import platform
import subprocess
import sys
from pathlib import Path

import pytest

from toleraid import coding
from toleraid.coding import _gf

KERNELS = coding.available_kernels()


@pytest.fixture(autouse=True)
def no_setting(monkeypatch):
    monkeypatch.delenv("TOLERAID_KERNEL", raising=False)


@pytest.fixture
def break_kernels(monkeypatch):
    """Make the named kernels get one bit wrong in one operation."""

    def install(names, operation="apply"):
        real = _gf.Matrix

        class Faulty:
            def __init__(self, *arguments):
                self.matrix = real(*arguments)

            def __getattr__(self, method):
                def call(*arguments):
                    getattr(self.matrix, method)(*arguments)
                    if method == operation and coding.kernel_name() in names:
                        arguments[-1][-1][-1] ^= 1

                return call

        monkeypatch.setattr(_gf, "Matrix", Faulty)

    return install


def test_the_kernels_are_those_the_cpu_reports():
    flags = set(Path("/proc/cpuinfo").read_text().split())
    needs = {
        "x86_64": {"avx512-gfni": {"avx512f", "avx512bw", "gfni"}, "avx2": {"avx2"}, "ssse3": {"ssse3"}},
        "aarch64": {"neon": set()},
    }.get(platform.machine(), {})
    assert coding.available_kernels() == [*(name for name in needs if needs[name] <= flags), "portable"]


def test_a_new_process_starts_on_the_fastest_kernel():
    program = "from toleraid import coding; print(coding.kernel_name())"
    assert subprocess.check_output([sys.executable, "-c", program], text=True).strip() == KERNELS[0]


def test_a_sound_kernel_passes_and_stays(kernel, caplog):
    coding.self_test()
    assert coding.kernel_name() == kernel
    assert not caplog.records


def test_an_unknown_kernel_is_refused_with_the_choices():
    before = coding.kernel_name()
    with pytest.raises(coding.KernelError, match=r"no parity kernel 'mmx'; it has .*portable"):
        coding.use_kernel("mmx")
    with pytest.raises(ValueError, match="mmx"):
        _gf.set_kernel("mmx")
    assert coding.kernel_name() == before


def test_the_environment_names_a_kernel(monkeypatch):
    monkeypatch.setenv("TOLERAID_KERNEL", "portable")
    coding.self_test()
    assert coding.kernel_name() == "portable"

    monkeypatch.setenv("TOLERAID_KERNEL", "mmx")
    with pytest.raises(coding.KernelError, match="mmx"):
        coding.self_test()


@pytest.mark.skipif(len(KERNELS) < 2, reason="this CPU has only the portable kernel")
@pytest.mark.parametrize("operation", ["apply", "update"])
def test_a_faulty_kernel_gives_way_to_the_next(break_kernels, caplog, operation):
    break_kernels(KERNELS[:1], operation)
    coding.self_test()
    assert coding.kernel_name() == KERNELS[1]
    assert f"failed with {KERNELS[0]}; using {KERNELS[1]}" in caplog.text


def test_a_faulty_kernel_that_was_asked_for_is_an_error(break_kernels, monkeypatch):
    monkeypatch.setenv("TOLERAID_KERNEL", KERNELS[0])
    break_kernels(KERNELS[:1])
    with pytest.raises(coding.KernelError, match="Unset TOLERAID_KERNEL"):
        coding.self_test()


def test_no_sound_kernel_is_an_error(break_kernels):
    break_kernels(KERNELS)
    with pytest.raises(coding.KernelError, match=f"failed with {', '.join(KERNELS)}"):
        coding.self_test()
