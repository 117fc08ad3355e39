"""Arguments and options that several commands share."""

import os
import re
from collections.abc import Callable
from typing import Annotated, TypeVar

import typer

from toleraid.daemon.common.errors import UsageError
from toleraid.daemon.common.location import absolute, locate

from .completion import array_names

T = TypeVar("T")

Array = Annotated[
    str,
    typer.Argument(metavar="ARRAY", help="A name, or the path of a .toml file.", autocompletion=array_names),
]
Drive = Annotated[str, typer.Argument(metavar="DEVICE", help="A block device or regular file.")]
Member = Annotated[str, typer.Argument(metavar="DEVICE", help="A member's path, last known path or UUID.")]
Json = Annotated[bool, typer.Option("--json", help="Print only JSON.")]
Force = Annotated[bool, typer.Option("--force", help="Overwrite file systems, partition tables and arrays.")]

_UUID = re.compile(r"[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}", re.IGNORECASE)


def parsed(option: str, parse: Callable[[str], T], text: str) -> T:
    try:
        return parse(text)
    except ValueError as error:
        raise UsageError(f"{option}: {error}.") from None


def names_array(word: str) -> bool:
    """Where a drive may stand too. A bare word is an array's name, unless only a file has it."""
    try:
        location = locate(word)
    except UsageError:
        return False
    return word.lower().endswith(".toml") or location.config.exists() or not os.path.lexists(word)


def for_daemon(device: str) -> str:
    """The daemon has another working folder."""
    return device if _UUID.fullmatch(device) and not os.path.lexists(device) else absolute(device)
