"""The config as a file: decoding it, writing a new one, and editing its list of members."""

import glob
import os
import re
import stat
import tempfile
import tomllib
from collections.abc import Callable, Sequence
from contextlib import suppress
from importlib.resources import files
from pathlib import Path
from string import Template
from typing import Any, NamedTuple
from uuid import UUID

from toleraid.textfiles import detect_encoding

from ..common.control_client import no_such_array
from ..common.errors import OperatorError
from ..common.location import Location

_LARGEST_BYTES = 1 << 20

_SHOUTED_BOOLEAN = re.compile(
    r"^([ \t]*[\w.]+[ \t]*=[ \t]*)(true|false)(?=[ \t]*(#|$))", re.IGNORECASE | re.MULTILINE
)


class _Saved(NamedTuple):
    """Text with plain newlines, and how its editor saved it."""

    text: str
    mark: bytes
    encoding: str
    newline: str


def read_tables(location: Location) -> dict[str, Any]:
    text = _read(location).text
    try:
        return tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise OperatorError(
            f"{location.config} is not valid TOML: {error}. Text needs straight quotes. Nothing was changed."
        ) from None


def write_new(path: Path, array: UUID, members: Sequence[str]) -> None:
    """Raises OSError, and FileExistsError in place of overwriting."""
    template = Template(files(__package__).joinpath("template.toml").read_text(encoding="utf-8"))
    listed = "".join(f"    {_quoted(glob.escape(member))},\n" for member in members)
    with path.open("x", encoding="utf-8") as file:
        try:
            file.write(template.substitute(uuid=array, members=listed))
            file.flush()
            os.fsync(file.fileno())
        except BaseException:
            path.unlink()
            raise
    sync_folder(path.parent)


def edit_members(location: Location, *, add: Sequence[str], drop: Callable[[str], bool]) -> None:
    """Appends paths and removes the entries that `drop` picks, keeping comments. All or nothing."""
    import tomlkit.exceptions  # Slow to load, and seldom needed.

    saved = _read(location)
    try:
        document: Any = tomlkit.parse(saved.text)
        members = document["array"]["members"]
        for index in reversed(range(len(members))):
            if drop(str(members[index])):
                del members[index]
        for path in add:
            members.append(tomlkit.value(_quoted(glob.escape(path))))
    except (ValueError, LookupError, TypeError, AttributeError, tomlkit.exceptions.TOMLKitError):
        raise OperatorError(f"{location.config} no longer has a valid list of members.") from None
    if (text := tomlkit.dumps(document)) != saved.text:
        try:
            _replace(location.config, saved.mark + text.replace("\n", saved.newline).encode(saved.encoding))
        except OSError as error:
            raise OperatorError(f"Cannot update {location.config}: {error.strerror}.") from None


def check_storable(path: str) -> None:
    try:
        path.encode()
    except UnicodeEncodeError:
        raise OperatorError(f"The name {path} is not UTF-8, so a config cannot hold it. Rename it.") from None


def sync_folder(folder: Path) -> None:
    fd = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
    try:
        with suppress(OSError):  # Some file systems cannot, and then there is nothing more to try.
            os.fsync(fd)
    finally:
        os.close(fd)


def _read(location: Location) -> _Saved:
    path = location.config
    try:
        status = path.stat()
        if not stat.S_ISREG(status.st_mode) or status.st_size > _LARGEST_BYTES:
            raise OperatorError(f"{path} is not a config: it should be a small text file.")
        raw = path.read_bytes()
    except FileNotFoundError:
        raise OperatorError(no_such_array(location)) from None
    except OSError as error:
        raise OperatorError(f"Cannot read {path}: {error.strerror}.") from None
    mark, encoding = detect_encoding(raw)
    try:
        text = raw[len(mark) :].decode(encoding)
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise OperatorError(f"Line {line} of {path} is not {encoding.upper()}. Save it as UTF-8.") from None
    newline = "\r\n" if "\r\n" in text else "\n"
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    return _Saved(
        _SHOUTED_BOOLEAN.sub(lambda found: found[1] + found[2].lower(), text), mark, encoding, newline
    )


def _quoted(text: str) -> str:
    """Only escapes that every version of TOML has."""
    escaped = (f"\\u{ord(char):04x}" if char < " " or char in '"\\\x7f' else char for char in text)
    return f'"{"".join(escaped)}"'


def _replace(path: Path, content: bytes) -> None:
    before = path.stat()
    fd, draft = tempfile.mkstemp(dir=path.parent, prefix=".toleraid-")
    try:
        with open(fd, "wb") as file:
            file.write(content)
            file.flush()
            os.fchmod(fd, stat.S_IMODE(before.st_mode))
            with suppress(PermissionError):
                os.fchown(fd, before.st_uid, before.st_gid)
            os.fsync(fd)
        os.replace(draft, path)
    except BaseException:
        os.unlink(draft)
        raise
    sync_folder(path.parent)
