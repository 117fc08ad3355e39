"""What every command has in common: help, exit codes, JSON, and care with the user's text."""

import json
import re
from pathlib import Path

import pytest
import typer

from tests.system.tools import absent, assert_refused, states
from toleraid import __version__
from toleraid.bench.harness import run_toleraid
from toleraid.cli import COMMANDS, build_app
from toleraid.daemon.common.launch import module_environment

REFERENCE = Path(__file__).parents[2] / "docs/reference/commands.md"


def test_help_and_version():
    assert re.findall(r"^  ([a-z][a-z-]*)  ", run_toleraid("--help").stdout, re.MULTILINE) == list(COMMANDS)
    assert run_toleraid("--version").stdout == f"toleraid {__version__}\n"


@pytest.mark.parametrize("command", COMMANDS)
def test_the_reference_has_every_command_and_its_help_explains_every_option(command):
    options = set(re.findall(r"^  (--[a-z-]+)", run_toleraid(command, "--help").stdout, re.MULTILINE))
    assert f"`{command}" in REFERENCE.read_text()
    parameters = typer.main.get_command(build_app([command])).commands[command].params
    assert [p.opts for p in parameters if p.opts[0].startswith("--") and not p.help] == []
    assert ("--json" in options) == (command not in ("serve", "completion"))


@pytest.mark.parametrize(
    "words",
    [[], ["stauts"], ["status"], ["status", "some/where"], ["serve", "a.toml", "--metrics", "soon"]],
    ids=" ".join,
)
def test_misuse_exits_2(words, folder):
    assert_refused(run_toleraid(*words, cwd=folder, check=False), code=2)


@pytest.mark.parametrize("command", ["status", "serve", "wait"])
def test_an_unknown_array(command, folder):
    assert_refused(run_toleraid(command, folder / "none.toml", check=False), "There is no array")


def test_commands_that_need_the_daemon_say_how_to_start_it(array):
    for words in ["wait"], ["scrub", "--json"], ["fail", array.members[0]]:
        done = array.run(*words, check=False)
        assert_refused(done, f"toleraid serve {array.config}")
        assert done.stdout == ""


def test_status_of_a_stopped_array_reads_the_members(array):
    with absent(array.members[1]):
        status = json.loads(run_toleraid("status", "--json", array.config).stdout)
        assert re.search(rf"^1 +missing +{array.members[1]}", array.run("status").stdout, re.MULTILINE)
    assert (status["state"], status["size_bytes"]) == ("stopped", 59 << 20)
    assert [(m["slot"], m["path"]) for m in status["members"]] == list(enumerate(map(str, array.members)))


def test_status_of_a_served_array_loads_nothing_heavy(array):
    with array.serving():
        done = run_toleraid(
            "status", array.config, "--json", env={**module_environment(), "PYTHONPROFILEIMPORTTIME": "1"}
        )
    assert json.loads(done.stdout)["state"] == "clean"
    loaded = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "toleraid.daemon.common.control_client" in loaded
    assert not loaded & {"pydantic", "liburing", "rich", "tomlkit", "typer", "toleraid.engine"}


def test_odd_names_stay_text_in_config_output_and_log(make_array, folder, make_file):
    names = "[bold]x[0-9]", 'say "$uuid" \\ *', "line\nbreak\x1b[31m", ":smile: é 盘"
    array = make_array(members=[folder / name for name in names], name="[red]a b")
    spare = make_file().rename(folder / "sp[a]re\t")
    with array.serving():
        array.run("add", spare)
        shown = array.run("status").stdout + run_toleraid("examine", array.members[0]).stdout
        shown += array.run("fail", array.members[2]).stdout
        array.run("wait")
    for text in "[red]a b", names[0], names[1], "line\\nbreak\\x1b[31m", names[3]:
        assert text in shown
    assert "\x1b" not in shown + array.log
    assert all(re.match(r"\d{4}-", line) for line in array.log.splitlines())
    with array.serving():
        assert "missing" not in states(array).values()
        assert spare in states(array)
