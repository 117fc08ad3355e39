"""A build of each release, from this repository's history."""

import os
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import pytest

from tests.system.tools import tool
from toleraid import compiled
from toleraid.bench import harness

RELEASES = {1: "3a8c283", 2: "1945000"}
"""By the format that each writes."""
CHECKOUT = Path(__file__).parents[2]


@pytest.fixture(scope="session", params=RELEASES)
def released_format(request):
    return request.param


@pytest.fixture(scope="session")
def release_environment(released_format, tmp_path_factory):
    """Under it, Python imports the release."""
    tree = tmp_path_factory.mktemp("release")
    commit = RELEASES[released_format]
    packed = subprocess.run(["git", "archive", "--output", tree / "tar", commit], cwd=CHECKOUT)
    if packed.returncode:
        pytest.skip(f"needs commit {commit}, which a shallow clone or an sdist lacks")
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
