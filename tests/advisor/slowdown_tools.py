"""Running `toleraid slowdown` in this process, and logs to give it."""

import json

import pytest
from typer.testing import CliRunner

from toleraid.cli import build_app
from toleraid.daemon.common.errors import OperatorError

START = 1_800_000_000  # 2027-01-15T08:00:00Z
HOUR = 3600


def run(*words):
    return CliRunner().invoke(build_app(["slowdown"]), ["slowdown", *map(str, words)], catch_exceptions=False)


def report(*words):
    return json.loads(run(*words, "--json").stdout, parse_constant=pytest.fail)


def by_name(*words):
    return {drive["name"]: drive for drive in report(*words)["drives"]}


def slow_windows(*words):
    return {name: drive["slow_windows"] for name, drive in by_name(*words).items() if drive["slow_windows"]}


def refusal(*words, kind=OperatorError):
    with pytest.raises(kind) as caught:
        run(*words)
    return str(caught.value)


def table(path, hours):
    """Takes each hour's latencies of d0, d1 and so on, and writes them four times in that hour."""
    rows = [
        f"{START + hour * HOUR + quarter * 900},d{drive},{latency}\n"
        for hour, latencies in enumerate(hours)
        for quarter in range(4)
        for drive, latency in enumerate(latencies)
    ]
    path.parent.mkdir(exist_ok=True)
    path.write_text("time,drive,latency_ms\n" + "".join(rows))
    return path
