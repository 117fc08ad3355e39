"""The C, rebuilt: without warnings, under sanitizers, and for CPUs other than this one."""

import os
import platform
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest

from tests.coding import oracle
from toleraid import coding

ROOT = Path(__file__).parents[2]
GF = ROOT / "native" / "gf"
BINDING = GF / "module.c"
KERNELS = sorted(set(GF.glob("*.c")) - {BINDING})
DRIVER = ROOT / "native" / "tests" / "check_vectors.c"
OF_DRIVES = "pool", "discard"

STRICT = ["-std=c11", "-Wall", "-Wextra", "-Werror", f"-I{GF}"]
SANITIZE = ["-O1", "-g1", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
EXTENSION = ["-shared", "-fPIC", f"-I{sysconfig.get_path('include')}"]
# CPython keeps memory to the end, and the leak checker needs ptrace, which containers may refuse.
SANITIZER_OPTIONS = {"ASAN_OPTIONS": "detect_leaks=0:allocator_may_return_null=1"}


def run(*command, **options):
    result = subprocess.run(list(map(str, command)), capture_output=True, **options)
    assert result.returncode == 0, (result.stdout + result.stderr).decode(errors="replace")
    return result.stdout.decode()


def require(program, packages):
    if not shutil.which(program):
        pytest.skip(f"needs {program} (Debian: {packages})")
    return program


def build(output, *arguments, compiler="gcc"):
    run(require(compiler, "gcc"), *STRICT, *arguments, "-o", output)
    return output


def check_vectors(*command):
    """The driver's default kernel, and the kernels that it found correct."""
    vectors = oracle.vectors()
    output = run(*command, input=b"".join(vectors), env=os.environ | SANITIZER_OPTIONS)
    report = {name: values for name, *values in map(str.split, output.splitlines())}
    assert report["vectors"] == [str(len(vectors))]
    return report["default"][0], report["checked"]


@pytest.fixture(scope="module")
def optimized_kernels(tmp_path_factory):
    return build(tmp_path_factory.mktemp("optimized") / "kernels.o", "-O3", "-fPIC", "-r", *KERNELS)


@pytest.fixture(scope="module")
def optimized_driver(optimized_kernels):
    return build(optimized_kernels.with_name("driver"), "-O3", DRIVER, optimized_kernels)


@pytest.fixture(scope="module")
def sanitized_kernels(tmp_path_factory):
    return build(tmp_path_factory.mktemp("sanitized") / "kernels.o", *SANITIZE, "-fPIC", "-r", *KERNELS)


def test_the_extensions_build_without_warnings(optimized_kernels, tmp_path):
    assert build(tmp_path / "_gf.so", "-O3", *EXTENSION, BINDING, optimized_kernels).exists()
    for name in OF_DRIVES:
        assert build(tmp_path / f"_{name}.so", "-O3", *EXTENSION, ROOT / "native" / f"{name}.c").exists()


def test_the_driver_notices_a_wrong_byte(optimized_driver):
    vector = bytearray(oracle.vectors()[0])
    vector[-1] ^= 1
    result = subprocess.run([optimized_driver], input=vector, capture_output=True)
    assert result.returncode == 1
    assert b"wrong update" in result.stderr


@pytest.mark.skipif(platform.machine() != "x86_64", reason="the x86 kernels are built only on x86-64")
@pytest.mark.parametrize(
    ("cpu", "kernels"),
    [
        ("Opteron_G1", ["portable"]),
        ("core2duo", ["ssse3", "portable"]),
        ("SandyBridge", ["ssse3", "portable"]),
        ("Haswell", ["avx2", "ssse3", "portable"]),
    ],
)
def test_one_build_suits_older_x86_cpus(optimized_driver, cpu, kernels):
    qemu = require("qemu-x86_64", "qemu-user")
    assert check_vectors(qemu, "-cpu", cpu, optimized_driver) == (kernels[0], kernels)


def test_neon_matches_reedsolo(tmp_path):
    if platform.machine() == "aarch64":
        compiler, emulator = "gcc", []
    else:
        compiler = require("aarch64-linux-gnu-gcc", "gcc-aarch64-linux-gnu libc6-dev-arm64-cross")
        emulator = [require("qemu-aarch64", "qemu-user")]
    driver = build(tmp_path / "driver", "-O3", "-static", DRIVER, *KERNELS, compiler=compiler)
    assert check_vectors(*emulator, driver) == ("neon", ["neon", "portable"])


@pytest.mark.skipif(not Path("/usr/include/simde").is_dir(), reason="needs SIMDe (Debian: libsimde-dev)")
def test_the_avx512_source_matches_reedsolo_and_comes_first(tmp_path):
    # -Wpsabi is about passing 64-byte vectors without AVX-512, which only the emulation does.
    driver = build(tmp_path / "driver", "-Og", "-DGF_EMULATE_AVX512", "-Wno-psabi", DRIVER, *KERNELS)
    default, checked = check_vectors(driver)
    assert default == checked[0] == "avx512-gfni"


def test_the_kernels_are_clean_under_sanitizers(sanitized_kernels, tmp_path):
    driver = build(tmp_path / "driver", *SANITIZE, DRIVER, sanitized_kernels)
    assert check_vectors(driver)[1] == coding.available_kernels()


def test_the_extensions_are_clean_under_sanitizers(sanitized_kernels, tmp_path):
    for folder in ("toleraid/coding", "tests/coding"):
        shutil.copytree(
            ROOT / folder, tmp_path / folder, ignore=shutil.ignore_patterns("*.so", "__pycache__")
        )
    for name in OF_DRIVES:
        shutil.copy(ROOT / f"tests/drives/test_{name}.py", tmp_path / "tests")
    (tmp_path / "toleraid/drives").mkdir()
    for empty in ("toleraid/__init__.py", "toleraid/drives/__init__.py", "tests/__init__.py", "pytest.ini"):
        (tmp_path / empty).touch()
    built = [
        build(tmp_path / "toleraid/coding/_gf.so", *SANITIZE, *EXTENSION, BINDING, sanitized_kernels),
        *(
            build(tmp_path / f"toleraid/drives/_{name}.so", *SANITIZE, *EXTENSION, ROOT / f"native/{name}.c")
            for name in OF_DRIVES
        ),
    ]
    environment = {
        **os.environ,
        **SANITIZER_OPTIONS,
        "LD_PRELOAD": run("gcc", "-print-file-name=libasan.so").strip(),
        "PYTHONMALLOC": "malloc",  # so that each object has its own guard zones
        "PYTHONPATH": str(tmp_path),
        "PYTEST_ADDOPTS": "",
        "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1",
    }

    def python(*arguments):
        return run(sys.executable, *arguments, cwd=tmp_path, env=environment)

    for file in built:
        where = f"from toleraid.{file.parent.name} import {file.stem} as module; print(module.__file__)"
        assert python("-c", where).strip() == str(file)
    # Uncaptured, or a sanitizer's report would die with the process.
    options = ["-q", "--capture=no", "--assert=plain", "--import-mode=importlib", "-k", "not widest"]
    files = [
        "tests/coding/test_binding.py",
        "tests/coding/test_code.py",
        *(f"tests/test_{n}.py" for n in OF_DRIVES),
    ]
    assert " passed" in python("-m", "pytest", *options, *files)
