"""Asking smartctl about a drive, and reading its JSON."""

import json
import os
import shutil
import subprocess
from dataclasses import dataclass
from typing import Any

_QUESTIONS = ("--json", "--info", "--health", "--capabilities", "--log=scterc")
_ANSWER_SECONDS = 8.0  # Less than a drive is given in all, so that its other findings still arrive.
_BAD_COMMAND_OR_DEVICE = 0b11  # Higher bits of the exit status are about the drive's health.


class SmartError(Exception):
    def __init__(self, cause: str, fix: str) -> None:
        super().__init__(cause)
        self.fix = fix


@dataclass(frozen=True)
class Smart:
    """None is whatever the report does not say."""

    protocol: str
    """ATA, SCSI or NVMe."""
    model: str | None
    serial: str | None
    solid_state: bool
    healthy: bool | None
    has_erc: bool | None
    erc_seconds: float | None
    """The longer of the limits on reads and on writes. 0 if either is off."""


def ask_smartctl(node: str) -> Smart:
    """Raises SmartError."""
    if not (program := shutil.which("smartctl", path=f"{os.environ.get('PATH', '')}:/usr/sbin:/sbin")):
        raise SmartError("smartctl is not installed", "apt-get install smartmontools")
    try:
        done = subprocess.run([program, *_QUESTIONS, node], capture_output=True, timeout=_ANSWER_SECONDS)
    except subprocess.TimeoutExpired:
        raise SmartError(
            f"smartctl had no answer in {_ANSWER_SECONDS:g} s",
            "If the drive was asleep, try again. Otherwise check it and its cable.",
        ) from None
    except OSError as error:
        raise SmartError(f"smartctl cannot be run ({error.strerror})", "Reinstall smartmontools.") from None
    return read_report(done.stdout)


def read_report(output: bytes) -> Smart:
    """Raises SmartError."""
    try:
        report = json.loads(output.decode(json.detect_encoding(output), errors="replace"), strict=False)
    except ValueError:
        raise SmartError("smartctl did not answer in JSON", "Install smartmontools 7.0 or later.") from None
    protocol = _at(report, str, "device", "protocol")
    if not protocol or (_at(report, int, "smartctl", "exit_status") or 0) & _BAD_COMMAND_OR_DEVICE:
        said = [_at(message, str, "string") for message in _at(report, list, "smartctl", "messages") or ()]
        cause = "; ".join(filter(None, said)).rstrip(".") or "it gave no reason"
        if "Permission denied" in cause or "not permitted" in cause:
            raise SmartError("smartctl may not open the drive", "Run toleraid doctor as root.")
        raise SmartError(
            f"smartctl could not ask the drive ({cause})",
            "Behind USB or a RAID controller, ask by hand: smartctl -d TYPE -l scterc DEVICE",
        )
    erc_seconds = _erc_seconds(report)
    return Smart(
        protocol=protocol,
        model=_at(report, str, "model_name") or _at(report, str, "scsi_model_name"),
        serial=_at(report, str, "serial_number"),
        solid_state=protocol == "NVMe" or _at(report, int, "rotation_rate") == 0,
        healthy=_at(report, bool, "smart_status", "passed"),
        has_erc=True if erc_seconds is not None else _claims_erc(report),
        erc_seconds=erc_seconds,
    )


def _erc_seconds(report: object) -> float | None:
    limits = []
    for operation in "read", "write":
        limit = _at(report, dict, "ata_sct_erc", operation)
        deciseconds = 0 if _at(limit, bool, "enabled") is False else _at(limit, int, "deciseconds")
        if deciseconds is None:
            return None
        limits.append(deciseconds / 10)
    return max(limits) if all(limits) else 0.0


def _claims_erc(report: object) -> bool | None:
    claim: bool | None = _at(report, bool, "ata_sct_capabilities", "error_recovery_control_supported")
    # A drive with no SCT at all lacks that table, and lists only its other capabilities.
    return False if claim is None and _at(report, dict, "ata_smart_data", "capabilities") else claim


def _at(value: object, kind: type, *keys: str) -> Any:
    """None unless it is there, and of that kind. Reports differ with the version and the drive."""
    for key in keys:
        value = value.get(key) if isinstance(value, dict) else None
    return value if isinstance(value, kind) else None
