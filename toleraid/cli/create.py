import shlex
from typing import Annotated

import typer

from toleraid.daemon.common.location import locate
from toleraid.daemon.common.text import format_size, parse_size
from toleraid.ondisk import Consistency, Layout

from .arguments import Array, Force, Json, parsed
from .output import print_json, say, warn


def create(
    array: Array,
    devices: Annotated[list[str], typer.Argument(metavar="DEVICE", help="3 to 32 block devices or files.")],
    parity: Annotated[int, typer.Option(help="How many members may be lost, 1 to 4.")] = 2,
    chunk: Annotated[str, typer.Option(metavar="SIZE", help="A power of two, 4k to 1m.")] = "64k",
    layout: Annotated[
        Layout, typer.Option(case_sensitive=False, help="Where parity goes.")
    ] = Layout.ROTATING,
    expansion: Annotated[int, typer.Option(help="Sectors of each member in one codeword.")] = 1,
    consistency: Annotated[
        Consistency,
        typer.Option(case_sensitive=False, help="A journal closes the write hole; a bitmap is faster."),
    ] = Consistency.JOURNAL,
    size: Annotated[
        str | None, typer.Option("--size", metavar="SIZE", help="Make missing files of this size.")
    ] = None,
    assume_clean: Annotated[
        bool, typer.Option("--assume-clean", help="The members are all zeros. Warns if samples are not.")
    ] = False,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Make an array, and write its config."""
    from toleraid.daemon.storage.creation import CreateOptions, create_array

    location = locate(array)
    options = CreateOptions(
        parity=parity,
        chunk_bytes=parsed("--chunk", parse_size, chunk),
        layout=layout,
        expansion=expansion,
        consistency=consistency,
        new_file_bytes=None if size is None else parsed("--size", parse_size, size),
        assume_clean=assume_clean,
        force=force,
    )
    made = create_array(location, devices, options)
    for warning in made.warnings:
        warn(warning)
    geometry = made.geometry
    if as_json:
        print_json(
            {
                "name": location.name,
                "uuid": str(made.uuid),
                "config": str(location.config),
                "size_bytes": geometry.size_bytes,
                "members": made.members,
                "needs_sync": False,
            }
        )
        return
    say(
        f"Created array {location.name}: {format_size(geometry.size_bytes)} on {geometry.data} data and "
        f"{geometry.parity} parity members. Its config is {location.config}."
    )
    say(f"Serve it with: toleraid serve {shlex.quote(array)}")
