import shlex
from collections.abc import Iterator
from dataclasses import asdict
from typing import Annotated

import typer

from toleraid.daemon.common.control_client import NotServingError, request
from toleraid.daemon.common.errors import UsageError
from toleraid.daemon.common.location import Location, locate
from toleraid.daemon.common.messages import Message
from toleraid.daemon.common.text import parse_size

from .arguments import Array, Json, parsed
from .output import print_json, say


def damage(
    array: Array,
    blocks: Annotated[
        str | None,
        typer.Option(metavar="SIZE", help="Print only the numbers of file system blocks this large."),
    ] = None,
    start: Annotated[
        str, typer.Option(metavar="SIZE", help="Where in the array that file system begins.")
    ] = "0",
    as_json: Json = False,
) -> None:
    """List the lost and disputed bytes of an array, and say how to find their files."""
    block_bytes = None if blocks is None else parsed("--blocks", parse_size, blocks)
    start_bytes = parsed("--start", parse_size, start)
    if block_bytes == 0 or (block_bytes and as_json):
        raise UsageError("--blocks takes a size above 0, and does not go with --json.")
    location = locate(array)
    found = _fetch(location)
    if as_json:
        print_json({"damage": found})
    elif block_bytes:
        for number in _block_numbers(found, block_bytes, start_bytes):
            print(number)
    elif found:
        say(f"{'Kind':9}{'Offset':>20}{'Bytes':>16}")
        say(*(f"{each['kind']:9}{each['offset']:20}{each['length']:16}" for each in found), "")
        say(*_advice({each["kind"] for each in found}, shlex.quote(array)))
    else:
        say(f"Array {location.name} knows of no lost or disputed block. Only a scrub looks at all of them.")


def _fetch(location: Location) -> list[Message]:
    try:
        return list(request(location, "damage"))
    except NotServingError:
        from toleraid.daemon.storage.offline import damage_from_members

        return list(map(asdict, damage_from_members(location)))


def _block_numbers(found: list[Message], block_bytes: int, start_bytes: int) -> Iterator[int]:
    following = 0
    for offset, length in sorted((each["offset"] - start_bytes, each["length"]) for each in found):
        end = -(-(offset + length) // block_bytes)
        yield from range(max(following, offset // block_bytes), end)
        following = max(following, end)


def _advice(kinds: set[str], array: str) -> Iterator[str]:
    if "lost" in kinds:
        yield "Lost blocks give I/O errors until they are written again. This names their files:"
        yield "  find MOUNT_POINT -xdev -type f -exec cat {} + >/dev/null"
    if "disputed" in kinds:
        yield f"Disputed blocks may read wrongly. First try: toleraid scrub {array} --repair --wait"
    yield "On ext4, these give the inode of each block, and then its name:"
    yield f"  toleraid damage {array} --blocks 4k | xargs -r -n 500 echo icheck | debugfs -f - DEVICE"
    yield "  debugfs -R 'ncheck INODE' DEVICE"
    yield "Restore those files from a backup, and then scrub. docs/using/runbook.md has more."
