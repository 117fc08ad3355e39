"""The C extensions and the unit files. Everything else is in pyproject.toml."""

from glob import glob
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_py import build_py

# No -march: each SIMD kernel names its own target and is picked at run time.
FLAGS = ["-std=c11", "-O3", "-Wall", "-Wextra", "-fvisibility=hidden"]


class BuildWithUnits(build_py):
    """Copies systemd/ into the package, where `install-units` finds it."""

    def run(self):
        super().run()
        folder = Path(self.build_lib, "toleraid", "systemd")
        for file in glob("systemd/*"):
            self.mkpath(str(folder))
            self.copy_file(file, str(folder))


setup(
    cmdclass={"build_py": BuildWithUnits},
    ext_modules=[
        Extension(
            "toleraid.coding._gf",
            sorted(glob("native/gf/*.c")),
            depends=sorted(glob("native/gf/*.h")),
            extra_compile_args=FLAGS,
        ),
        Extension("toleraid.drives._pool", ["native/pool.c"], extra_compile_args=FLAGS),
    ],
)
