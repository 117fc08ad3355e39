"""What `status` says first, for each kind of trouble."""

import re
from dataclasses import asdict

import pytest

from toleraid.cli.report import print_status
from toleraid.engine import Counters, MemberStatus, Progress, ScrubResult, StageStatus, Status

REPLACE = "toleraid replace 'my tank' /disk1 NEW_DRIVE"


@pytest.fixture
def shown(capsys):
    def show(second=None, extra=(), **keys):
        members = [MemberStatus(slot, f"/disk{slot}", "active", f"uuid{slot}") for slot in range(4)]
        status = Status("clean", "uuid", "tank", 1 << 30, 2, 2, 65536, "rotating", 1, "journal", members, 2)
        report = asdict(status) | {"daemon": None} | keys
        report["members"][1] |= second or {}
        report["members"] += map(asdict, extra)
        print_status(report, "my tank")
        return capsys.readouterr().out

    return show


def verdict(text):
    return text.partition("\n\n")[0].splitlines()


def test_a_healthy_array_takes_one_line(shown):
    assert verdict(shown()) == ["tank is clean: it can lose 2 members and keep all data."]


def test_known_damage_is_in_the_first_line(shown):
    assert verdict(shown(disputed_bytes=8192)) == [
        "tank is damaged: up to 8 KiB disagrees with its parity, and may be wrong; it can lose 2 members.",
        "Next: Find the rows that disagree, and mend them: toleraid scrub 'my tank' --repair --wait",
    ]


def test_a_failed_drive_is_named_by_model_and_serial_with_the_command_to_run(shown):
    drive = {"model": "ACME 8T", "serial": "Z123", "by_id": None}
    assert verdict(shown({"state": "failed", "drive": drive}, state="degraded", redundancy=1)) == [
        "tank is degraded: it can lose 1 member and keep all data.",
        "Slot 1 has failed: /disk1 (ACME 8T, serial Z123)",
        f"Next: Replace the drive in slot 1: {REPLACE}",
        "      Or, if it was only unplugged, reconnect it: toleraid add 'my tank' /disk1",
    ]


@pytest.mark.parametrize(
    "second, keys, advice",
    [
        ({"slow": True}, {}, REPLACE),
        ({"read_errors": 3}, {}, REPLACE),
        ({"state": "lagging"}, {"state": "degraded"}, REPLACE),
        ({"state": "missing", "path": None}, {"state": "degraded"}, "toleraid add 'my tank' NEW_DRIVE"),
        ({"state": "missing", "path": "/disk0"}, {"state": "degraded"}, "replace 'my tank' uuid1"),
        ({"state": "missing"}, {"state": "degraded", "read_only": True}, "without --read-only"),
        ({"state": "failed", "slot": None}, {}, "toleraid remove 'my tank' /disk1"),
        ({}, {"state": "stopped"}, "toleraid serve 'my tank'"),
        ({}, {"scrub": asdict(ScrubResult(False, True, mismatches=2))}, "toleraid scrub 'my tank' --repair"),
        ({}, {"lost_bytes": 4096}, "toleraid damage 'my tank'"),
        ({}, {"scrub": asdict(ScrubResult(True, True, mismatches=2, unattributed=2))}, "Restore"),
    ],
)
def test_the_next_step(shown, second, keys, advice):
    assert advice in shown(second, **keys).partition("Next: ")[2].splitlines()[0]


def test_nothing_is_to_be_replaced_in_an_outage_or_twice(shown):
    outage = shown({"state": "missing"}, state="failed", redundancy=-1)
    assert "Overwrite none" in outage and "toleraid replace" not in outage
    rebuild = shown({"state": "failed"}, [MemberStatus(1, "/new", "rebuilding")], state="recovering")
    assert "toleraid wait" in rebuild and "toleraid replace" not in rebuild


def test_progress_and_time_left(shown):
    progress = asdict(Progress("rebuild", 1 << 40, 4 << 40, 150 << 20, 20_971))
    assert "rebuild 25.0% of 4 TiB at 150 MiB/s, 5 h 49 min left" in shown(progress=progress)


@pytest.mark.parametrize(
    "stage, lines",
    [
        (None, []),
        (StageStatus(False), ["off"]),
        (StageStatus(False, 64 << 20, 8192, 2, 8192, 0.9996), ["off, 2 pending, oldest 1 s"]),
        (StageStatus(True, 64 << 20), ["0 bytes of 64 MiB; 900 staged, 7 hedges"]),
        (
            StageStatus(True, 64 << 20, 3 << 19, 12, 1 << 20, 0.04),
            ["1.5 MiB of 64 MiB, 12 pending, oldest 40 ms; 900 staged, 7 hedges"],
        ),
        (
            StageStatus(True, 64 << 20, 16384, 3, 12288, 200, 8192),
            ["16 KiB of 64 MiB, 3 pending, oldest 3 min 20 s, 8 KiB kept; 900 staged, 7 hedges"],
        ),
    ],
)
def test_the_stage_takes_one_line_at_most(shown, stage, lines):
    counters = asdict(Counters(staged_writes=900, write_hedges=2, copy_hedges=5))
    text = shown(stage=stage and asdict(stage), counters=counters)
    assert re.findall(r"^Stage +(.*)", text, re.MULTILINE) == lines
