import os
from collections import Counter
from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated

import typer

from toleraid.daemon.common.errors import OperatorError, UsageError
from toleraid.daemon.common.location import locate

from .arguments import Json
from .completion import array_names
from .output import counted, print_json, print_line, say
from .report import fetch_status

if TYPE_CHECKING:
    from toleraid.daemon.doctor.findings import Finding

_MACHINE = "This machine"


def doctor(
    targets: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[ARRAY | DEVICE...]", help="Whose drives to check too.", autocompletion=array_names
        ),
    ] = None,
    as_json: Json = False,
) -> None:
    """Check this machine and an array's drives, and give the fixes.

    Changes nothing. Exits 1 if it finds a problem.
    """
    from toleraid.daemon.doctor.drives import check_drives
    from toleraid.daemon.doctor.findings import Finding
    from toleraid.daemon.doctor.machine import check_machine

    paths, missing = _drives(targets or [])
    machine, drives = check_machine(), check_drives(paths)
    for path in missing:
        drives[path] = [Finding("drive", "problem", "This member is missing.", "See toleraid status.")]
    sections = [(None, machine), *drives.items()]
    verdicts = Counter(finding.verdict for _, findings in sections for finding in findings)
    if as_json:
        checks = [{"drive": drive, **asdict(finding)} for drive, findings in sections for finding in findings]
        print_json({"problems": verdicts["problem"], "warnings": verdicts["warning"], "checks": checks})
    else:
        for drive, findings in sections:
            _print_section(drive or _MACHINE, findings)
        say(f"{counted(verdicts['problem'], 'problem')} and {counted(verdicts['warning'], 'warning')}.")
        if not targets:
            say("No drive was looked at. For those, run: toleraid doctor ARRAY")
    if verdicts["problem"]:
        raise OperatorError("Each problem is listed with its fix. Nothing was changed.")


def _drives(targets: list[str]) -> tuple[list[str], list[str]]:
    """Those to check, and the last paths of missing members, which may be other drives by now."""
    if not any(map(_is_array, targets)):
        return targets, []
    if len(targets) > 1:
        array = next(filter(_is_array, targets))
        raise UsageError(f"Give one ARRAY, or only devices; {array} is no device's path.")
    members = [member for member in fetch_status(locate(targets[0]))["members"] if member["path"]]
    present = [member["path"] for member in members if member["state"] != "missing"]
    return present, [member["path"] for member in members if member["path"] not in present]


def _is_array(target: str) -> bool:
    try:
        location = locate(target)
    except UsageError:
        return False
    return target.lower().endswith(".toml") or location.config.exists() or not os.path.lexists(target)


def _print_section(title: str, findings: "list[Finding]") -> None:
    print_line((title, "bold"))
    for finding in findings:
        label = f"  {finding.verdict:8} {finding.check:15} "
        print_line((label, finding.verdict), finding.detail, hang=len(label))
        if finding.fix:
            hang = len(label) if finding.fix.endswith(".") else 0  # A command stays whole, to be copied.
            print_line(" " * len(label), ("Fix: ", "bold"), finding.fix, hang=hang)
    print()
