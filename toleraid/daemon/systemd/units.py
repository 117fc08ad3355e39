"""Installing the systemd units and the udev rule, pointed at this copy of toleraid."""

import os
import re
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from ..common.errors import OperatorError
from ..common.launch import module_command

_FOLDERS = {".service": "etc/systemd/system", ".timer": "etc/systemd/system", ".rules": "etc/udev/rules.d"}
_MARK = b"# Part of toleraid,"
_COMMAND = re.compile(r"^(Exec\w+=-?)toleraid ", re.MULTILINE)


class Installed(NamedTuple):
    written: list[Path]
    kept: list[Path]
    """Masked, or written by someone else."""


def install(root: Path) -> Installed:
    installed = Installed([], [])
    texts = {source: render(source.read_text(), module_command("toleraid")) for source in _sources()}
    for source, text in texts.items():
        target = root / _FOLDERS[source.suffix] / source.name
        try:
            if target.is_symlink() or (target.exists() and not target.read_bytes().startswith(_MARK)):
                installed.kept.append(target)
            else:
                _replace(target, text)
                installed.written.append(target)
        except OSError as error:
            advice = (
                "Run it as root." if isinstance(error, PermissionError) else "Mend that, and run it again."
            )
            raise OperatorError(
                f"Cannot write {target}: {error.strerror}. No array was touched. {advice}"
            ) from None
    return installed


def render(text: str, command: list[str]) -> str:
    """Puts `command` in place of `toleraid`, and has the unit wait for the file system that holds it."""
    program, *arguments = command
    if not program.isprintable() or set(program) & set("\"'\\"):
        raise OperatorError(
            f"systemd cannot run {program}, because of a quote, backslash or control character in its path. "
            "Nothing was written. Install toleraid in another folder."
        )
    quoted = '"' + program.replace("%", "%%") + '"'
    # The colon keeps a $ in the path from being read as a variable.
    text = _COMMAND.sub(lambda line: f"{line[1]}:{quoted} {' '.join(arguments)} ", text)
    return text.replace("\nRequiresMountsFor=", f"\nRequiresMountsFor={quoted} ")


def _sources() -> list[Path]:
    """A wheel has them inside the package, and a checkout beside it."""
    package = Path(__file__).parents[2]
    for folder in package / "systemd", package.parent / "systemd":
        if found := sorted(path for path in folder.glob("*toleraid*") if path.suffix in _FOLDERS):
            return found
    raise OperatorError("This copy of toleraid lacks its unit files, so nothing was written. Reinstall it.")


def _replace(target: Path, text: str) -> None:
    """A crash must not leave half a unit for the next boot."""
    target.parent.mkdir(parents=True, exist_ok=True)
    draft = target.with_name(f".{target.name}.new")
    try:
        with draft.open("wb") as file:
            file.write(os.fsencode(text))
            file.flush()
            os.fchmod(file.fileno(), 0o644)
            os.fsync(file.fileno())
        draft.replace(target)
    except BaseException:
        with suppress(OSError):
            draft.unlink()
        raise
