"""Compiled modules are used only while they match their sources."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from toleraid import compiled

PROBE = """
from toleraid import compiled
used = compiled.use()
import sys, toleraid.daemon.engine_process.process
print(used, {sys.modules[name].__file__.endswith(".so") for name in compiled.MODULES})
"""


def edit_a_compiled_source(copy):
    with (copy / "engine/rows/locks.py").open("a") as file:
        file.write("# Changed.\n")


def edit_a_neighbour(copy):
    with (copy / "ondisk/geometry.py").open("a") as file:
        file.write("# Changed.\n")


def lose_the_library(copy):
    next((copy / "compiled").glob("all_*.so")).unlink()


def cut_the_library(copy):
    library = next((copy / "compiled").glob("all_*.so"))
    os.truncate(library, library.stat().st_size - 1)


def empty_a_module(copy):
    os.truncate(next((copy / "compiled").glob("toleraid_nbd_replies_*.so")), 0)


def lose_a_module(copy):
    next((copy / "compiled").glob("toleraid_engine_rows_gather_*.so")).unlink()


@pytest.mark.parametrize(
    "change",
    [
        None,
        edit_a_compiled_source,
        edit_a_neighbour,
        lose_the_library,
        cut_the_library,
        empty_a_module,
        lose_a_module,
    ],
)
def test_it_is_all_of_them_or_none(tmp_path, change):
    copy = shutil.copytree(Path(compiled.__file__).parents[1], tmp_path / "toleraid")
    if change:
        change(copy)
    found = subprocess.check_output([sys.executable, "-c", PROBE], cwd=tmp_path, text=True)
    assert found.strip() == ("False {False}" if change else "True {True}")


def test_the_daemon_serves_the_same_array_either_way(array):
    with array.serving(), array.client() as client:
        assert array.status()["daemon"]["compiled"] is True
        client.write(4096, b"compiled".ljust(512))
    with array.serving(env=os.environ | {compiled.SWITCH: "0"}), array.client() as client:
        assert array.status()["daemon"]["compiled"] is False
        assert client.read(4096, 512).startswith(b"compiled")
    assert "not compiled" not in array.log
