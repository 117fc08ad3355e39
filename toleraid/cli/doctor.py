from collections import Counter
from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated

import typer

from toleraid.daemon.common.errors import OperatorError, UsageError
from toleraid.daemon.common.location import locate
from toleraid.daemon.common.text import counted

from .arguments import Json, names_array
from .completion import array_names
from .output import print_json, print_line, say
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
    """Check this machine, an array and its drives, and give the fixes.

    Changes nothing. Exits 1 if it finds a problem.
    """
    from toleraid.daemon.doctor.drives import check_drives
    from toleraid.daemon.doctor.machine import check_machine

    array = _array_among(targets or [])
    of_array, drives = _check_array(array) if array else ([], check_drives(targets or []))
    sections = [(None, check_machine() + of_array), *drives.items()]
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


def _array_among(targets: list[str]) -> str | None:
    array = next(filter(names_array, targets), None)
    if array and len(targets) > 1:
        raise UsageError(f"Give one ARRAY, or only devices; {array} is no device's path.")
    return array


def _check_array(array: str) -> "tuple[list[Finding], dict[str, list[Finding]]]":
    from toleraid.daemon.config.schema import load_config
    from toleraid.daemon.doctor.array import check_array, check_member
    from toleraid.daemon.doctor.drives import check_drives
    from toleraid.daemon.doctor.findings import Finding

    location = locate(array)
    config = load_config(location)
    try:
        status = fetch_status(location)
    except OperatorError as error:
        return [Finding("array", "problem", str(error))], {}
    members = [member for member in status["members"] if member["path"]]
    # The last path of one that is missing may be another drive by now.
    present = [member["path"] for member in members if member["state"] != "missing"]
    drives = check_drives(
        present, None if config.recovery.outwaits_kernel else config.recovery.member_timeout
    )
    for member in members:
        drives[member["path"]] = [*check_member(member), *drives.get(member["path"], ())]
    return list(check_array(status, array, bool(config.alerts.command))), drives


def _print_section(title: str, findings: "list[Finding]") -> None:
    print_line((title, "bold"))
    for finding in findings:
        label = f"  {finding.verdict:8} {finding.check:15} "
        print_line((label, finding.verdict), finding.detail, hang=len(label))
        if finding.fix:
            hang = len(label) if finding.fix.endswith(".") else 0  # A command stays whole, to be copied.
            print_line(" " * len(label), ("Fix: ", "bold"), finding.fix, hang=hang)
    print()
