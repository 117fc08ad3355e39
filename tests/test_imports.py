"""The shape of the package: what may import what, and how much a folder holds."""

import ast
import subprocess
import sys
from collections import Counter
from graphlib import CycleError, TopologicalSorter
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
DAEMON_NEEDS = {
    "common": set(),
    "systemd": {"common"},
    "config": {"common"},
    "monitor": {"common"},
    "engine_process": {"common"},
    "attach": {"common", "systemd"},
    "storage": {"common", "config"},
    "doctor": {"common", "monitor", "storage"},
    "handover": {"common", "config", "attach", "storage"},
    "supervisor": {"common", "systemd", "config", "monitor", "attach", "storage"},
}
FLOORS = "basics", "members", "records", "rows", "requests", "upkeep"
MOST_FILES = 20
PRESENT = sorted(path.parent.name for path in PACKAGE.glob("*/__init__.py"))


def imports(file, root=PACKAGE):
    """Full dotted names, from anywhere in the file."""
    package = ".".join(file.parent.relative_to(root.parent).parts)
    for node in ast.walk(ast.parse(file.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)


def import_graph(root):
    """The modules that each one needs. A package around it is begun already, unless it takes a name there."""
    files = {
        ".".join(file.relative_to(root.parent).with_suffix("").parts).removesuffix(".__init__"): file
        for file in (*root.rglob("*.py"), *root.rglob("*.pyi"))
    }
    graph = {module: set() for module in files}
    for module, file in files.items():
        for name in imports(file, root):
            words = name.split(".")
            path = [part for n in range(len(words)) if (part := ".".join(words[: n + 1])) in files]
            graph[module].update(path[-1:], (on for on in path if not f"{module}.".startswith(f"{on}.")))
    return graph


def a_circle(graph):
    try:
        TopologicalSorter(graph).prepare()
    except CycleError as error:
        return set(error.args[1])
    return set()


def test_there_is_no_circle_of_imports():
    assert a_circle(import_graph(PACKAGE)) == set()


@pytest.mark.parametrize(
    ("source", "circle"),
    [
        ("from .a import A", "p.a p.b"),
        ("from . import a", "p.a p.b"),
        ("import p.a", "p.a p.b"),
        ("if TYPE_CHECKING:\n    from p.a import A", "p.a p.b"),
        ("def late():\n    from p import a", "p.a p.b"),
        ("from . import A", "p p.a p.b"),
        ("from .inner.leaf import Leaf", "p.a p.b p.inner"),
        ("from . import c", ""),
        ("from p import c, native", ""),
    ],
)
def test_a_circle_is_found_however_it_is_spelled(tmp_path, source, circle):
    (tmp_path / "p/inner").mkdir(parents=True)
    for name, text in {
        "__init__.py": "from .a import A",
        "a.py": "from .b import B",
        "b.py": source,
        "c.py": "",
        "native.pyi": "",
        "inner/__init__.py": "from ..a import A",
        "inner/leaf.py": "",
    }.items():
        (tmp_path / "p" / name).write_text(text)
    assert a_circle(import_graph(tmp_path / "p")) == set(circle.split())


def test_no_folder_but_cli_is_crowded():
    files = [path for path in PACKAGE.rglob("*") if path.is_file() and path.suffix not in (".so", ".pyc")]
    counts = Counter(str(file.parent.relative_to(PACKAGE)) for file in files)
    assert {folder: n for folder, n in counts.items() if n > MOST_FILES and folder != "cli"} == {}


def test_the_folders_of_the_daemon_are_layered():
    needs = {
        init.parent.name: {
            name.split(".")[2]
            for file in init.parent.rglob("*.py")
            for name in imports(file)
            if name.startswith("toleraid.daemon.")
        }
        - {init.parent.name}
        for init in PACKAGE.glob("daemon/*/__init__.py")
    }
    assert needs == DAEMON_NEEDS
    assert a_circle(needs) == set()


@pytest.mark.parametrize("floor", FLOORS)
def test_a_floor_of_the_engine_uses_only_those_beneath_it_and_a_part_no_whole_floor(floor):
    assert {init.parent.name for init in PACKAGE.glob("engine/*/__init__.py")} == set(FLOORS)
    for file in (PACKAGE / "engine" / floor).glob("*.py"):
        names = [name.split(".")[2:] for name in imports(file) if name.startswith("toleraid.engine.")]
        assert {name[0] for name in names} <= set(FLOORS[: FLOORS.index(floor) + 1]), file
        assert file.name == "floor.py" or {name[1] for name in names}.isdisjoint({"floor", "context"}), file


def test_naming_a_folder_of_the_daemon_loads_nothing():
    assert [name for init in (PACKAGE / "daemon").rglob("__init__.py") for name in imports(init)] == []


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


def test_serving_loads_no_numpy():
    script = """
import sys, toleraid.cli, toleraid.daemon.engine_process.process, toleraid.daemon.supervisor.supervisor
sys.argv = ["toleraid", "serve", "/nonexistent/tank.toml"]
try:
    toleraid.cli.main()
finally:
    print(*sys.modules)
"""
    done = subprocess.run([sys.executable, "-c", script], cwd=PACKAGE.parent, capture_output=True, text=True)
    assert "toleraid.cli.serve" in done.stdout.split() and "numpy" not in done.stdout.split()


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
