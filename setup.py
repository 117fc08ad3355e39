"""The C extensions. Everything else is in pyproject.toml."""

from glob import glob

from setuptools import Extension, setup

# No -march: each SIMD kernel names its own target and is picked at run time.
FLAGS = ["-std=c11", "-O3", "-Wall", "-Wextra", "-fvisibility=hidden"]

setup(
    ext_modules=[
        Extension(
            "toleraid.coding._gf",
            sorted(glob("native/gf/*.c")),
            depends=sorted(glob("native/gf/*.h")),
            extra_compile_args=FLAGS,
        ),
        Extension("toleraid.drives._pool", ["native/pool.c"], extra_compile_args=FLAGS),
    ]
)
