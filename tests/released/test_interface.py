"""Whatever a program could name in a release is still there."""

import json
import socket
import sys
from urllib.request import urlopen

from tests.system.tools import fill, tool
from toleraid.bench.harness import LocalArray, run_toleraid
from toleraid.daemon.common.launch import module_environment

NAMES = """
import importlib, inspect, json, typer
from toleraid import cli

names = []
for name, command in typer.main.get_command(cli.build_app(cli.COMMANDS)).commands.items():
    names += [f"{name} {flag}" for parameter in command.params for flag in parameter.opts]
for package in "toleraid.coding", "toleraid.nbd":
    module = importlib.import_module(package)
    for name in module.__all__:
        thing = getattr(module, name)
        members = vars(thing) if inspect.isclass(thing) else {}
        for key, value in {"": thing, **members}.items():
            if not key.startswith("_") or key == "__init__":
                arguments = inspect.signature(value).parameters if inspect.isfunction(value) else ()
                names += [f"{package} {name} {key} {argument}" for argument in ("", *arguments)]
print(json.dumps(names))
"""


def keys(value, prefix=""):
    if isinstance(value, list):
        return {key for item in value for key in keys(item, prefix)}
    items = value.items() if isinstance(value, dict) else ()
    return {key for name, item in items for key in (f"{prefix}.{name}", *keys(item, f"{prefix}.{name}"))}


def reported(folder, cleanup):
    """JSON keys, among them every config key, and metric names."""
    folder.mkdir()
    array = LocalArray(folder, 4)
    cleanup.callback(array.kill)
    reports = {
        "create": array.json("create", *array.members, "--size", "16m"),
        "stopped": array.json("status"),
    }
    with socket.create_server(("127.0.0.1", 0)) as spare:
        address = f"127.0.0.1:{spare.getsockname()[1]}"
    with array.serving("--metrics", address):
        fill(array)
        reports |= {"scrub": array.json("scrub", "--wait"), "config": array.json("check-config")}
        reports |= {command: array.json(command) for command in ("status", "wait")}
        reports["examine"] = json.loads(run_toleraid("examine", array.members[0], "--json").stdout)
        metrics = urlopen(f"http://{address}/metrics").read().decode()
    return keys(reports) | {line for line in metrics.splitlines() if line.startswith("# TYPE")}


def test_commands_flags_and_python_names(release_environment):
    old, new = (
        set(json.loads(tool(sys.executable, "-Pc", NAMES, env=environment)))
        for environment in (release_environment, module_environment())
    )
    assert {"serve --force", "toleraid.nbd Client write fua"} <= old
    assert old - new == set()


def test_json_keys_config_keys_and_metrics(release, folder, cleanup):
    with release():
        old = reported(folder / "old", cleanup)
    assert {".status.members.slot", "# TYPE toleraid_engine_up gauge"} <= old
    assert any(key.endswith("reads.policy") for key in old)
    assert old - reported(folder / "new", cleanup) == set()
