"""Units are installed only beneath a temporary folder. scripts/kernel-tests runs them."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.system.tools import assert_refused, tool
from toleraid.bench.harness import run_toleraid
from toleraid.daemon.common.errors import OperatorError
from toleraid.daemon.systemd import units

CHECKOUT = Path(__file__).parents[2]
SOURCES = sorted((CHECKOUT / "systemd").iterdir())


def verify(folder):
    """Returns what systemd has to say against our units."""
    if not shutil.which("systemd-analyze"):
        pytest.skip("systemd-analyze is not installed")
    instances = [str(unit).replace("@.", "@my-tank.") for unit in folder.glob("toleraid*@.*")]
    assert len(instances) == 4
    done = subprocess.run(
        ["systemd-analyze", "verify", "--man=no", *instances], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return [line for line in (done.stdout + done.stderr).splitlines() if "toleraid" in line]


def test_systemd_accepts_what_is_installed(folder):
    report = json.loads(run_toleraid("install-units", "--root", folder, "--json").stdout)
    assert sorted(Path(path).name for path in report["written"]) == [source.name for source in SOURCES]
    assert (folder / "etc/udev/rules.d/69-toleraid.rules").is_file()
    assert f'"{sys.executable}"' in (folder / "etc/systemd/system/toleraid@.service").read_text()
    assert verify(folder / "etc/systemd/system") == []


def test_an_odd_path_stays_text(folder):
    program = folder / "100%i $HOME ${x}; é" / "python"
    program.parent.mkdir()
    program.symlink_to(sys.executable)
    for source in SOURCES:
        (folder / source.name).write_text(units.render(source.read_text(), [str(program), "-m", "toleraid"]))
    assert verify(folder) == []  # It checks that each program exists.


@pytest.mark.parametrize("program", ["/a'b/python", '/a"b/python', "/a\\b/python", "/a\nUser=b/python"])
def test_a_path_that_systemd_cannot_run_is_refused(program):
    with pytest.raises(OperatorError, match="another folder"):
        units.render("ExecStart=toleraid serve", [program])


def test_it_replaces_only_its_own(folder):
    ours, masked, foreign = [path for path in units.install(folder).written if path.suffix == ".service"]
    fresh = ours.read_text()
    ours.write_text(fresh + "Stale=yes\n")
    masked.unlink()
    masked.symlink_to(folder / "nothing")
    foreign.write_text("[Unit]\n")

    assert units.install(folder).kept == [masked, foreign]
    assert (ours.read_text(), masked.is_symlink(), foreign.read_text()) == (fresh, True, "[Unit]\n")


def test_a_folder_that_cannot_be_written(make_file):
    assert_refused(run_toleraid("install-units", "--root", make_file(), check=False), "Cannot write")


def test_a_built_package_carries_the_units(folder):
    """Through an sdist, and without compiling anything."""
    source = folder / "source"
    for name in "toleraid", "systemd":
        shutil.copytree(CHECKOUT / name, source / name, ignore=shutil.ignore_patterns("*.so", "__pycache__"))
    for name in "pyproject.toml", "setup.py", "MANIFEST.in", "README.md":
        shutil.copy(CHECKOUT / name, source)
    tool(sys.executable, "setup.py", "--quiet", "sdist", "--dist-dir", folder, cwd=source)
    tool("tar", "xf", next(folder.glob("*.tar.gz")), cwd=folder)
    built = folder / "built"
    unpacked = next(folder.glob("toleraid-*/"))
    tool(sys.executable, "setup.py", "--quiet", "build_py", "--build-lib", built, cwd=unpacked)

    script = "from toleraid.daemon.systemd import units; print(*units._sources(), sep='\\n')"
    found = subprocess.check_output([sys.executable, "-c", script], cwd=built, text=True).splitlines()
    assert found == [str(built / "toleraid/systemd" / source.name) for source in SOURCES]
