"""Where the page goes. A slip of the hand must not replace a member or a config with it."""

import os
from pathlib import Path

from toleraid.daemon.common.errors import OperatorError, UsageError

from .page import OPENING


def check_page_file(path: Path) -> None:
    """Before the runs, which a mistake here would waste."""
    if path.is_dir() or not path.parent.is_dir():
        raise UsageError(f"--html: {path} is not a file in a folder that exists.")
    if path.exists() and not (path.is_file() and _opening(path, len(OPENING)) in (b"", OPENING.encode())):
        raise UsageError(f"--html: {path} exists and is not a page that bench made, so it was left alone.")
    if not os.access(path if path.exists() else path.parent, os.W_OK):
        raise OperatorError(f"--html: {path} cannot be written. Choose another place.")


def _opening(path: Path, length: int) -> bytes:
    with path.open("rb") as file:
        return file.read(length)


def write_page_file(path: Path, page: str) -> None:
    try:
        path.write_text(page, encoding="utf-8")
    except OSError as error:
        raise OperatorError(f"Cannot write the page to {path}: {error.strerror}.") from None
