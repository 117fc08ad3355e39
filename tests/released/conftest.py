"""A build of the last release, from this repository's history."""

import os
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import pytest

from tests.system.tools import tool
from toleraid import compiled
from toleraid.bench import harness

RELEASE = "3a8c283"
CHECKOUT = Path(__file__).parents[2]


@pytest.fixture(scope="session")
def release_environment(tmp_path_factory):
    """Under it, Python imports the release."""
    tree = tmp_path_factory.mktemp("release")
    packed = subprocess.run(["git", "archive", "--output", tree / "tar", RELEASE], cwd=CHECKOUT)
    if packed.returncode:
        pytest.skip(f"needs commit {RELEASE}, which a shallow clone or an sdist lacks")
    tool("tar", "-xf", "tar", cwd=tree)
    environment = os.environ | {compiled.SWITCH: "0", "PYTHONPATH": str(tree)}
    tool(sys.executable, "setup.py", "build_ext", "--inplace", cwd=tree, env=environment)
    found = tool(sys.executable, "-Pc", "import toleraid; print(toleraid.__file__)", env=environment)
    assert found.startswith(str(tree))
    return environment


@pytest.fixture
def release(release_environment, monkeypatch):
    """`with release():` makes every command and daemon that of the release."""

    @contextmanager
    def running():
        with monkeypatch.context() as patch:
            patch.setattr(harness, "module_environment", lambda: release_environment)
            yield

    return running
