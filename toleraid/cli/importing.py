import shlex
from typing import TYPE_CHECKING, Annotated
from uuid import UUID

import typer

from toleraid.daemon.common.errors import UsageError
from toleraid.daemon.common.location import locate
from toleraid.daemon.common.messages import Message
from toleraid.daemon.common.text import format_size

from .arguments import Json, names_array
from .output import print_json, print_table, say, warn

if TYPE_CHECKING:
    from toleraid.daemon.storage.importing import FoundArray


def import_(
    targets: Annotated[
        list[str] | None,
        typer.Argument(metavar="[ARRAY] [DEVICE...]", help="The config to write, and where to look."),
    ] = None,
    uuid: Annotated[UUID | None, typer.Option(help="Which array, if its name does not tell.")] = None,
    as_json: Json = False,
) -> None:
    """List the arrays on these drives or this machine. With ARRAY, write its lost config again.

    It only reads the drives.
    """
    from toleraid.daemon.storage.importing import find_arrays, import_array

    devices = targets or []
    if devices and names_array(devices[0]):
        location = locate(devices[0])
        array, remarks = import_array(location, devices[1:], uuid)
        arrays = [array._replace(config=location.config)]
    elif uuid:
        raise UsageError("--uuid chooses the array whose config is written, so give ARRAY too.")
    else:
        location, (arrays, remarks) = None, find_arrays(devices)
    for remark in remarks:
        warn(remark)
    reports = list(map(_describe, arrays))
    if as_json:
        print_json({"arrays": reports})
    elif location:
        (report,) = reports
        say(
            f"Wrote {location.config} for array {report['name']}, with default settings: {_members(report)}.",
            f"Next: toleraid status {shlex.quote(location.argument)}",
        )
    else:
        _print_list(reports)


def _print_list(reports: list[Message]) -> None:
    if not reports:
        say("Found no array.")
        return
    print_table(
        ["Name", "UUID", "Size", "Members", "Config"],
        (
            [r["name"], r["uuid"], format_size(r["size_bytes"]), _members(r), r["config"] or "-"]
            for r in reports
        ),
    )
    if not all(report["config"] for report in reports):
        say("", "To write a config again: toleraid import NAME [DEVICE...]")


def _members(report: Message) -> str:
    overwritten = f", {len(report['overwritten'])} overwritten at the start" if report["overwritten"] else ""
    return f"{report['current_members']} of {report['data']}+{report['parity']} are current{overwritten}"


def _describe(array: "FoundArray") -> Message:
    state = array.mustered.state
    return {
        "name": state.name,
        "uuid": str(state.array),
        "size_bytes": state.geometry.size_bytes,
        "data": state.geometry.data,
        "parity": state.geometry.parity,
        "current_members": len(array.mustered.current),
        "members": array.paths,
        "overwritten": array.overwritten,
        "config": array.config and str(array.config),
    }
