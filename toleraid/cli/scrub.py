import shlex
from contextlib import nullcontext
from typing import Annotated

import typer

from toleraid.daemon.common.control_client import request
from toleraid.daemon.common.errors import OperatorError, UsageError
from toleraid.daemon.common.location import locate
from toleraid.daemon.common.messages import Message

from .arguments import Array, Json
from .output import print_json, say
from .progress import progress_bar
from .report import describe_scrub


def scrub(
    array: Array,
    repair: Annotated[bool, typer.Option("--repair", help="Rewrite the member that is found wrong.")] = False,
    wait: Annotated[
        bool, typer.Option("--wait", help="Wait for the result; exit 1 if mismatches remain.")
    ] = False,
    cancel: Annotated[bool, typer.Option("--cancel", help="Stop the scrub that is running.")] = False,
    as_json: Json = False,
) -> None:
    """Check every row against its parity, and read the spares.

    A scrub that a restart interrupts goes on afterwards.
    """
    location = locate(array)
    if cancel:
        if repair or wait:
            raise UsageError("--cancel goes with neither --repair nor --wait.")
        result = request(location, "cancel_scrub")
    else:
        with progress_bar(location) if wait else nullcontext():
            result = request(location, "scrub", repair=repair, wait=wait)
    if as_json:
        print_json(result)
    elif wait or cancel:
        say(f"Scrub {describe_scrub(result)}.")
    else:
        say(f"Scrub started. Follow it with: toleraid status {shlex.quote(array)}")
    if wait and (trouble := _trouble(result)):
        raise OperatorError(trouble)


def _trouble(result: Message) -> str | None:
    if not result["finished"]:
        return "The scrub was cancelled before its end."
    if result["unreadable"]:
        return f"{result['unreadable']} rows have lost blocks, which give EIO. `toleraid damage` lists them."
    if result["unattributed"]:
        offsets = ", ".join(map(str, result["unattributed_offsets"]))
        return (
            f"{result['unattributed']} rows disagree with their parity, and no one member is to blame, "
            f"so they were left. Check the stripes at byte {offsets} against a backup, and rewrite them."
        )
    if (left := result["mismatches"] - result["repaired"]) > 0:
        advice = "Replace the member that holds them." if result["repair"] else "Mend them with --repair."
        return f"{left} rows disagree with their parity, and may read wrongly. {advice}"
    return None
