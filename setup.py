"""The C extensions, the compiled data path and the unit files. Everything else is in pyproject.toml."""

import os
import sys
from concurrent.futures import ThreadPoolExecutor
from glob import glob
from pathlib import Path
from runpy import run_path
from types import SimpleNamespace

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.command.build_py import build_py

# No -march: each SIMD kernel names its own target and is picked at run time.
FLAGS = ["-std=c11", "-O3", "-Wall", "-Wextra", "-fvisibility=hidden"]
# pip also runs this file just to ask for metadata, which need not wait for mypyc.
BUILDING = {"bdist_wheel", "build", "build_ext", "develop", "editable_wheel", "install"}


class BuildWithUnits(build_py):
    """Copies systemd/ into the package, where `install-units` finds it."""

    def run(self):
        super().run()
        folder = Path(self.build_lib, "toleraid", "systemd")
        for file in glob("systemd/*"):
            self.mkpath(str(folder))
            self.copy_file(file, str(folder))


class BuildOnAllCores(build_ext):
    """setuptools can build several extensions at once, but not the many files of one."""

    def build_extensions(self):
        compile_files = self.compiler.compile
        self.parallel = len(os.sched_getaffinity(0))

        def compile_each(sources, **options):
            jobs = [workers.submit(compile_files, [source], **options) for source in sources]
            return [file for job in jobs for file in job.result()]

        self.compiler.compile = compile_each
        with ThreadPoolExecutor(self.parallel) as workers:
            super().build_extensions()


def data_path():
    """The hot modules. The daemon can do without them, so no failure here stops an installation."""
    compiled = SimpleNamespace(**run_path("toleraid/compiled/__init__.py"))
    if not compiled.is_wanted() or BUILDING.isdisjoint(sys.argv):
        return []
    sources = compiled.fingerprint()
    for file in map(Path, glob("toleraid/compiled/*.so") + glob("build/*/toleraid/compiled/*.so")):
        file.unlink()  # Outdated, or perhaps cut short, which setuptools would not notice.
    try:
        from mypyc.build import mypycify

        library, *modules = mypycify(
            # The libraries that we call are not installed while we are built.
            ["--config-file=", "--ignore-missing-imports", "--follow-imports=silent"]
            + [module.replace(".", "/") + ".py" for module in compiled.MODULES],
            group_name=f"toleraid.compiled.{compiled.file_stem('all', sources)}",
            target_dir="build/mypyc",
            opt_level=os.environ.get("MYPYC_OPT_LEVEL", "2"),
            multi_file=True,
            debug_level="0",
        )
    except (Exception, SystemExit) as error:
        print(f"The data path stays interpreted, because mypyc failed: {error!r}", file=sys.stderr)
        return []
    library.include_dirs.append("build/mypyc/toleraid/compiled")  # Where it puts a dotted group's headers.
    library.extra_compile_args += ["-fvisibility=hidden", "-fno-plt"]  # Its modules call each other directly.
    for module in modules:
        module.name = f"toleraid.compiled.{compiled.file_stem(module.name, sources)}"
    for extension in library, *modules:
        extension.optional = True
    return [library, *modules]


setup(
    cmdclass={"build_py": BuildWithUnits, "build_ext": BuildOnAllCores},
    ext_modules=[
        Extension(
            "toleraid.coding._gf",
            sorted(glob("native/gf/*.c")),
            depends=sorted(glob("native/gf/*.h")),
            extra_compile_args=FLAGS,
        ),
        Extension("toleraid.drives._pool", ["native/pool.c"], extra_compile_args=FLAGS),
        Extension("toleraid.drives._discard", ["native/discard.c"], extra_compile_args=FLAGS),
        *data_path(),
    ],
)
