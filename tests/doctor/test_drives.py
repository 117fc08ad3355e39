"""Drives in a sysfs made for the test, with reports shaped like smartctl's."""

import json
from pathlib import Path

import pytest

from toleraid.daemon.doctor import smart
from toleraid.daemon.doctor.drives import check_block_device
from toleraid.daemon.doctor.smart import SmartError, ask_smartctl, read_report

SET_ERC = "smartctl -l scterc,70,70 /dev/sdq"
RAISE_TIMEOUT = "echo 180 > /sys/block/sdq/device/timeout"
NO_ERC = {"ata_sct_capabilities": {"error_recovery_control_supported": False}}


def erc(read, write):
    def limit(deciseconds):
        return {"enabled": True, "deciseconds": deciseconds} if deciseconds else {"enabled": False}

    return {"ata_sct_erc": {"read": limit(read), "write": limit(write)}}


def report(protocol="ATA", **keys):
    basis = {"smartctl": {"exit_status": 64}, "device": {"protocol": protocol}, "rotation_rate": 7200}
    basis |= {"model_name": "ACME 8T", "serial_number": "Z123", "smart_status": {"passed": True}}
    return json.dumps(basis | keys).encode()


def refusal(message):
    return report(smartctl={"exit_status": 2, "messages": [{"string": message, "severity": "error"}]})


@pytest.fixture
def make_disk(folder):
    def make(name="sdq", **attributes):
        (folder / name / "device").mkdir(parents=True)
        for attribute, value in attributes.items():
            (folder / name / "device" / attribute).write_text(f"{value}\n")
        return folder / name

    return make


def findings(disk, output):
    return {finding.check: finding for finding in check_block_device(disk, lambda _: read_report(output))}


@pytest.mark.parametrize(
    "output, timeout, verdict, phrase, fix",
    [
        (report(**erc(70, 70)), 30, "ok", "after 7 s", None),
        (report(**erc(0, 0)), 30, "problem", "is off", SET_ERC),
        (report(**erc(70, 0)), 30, "problem", "is off", SET_ERC),
        (report(**erc(70, 300)), 30, "problem", "for 30 s", SET_ERC),
        (report(**erc(70, 2000)), 180, "problem", "for 200 s", SET_ERC),
        (report(**erc(70, 70)), 5, "problem", "of 5 s", f"{SET_ERC} && {RAISE_TIMEOUT.replace('180', '30')}"),
        (report(**erc(0, 0)), 180, "note", "allows for that", SET_ERC),
        (report(**erc(0, 0), rotation_rate=0), 30, "warning", "is off", SET_ERC),
        (report(**NO_ERC), 30, "problem", "no SCT ERC", RAISE_TIMEOUT),
        (report(**NO_ERC), 180, "ok", "no SCT ERC", None),
        (
            report(ata_smart_data={"capabilities": {"values": [1]}}),
            30,
            "problem",
            "no SCT ERC",
            RAISE_TIMEOUT,
        ),
        (report(), 30, "warning", "unknown", RAISE_TIMEOUT),
        (report(ata_sct_erc={"read": 7}), 30, "warning", "unknown", RAISE_TIMEOUT),
        (refusal("Unknown USB bridge"), 30, "warning", "unknown", RAISE_TIMEOUT),
        (report("SCSI"), 30, "ok", "SAS", None),
        (report("SCSI"), 10, "warning", "SAS", RAISE_TIMEOUT.replace("180", "30")),
    ],
    ids=lambda value: "" if isinstance(value, bytes) else None,
)
def test_error_recovery_against_the_timeout(make_disk, output, timeout, verdict, phrase, fix):
    found = findings(make_disk(timeout=timeout), output)["error recovery"]
    assert (found.verdict, found.fix and found.fix.partition("  #")[0]) == (verdict, fix)
    assert phrase in found.detail


@pytest.mark.parametrize(
    "attributes, verdict, phrase",
    [
        ({}, "note", "Linux 6.5"),
        ({"cdl_supported": 0, "cdl_enable": 0}, "note", "The drive has no"),
        ({"cdl_supported": 1, "cdl_enable": 0}, "note", "echo 1 > /sys/block/sdq/device/cdl_enable"),
        ({"cdl_supported": 1, "cdl_enable": 1}, "ok", "are on"),
    ],
)
def test_duration_limits(make_disk, attributes, verdict, phrase):
    found = findings(make_disk(timeout=30, **attributes), report())["CDL"]
    assert found.verdict == verdict
    assert phrase in f"{found.detail} {found.fix}"


@pytest.mark.parametrize(
    "output, verdict, phrase",
    [
        (report(smart_status={"passed": False}), "problem", "ACME 8T, serial Z123, expects to fail"),
        (report(smart_status=None), "note", "does not report"),
        (refusal("Smartctl open device: /dev/sdq failed: Permission denied"), "warning", "as root"),
        (refusal("Unknown USB bridge"), "warning", "Unknown USB bridge"),
        (b"=======> UNRECOGNIZED OPTION: json", "warning", "7.0 or later"),
        (b"[]", "warning", "no reason"),
    ],
    ids=lambda value: "" if isinstance(value, bytes) else None,
)
def test_health_or_why_it_is_unknown(make_disk, output, verdict, phrase):
    found = findings(make_disk(timeout=30), output)["SMART"]
    assert found.verdict == verdict
    assert phrase in f"{found.detail} {found.fix}"


def test_nvme_needs_no_setting(make_disk):
    found = findings(make_disk("nvme7n1"), report("NVMe"))
    assert {check: finding.verdict for check, finding in found.items()} == {
        "SMART": "ok",
        "error recovery": "ok",
    }


def test_a_virtual_drive_is_not_asked(make_disk):
    assert [finding.verdict for finding in check_block_device(make_disk("vdq"), pytest.fail)] == ["note"]


def test_a_mapping_is_judged_by_the_disks_under_its_partitions(make_disk):
    (lower := make_disk("dm-9") / "slaves").mkdir()
    for disk in make_disk("sdq", timeout=30), make_disk("sdr", timeout=180):
        for number in 1, 2:
            (partition := disk / f"{disk.name}{number}").mkdir()
            (partition / "partition").touch()
            (lower / partition.name).symlink_to(partition)
    asked = []
    found = check_block_device(lower.parent, lambda node: asked.append(node) or read_report(report(**NO_ERC)))
    assert asked == ["/dev/sdq", "/dev/sdr"]
    assert [f.detail[:4] for f in found if f.verdict == "problem"] == ["sdq:"]


def test_smartctl_is_only_asked_questions(folder, monkeypatch):
    (folder / "report").write_bytes(report(**erc(70, 70)).replace(b"ACME", b"\xffCME"))
    stand_in = folder / "smartctl"
    stand_in.write_text(f'#!/bin/sh\ncd "{folder}"; echo "$@" > words; cat report; exit 64\n')
    stand_in.chmod(0o755)
    monkeypatch.setattr(smart.shutil, "which", lambda *_, **__: stand_in)
    assert ask_smartctl("drive").erc_seconds == 7
    assert Path(folder, "words").read_text() == "--json --info --health --capabilities --log=scterc drive\n"

    monkeypatch.setattr(smart.shutil, "which", lambda *_, **__: None)
    with pytest.raises(SmartError, match="not installed"):
        ask_smartctl("drive")
