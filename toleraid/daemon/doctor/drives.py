"""Whether a drive suits an array: direct I/O, and how long it may retry before the kernel gives up on it."""

import errno
import shlex
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from pathlib import Path

from toleraid.drives import DriveError, Handle, Kind, open_drive, recovery_seconds
from toleraid.drives.opening import (
    disks_under,
    is_host_managed,
    is_read_only,
    kernel_timeout_seconds,
    sysfs_folder,
    sysfs_number,
)
from toleraid.ondisk import SuperblockError

from ..storage.backing import backing_of, identity, other_paths
from ..storage.discovery import ask_each, explain
from ..storage.metadata import OverwrittenError, read_sighting
from .findings import Finding
from .smart import Smart, SmartError, ask_smartctl

_UNLIMITED_RECOVERY_SECONDS = 180  # The customary allowance for a drive that cannot be told to give up.
_ERC_SECONDS = 7
_USUAL_TIMEOUT_SECONDS = 30
_RECOVERY = "error recovery"
_TIMEOUT = "member timeout"
_AT_BOOT = "  # and again at every boot"


def check_drives(paths: Sequence[str], member_timeout: float | None = None) -> dict[str, list[Finding]]:
    """All at once, so a hung drive costs one wait and is itself a finding. The timeout is one that is set."""
    return {
        path: [Finding("drive", "problem", explain(path, answer), "Check the drive and its cable.")]
        if isinstance(answer, Exception)
        else answer
        for path, answer in ask_each(partial(_check_drive, member_timeout), paths).items()
    }


def _check_drive(member_timeout: float | None, path: str) -> list[Finding]:
    findings = [_check_reading(path)]
    if (named := identity(path)) and is_read_only(path):
        findings.append(Finding("drive", "problem", "It is read-only.", "Make it writable, or replace it."))
    if named and named.inode is None:
        folder = sysfs_folder(named.device)
        findings += [
            *_check_paths(path),
            *check_block_device(folder),
            *check_member_timeout(folder, member_timeout),
        ]
    return findings


def _check_paths(path: str) -> Iterator[Finding]:
    if (place := backing_of(path)) and (others := other_paths(place)):
        detail = f"{' and '.join(others)} is the same disk, by another path. The array uses only one."
        yield Finding("paths", "note", detail, "To survive the loss of a cable, set up multipath.")


def check_member_timeout(folder: Path, member_timeout: float | None) -> Iterator[Finding]:
    """An array that gives up first fails a drive that the kernel would have brought back."""
    if not (timeout := kernel_timeout_seconds(folder)):
        return
    read, most = recovery_seconds(timeout, Kind.READ), max(recovery_seconds(timeout, kind) for kind in Kind)
    kernel = f"The kernel may take {read:g} s to recover a read, and {most:g} s for other requests"
    if member_timeout is None:
        yield Finding(_TIMEOUT, "ok", f"{kernel}. The array waits for that.")
    elif member_timeout >= most:
        yield Finding(_TIMEOUT, "ok", f"{kernel}, which is within member_timeout.")
    else:
        detail = f"{kernel}, but member_timeout fails the drive after {member_timeout:g} s."
        yield Finding(_TIMEOUT, "warning", detail, "Remove member_timeout from the config, and reload it.")


def _check_reading(path: str) -> Finding:
    try:
        with closing(open_drive(path, writable=False, exclusive=False)) as handle:
            direct = handle.direct
            if _is_overwritten(handle):
                detail = "It is a member that was overwritten from its start."
                return Finding(
                    "drive", "problem", detail, "See toleraid status, after a restart if it is served."
                )
    except DriveError as error:
        if error.errno in (errno.EACCES, errno.EPERM):
            return Finding("direct I/O", "warning", str(error), "Run toleraid doctor as root.")
        return Finding("drive", "problem", str(error), "Check the path, and that the drive is connected.")
    if direct:
        return Finding("direct I/O", "ok", "It bypasses the page cache.")
    return Finding(
        "direct I/O",
        "warning",
        "It is refused, so the page cache would hide the drive's latency and add its own.",
        "Use a block device, or a file on ext4 or XFS.",
    )


def _is_overwritten(handle: Handle) -> bool:
    """Raises OSError if the drive is dead."""
    try:
        return read_sighting(handle).fence_broken
    except SuperblockError as error:
        return isinstance(error, OverwrittenError) and error.holding is None


def check_block_device(folder: Path, ask: Callable[[str], Smart] = ask_smartctl) -> list[Finding]:
    """`folder` is its place in sysfs. A partition or a mapping is judged by the disks beneath it."""
    if is_host_managed(folder):
        detail = "It is a host-managed zoned (SMR) drive, which takes writes only in order."
        return [Finding("drive", "problem", detail, "Use a conventional drive.")]
    disks = list(dict.fromkeys(disks_under(folder)))
    return [
        replace(finding, detail=f"{disk.name}: {finding.detail}") if len(disks) > 1 else finding
        for disk in disks
        for finding in _check_disk(disk, ask)
    ]


def _check_disk(disk: Path, ask: Callable[[str], Smart]) -> Iterator[Finding]:
    timeout = sysfs_number(disk / "device/timeout")
    if timeout is None and not disk.name.startswith("nvme"):
        yield Finding(_RECOVERY, "note", "It is no SATA, SAS or NVMe drive, so there is nothing to set.")
        return
    smart = None
    try:
        smart = ask(f"/dev/{disk.name}")
        yield _check_health(smart)
    except SmartError as error:
        yield Finding("SMART", "warning", f"Unknown: {error}.", error.fix)
    if timeout is None or (smart and smart.protocol == "NVMe"):
        yield Finding(_RECOVERY, "ok", "NVMe has no SCT ERC, and needs none.")
    else:
        yield _check_recovery(disk.name, smart, timeout)
        yield _check_duration_limits(disk)


def _check_health(smart: Smart) -> Finding:
    drive = (smart.model or "The drive") + (f", serial {smart.serial}," if smart.serial else "")
    if smart.healthy is None:
        return Finding("SMART", "note", f"{drive} does not report its health.")
    if smart.healthy:
        return Finding("SMART", "ok", f"{drive} reports good health.")
    return Finding("SMART", "problem", f"{drive} expects to fail.", "toleraid replace ARRAY OLD NEW")


def _check_recovery(name: str, smart: Smart | None, timeout: int) -> Finding:
    """A drive that outlasts the kernel's timeout is reset, and one bad sector then costs a whole member."""
    patience = f"the kernel's timeout of {timeout} s"
    limit = smart.erc_seconds if smart else None
    if limit and limit < timeout:
        return Finding(_RECOVERY, "ok", f"SCT ERC ends retries after {limit:g} s, within {patience}.")
    if smart and smart.protocol == "SCSI":
        if timeout >= _USUAL_TIMEOUT_SECONDS:
            return Finding(
                _RECOVERY, "ok", f"SAS drives limit their own retries, as a rule within {patience}."
            )
        detail = f"A SAS drive's retries may outlast {patience}."
        return Finding(_RECOVERY, "warning", detail, _set_timeout(name, _USUAL_TIMEOUT_SECONDS) + _AT_BOOT)

    if smart and smart.has_erc:
        fix = f"smartctl -l scterc,{_ERC_SECONDS * 10},{_ERC_SECONDS * 10} {shlex.quote(f'/dev/{name}')}"
        if timeout <= _ERC_SECONDS:
            fix += f" && {_set_timeout(name, _USUAL_TIMEOUT_SECONDS)}"
    else:
        fix = _set_timeout(name, _UNLIMITED_RECOVERY_SECONDS)
    known = smart is not None and (limit is not None or smart.has_erc is False)
    if limit:
        setting = f"SCT ERC allows retries for {limit:g} s"
    elif known:
        setting = "SCT ERC is off" if limit == 0 else "It has no SCT ERC"
    else:
        setting = "Its SCT ERC setting is unknown"
    if not limit and timeout >= _UNLIMITED_RECOVERY_SECONDS:
        detail = f"{setting}, and {patience} allows for that."
        if smart and smart.has_erc:
            return Finding(_RECOVERY, "note", f"{detail} A limit would end retries sooner.", fix + _AT_BOOT)
        return Finding(_RECOVERY, "ok", detail)
    detail = f"{setting}, so a bad sector can outlast {patience}, and get the whole drive reset and failed."
    # Flash gives up in moments, whatever it is allowed.
    at_risk = known and smart is not None and not smart.solid_state
    return Finding(_RECOVERY, "problem" if at_risk else "warning", detail, fix + _AT_BOOT)


def _check_duration_limits(disk: Path) -> Finding:
    supported = sysfs_number(disk / "device/cdl_supported")
    optional = "Only system-assisted reads use them."
    if supported is None:
        detail = f"This kernel has no Command Duration Limits. {optional}"
        return Finding("CDL", "note", detail, "For those, use Linux 6.5 or later.")
    if not supported:
        return Finding("CDL", "note", f"The drive has no Command Duration Limits. {optional}")
    if not sysfs_number(disk / "device/cdl_enable"):
        detail = f"Command Duration Limits are supported but off. {optional}"
        return Finding("CDL", "note", detail, _write_to_sysfs(disk.name, "cdl_enable", 1) + _AT_BOOT)
    return Finding("CDL", "ok", "Command Duration Limits are on. io.duration_limit chooses the descriptor.")


def _set_timeout(name: str, seconds: int) -> str:
    return _write_to_sysfs(name, "timeout", seconds)


def _write_to_sysfs(name: str, attribute: str, value: int) -> str:
    return f"echo {value} > {shlex.quote(f'/sys/block/{name}/device/{attribute}')}"
