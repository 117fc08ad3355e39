"""Each shell runs its own script, against a `toleraid` whose arrays are in the test's folder."""

import shlex
import sys

import pytest

from tests.system.tools import tool
from toleraid.daemon.common.launch import module_environment

LAUNCHER = """import pathlib, toleraid.cli, toleraid.daemon.common.location as location
location.SYSTEM_CONFIG_FOLDER = pathlib.Path.cwd() / "toleraid"
toleraid.cli.main()"""
DRIVERS = {
    "bash": """source <(toleraid completion bash); COMP_WORDS=({line})
        COMP_CWORD=$((${{#COMP_WORDS[@]}} - 1))
        _toleraid_completion toleraid; echo "${{COMPREPLY[@]}}" """,
    "zsh": """compdef() :; _arguments() echo "$@"; source <(toleraid completion zsh)
        words=({line}); CURRENT=$#words; _toleraid_completion""",
    "fish": "toleraid completion fish | source; complete --do-complete '{line}'",
}


@pytest.fixture
def complete(folder):
    for name in "toleraid", "bin":
        (folder / name).mkdir()
    for name in "tank.toml", "tank.sock", "vault.toml":
        (folder / "toleraid" / name).touch()
    program = folder / "bin/toleraid"
    program.write_text(f'#!/bin/sh\nexec {shlex.join([sys.executable, "-P", "-c", LAUNCHER])} "$@"\n')
    program.chmod(0o755)
    environment = module_environment() | {"HOME": str(folder), "XDG_CONFIG_HOME": str(folder)}
    environment["PATH"] = f"{program.parent}:{environment['PATH']}"
    return lambda shell, line: tool(
        shell, "-c", DRIVERS[shell].format(line=line), cwd=folder, env=environment
    )


@pytest.mark.parametrize("shell", DRIVERS)
def test_array_names(complete, shell):
    offered = complete(shell, "toleraid status ta")
    assert offered.count("tank") == 1 and "vault" not in offered


def test_commands_and_options(complete):
    assert complete("bash", "toleraid scr").split() == ["scrub"]
    assert complete("bash", "toleraid scrub tank --re").split() == ["--repair"]
