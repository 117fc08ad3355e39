"""Which package may import which."""

import ast
import subprocess
import sys
from importlib.util import resolve_name
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "toleraid"
FOUNDATIONS = {"coding", "ondisk", "drives", "policy"}
MAY_IMPORT = {
    **{name: set() for name in FOUNDATIONS},
    "engine": FOUNDATIONS,
    "nbd": {"drives"},
    "daemon": {*FOUNDATIONS, "engine", "nbd"},
    "bench": {*FOUNDATIONS, "engine", "nbd", "daemon"},
    "advisor": set(),
    "compiled": set(),
    "cli": {*FOUNDATIONS, "engine", "nbd", "daemon", "bench", "advisor"},
}
PRESENT = sorted(path.parent.name for path in PACKAGE.glob("*/__init__.py"))


def imports(file):
    """Full dotted names, from anywhere in the file."""
    package = ".".join(file.parent.relative_to(PACKAGE.parent).parts)
    for node in ast.walk(ast.parse(file.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("package", PRESENT)
def test_a_package_imports_only_those_beneath_it(package):
    allowed = {package, "__version__", "compiled", "textfiles", *MAY_IMPORT[package]}
    trespasses = [
        f"{file.name} imports {name}"
        for file in (PACKAGE / package).rglob("*.py")
        for name in imports(file)
        if name.startswith("toleraid.") and name.split(".")[1] not in allowed
    ]
    assert trespasses == []


def test_textfiles_which_every_package_may_use_imports_none_of_them():
    assert [name for name in imports(PACKAGE / "textfiles.py") if name.startswith("toleraid")] == []


def test_one_module_imports_liburing():
    users = {file for file in PACKAGE.rglob("*.py") for name in imports(file) if name.startswith("liburing")}
    assert users == {PACKAGE / "drives" / "ring.py"}


def test_the_engine_process_loads_no_library_of_the_supervisor():
    script = "import sys, toleraid.daemon.engine_process.process; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], cwd=PACKAGE.parent, text=True).split()
    assert not {"pydantic", "rich", "typer", "tomlkit", "asyncio"} & set(loaded)


def test_importing_writes_no_file():
    """Or a read-only installation could not start, and two processes that start at once could collide."""
    script = """
import os, sys
def watch(event, arguments):
    if event == "os.remove" or (event == "open" and arguments[2] & (os.O_WRONLY | os.O_RDWR)):
        print(event, arguments[0])
sys.addaudithook(watch)
import toleraid.daemon.engine_process.process, toleraid.daemon.supervisor.supervisor
"""
    assert subprocess.check_output([sys.executable, "-B", "-c", script], cwd=PACKAGE.parent, text=True) == ""
