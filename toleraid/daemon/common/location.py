"""Where an array's config and sockets are, worked out from ARRAY alone."""

import os
import zlib
from pathlib import Path
from typing import NamedTuple

from .errors import UsageError

SYSTEM_CONFIG_FOLDER = Path("/etc/toleraid")
SYSTEM_SOCKET_FOLDER = Path("/run/toleraid")
SYSTEM_STATE_FOLDER = Path("/var/lib/toleraid")

_NAME_BYTES = 64  # What a superblock holds. It also keeps a socket's own name well short of the limit.


class Location(NamedTuple):
    argument: str
    """ARRAY as it was typed, for the commands that messages suggest."""
    config: Path
    """With links resolved, so every way to spell it leads to the same daemon."""

    @property
    def name(self) -> str:
        return os.fsencode(self.config.stem)[:_NAME_BYTES].decode(errors="ignore")

    @property
    def control_socket(self) -> Path:
        return self._own("control", SYSTEM_SOCKET_FOLDER)

    @property
    def default_nbd_socket(self) -> Path:
        return self._own("sock", SYSTEM_SOCKET_FOLDER)

    @property
    def history_folder(self) -> Path:
        return self._own("history", SYSTEM_STATE_FOLDER)

    def _own(self, suffix: str, system_folder: Path) -> Path:
        stem = self.name
        if self.config.name != f"{stem}.toml":  # Something was cut off, and may be what tells two apart.
            stem += f"-{zlib.crc32(os.fsencode(self.config.name)):08x}"
        folder = self.config.parent
        return (system_folder if folder == SYSTEM_CONFIG_FOLDER else folder) / f"{stem}.{suffix}"


def locate(array: str) -> Location:
    if array.lower().endswith(".toml"):
        config = Path(array)
    elif array and "/" not in array and not array.startswith("."):
        config = config_folder() / f"{array}.toml"
    else:
        raise UsageError(f"ARRAY is a name such as tank, or the path of a .toml file; {array!r} is neither.")
    return Location(array, Path(os.path.realpath(config)))


def config_folder() -> Path:
    if os.geteuid() == 0:
        return SYSTEM_CONFIG_FOLDER
    base = Path(os.environ.get("XDG_CONFIG_HOME", ""))
    return (base if base.is_absolute() else Path.home() / ".config") / "toleraid"


def absolute(path: str) -> str:
    """Keeps links, which are often the stable name of a drive, unless `..` would then lead elsewhere."""
    if ".." in Path(path).parts:
        return os.path.join(os.path.realpath(os.path.dirname(path)), os.path.basename(path))
    return os.path.abspath(path)
