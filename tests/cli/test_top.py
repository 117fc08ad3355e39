import os
import re
import termios
from dataclasses import asdict

from rich.console import Console

from tests.cli.terminal import on_terminal
from tests.monitor.feed import Feed
from tests.system.tools import assert_refused, eventually, fill
from toleraid.cli.top import build_frame
from toleraid.daemon.monitor.monitor import Monitor
from toleraid.engine import StageStatus


def test_a_frame_fits_80_columns_and_keeps_the_serial_numbers(folder, cleanup):
    feed = Feed(monitor := Monitor("[red]tank", folder))
    cleanup.callback(monitor.close)
    for member in feed.members:
        member["path"] = f"/dev/disk/by-id/ata-ACME_8T_Enterprise-Z12{member['slot']}"
    feed.members[1] |= {"slow": True, "hedges": 400, "waiting": 3}
    feed.members[2]["in_flight"] = 32
    feed.complete(2, 40, 2, 2, 2, 2, count=5000).push()
    feed.idle(3)
    with (console := Console(width=80, color_system=None)).capture() as capture:
        console.print(build_frame(monitor.recent(), 80))
    shown = capture.get()
    assert shown.startswith("[red]tank is clean")
    assert "Tails   1500x, 20.0x, 1.0x" in shown
    assert re.search(r"^1 .*Z121 +slow +1250 +40.0 +0 +- +20.0x +0\+3 +100$", shown, re.MULTILINE)
    assert re.search(r"^2 .*Z122 +hung 3s .* 32\+0 ", shown, re.MULTILINE)


def test_the_stage_has_a_line_if_the_daemon_reports_one(folder, cleanup):
    def lines(recent):
        with (console := Console(width=80, color_system=None)).capture() as capture:
            console.print(build_frame(recent, 80))
        return re.findall(r"^Stage +(.*)", capture.get(), re.MULTILINE)

    feed = Feed(monitor := Monitor("tank", folder))
    cleanup.callback(monitor.close)
    assert lines(monitor.recent()) == []
    assert lines({key: value for key, value in monitor.recent().items() if key != "stage"}) == []
    feed.snapshot["stage"] = asdict(StageStatus(True, 64 << 20, 3 << 19, 12, 1 << 20, 0.04))
    feed.snapshot["counters"] |= {"staged_writes": 900, "write_hedges": 2, "copy_hedges": 5}
    feed.push(2)
    assert lines(monitor.recent()) == [
        "1.5 MiB of 64 MiB, 12 pending, oldest 40 ms; 450 staged/s, 3.5 hedges/s"
    ]
    feed.snapshot["stage"] = asdict(StageStatus(False))
    feed.push()
    assert lines(monitor.recent()) == ["off"]


def test_without_a_terminal_it_prints_one_frame_or_json(array):
    assert_refused(array.run("top", check=False), "toleraid serve")
    assert_refused(array.run("top", "--interval", "0", check=False), "--interval", code=2)
    with array.serving():
        fill(array)
        eventually(lambda: array.request("recent").get("write", {}).get("per_second"))
        assert [m["path"] for m in array.json("top")["members"]] == list(map(str, array.members))
        shown = array.run("top").stdout
    assert shown.count("Slowdown") == 1 and "\x1b" not in shown
    assert str(array.members[5]) in shown


def test_it_outlasts_the_daemon_and_q_restores_the_terminal(array):
    array.start()
    with on_terminal("top", array.config, "--interval=100ms", streams=["stdin", "stdout"]) as (
        terminal,
        process,
    ):
        terminal.expect("Slowdown")
        array.stop()
        terminal.expect("watching")
        os.write(terminal.keys, b"q")
        assert terminal.finish(process) == 0
        assert termios.tcgetattr(terminal.line)[3] & termios.ECHO
        assert b"\x1b[?1049l" in terminal.read()
