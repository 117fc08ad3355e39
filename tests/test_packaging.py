"""The package installs from an sdist, its wheel and a git URL, and runs away from the checkout."""

import os
import shutil
import sys
import sysconfig
from pathlib import Path

import pytest

from tests.system.tools import tool
from toleraid import compiled
from toleraid.bench import harness

CHECKOUT = Path(__file__).parents[1]
ENVIRONMENT = {key: value for key, value in os.environ.items() if key != "PYTHONPATH"}
ENVIRONMENT["MYPYC_OPT_LEVEL"] = "0"  # Much quicker to compile.


@pytest.fixture
def source(tmp_path):
    """A copy without build products, so nothing that the checkout happens to hold can help."""
    copy = tmp_path / "source"
    for name in "toleraid", "native", "systemd":
        shutil.copytree(CHECKOUT / name, copy / name, ignore=shutil.ignore_patterns("*.so", "__pycache__"))
    for name in "pyproject.toml", "setup.py", "MANIFEST.in", "README.md", ".gitignore":
        shutil.copy(CHECKOUT / name, copy)
    return copy


def from_sdist(source):
    """`build` makes the sdist, and then the wheel from that sdist alone."""
    tool(sys.executable, "-m", "build", "--no-isolation", source, env=ENVIRONMENT)
    return next(source.glob("dist/*.whl"))


def from_git(source):
    tool("git", "init", "-q", source)
    tool("git", "add", ".", cwd=source)
    tool(
        "git",
        "-c",
        "user.name=Test",
        "-c",
        "user.email=test@example.invalid",
        "commit",
        "-qm",
        "All",
        cwd=source,
    )
    return f"git+{source.as_uri()}"


@pytest.mark.parametrize("make", [from_sdist, from_git])
def test_an_installed_copy_creates_and_serves(source, tmp_path, folder, cleanup, monkeypatch, make):
    compiles = make is from_sdist  # It takes a minute, and the other way tests doing without.
    # The dependencies are borrowed from this environment, since liburing takes a minute to compile.
    # A path line brings in its packages but not its own .pth files, so not the checkout.
    venv = tmp_path / "venv"
    tool(sys.executable, "-m", "venv", "--without-pip", venv)
    packages = next(venv.glob("lib/*/site-packages"))
    (packages / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    building = ENVIRONMENT | ({} if compiles else {compiled.SWITCH: "0"})
    flags = "--no-deps", "--no-index", "--no-build-isolation", "--ignore-installed"
    tool(venv / "bin/python", "-m", "pip", "install", *flags, make(source), env=building, cwd=tmp_path)
    shutil.rmtree(source)

    monkeypatch.chdir(folder)
    monkeypatch.setattr(harness, "module_command", lambda _: [venv / "bin/toleraid"])
    monkeypatch.setattr(harness, "module_environment", lambda: ENVIRONMENT)
    array = harness.LocalArray(folder, 3)
    cleanup.callback(array.kill)
    with array.create().serving(), array.client() as client:
        client.write(512, b"installed!".ljust(512))
        assert client.read(512, 512).startswith(b"installed!")
        daemon = array.json("status")["daemon"]
        mapped = Path(f"/proc/{daemon['engine_pid']}/maps").read_text()
    assert daemon["compiled"] == (f"{packages}/toleraid/compiled/" in mapped) == compiles
    assert ("not compiled" in array.log) != compiles
    assert f"{packages}/toleraid/coding/_gf" in mapped

    harness.run_toleraid("install-units", "--root", folder / "root")
    assert f"{venv}/bin/python" in (folder / "root/etc/systemd/system/toleraid@.service").read_text()
