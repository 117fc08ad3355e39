"""What `bench` and `replay` check before they make an array, or write to one."""

import shlex
import shutil
from pathlib import Path

from toleraid.daemon.attach.kernel_device import find_device
from toleraid.daemon.common.errors import OperatorError, UsageError
from toleraid.daemon.common.location import Location
from toleraid.daemon.common.messages import Message
from toleraid.daemon.common.text import format_size
from toleraid.ondisk import Geometry, GeometryError, Layout

_LEAST_MEMBER_BYTES = 16 << 20


def least_member_bytes(members: int, parity: int, chunk_bytes: int, size_bytes: int) -> int:
    """Of an array that holds `size_bytes`. Raises UsageError for a shape that cannot be."""
    member_bytes = _LEAST_MEMBER_BYTES
    try:
        while True:
            geometry = Geometry.plan(members, parity, chunk_bytes, Layout.ROTATING, member_bytes)
            if (lacking := size_bytes - geometry.size_bytes) <= 0:
                return member_bytes
            member_bytes += lacking // geometry.data + chunk_bytes
    except GeometryError as error:
        raise UsageError(str(error)) from None


def check_room(folder: Path, needed_bytes: int) -> None:
    if not folder.is_dir():
        raise UsageError(f"--folder: {folder} is not a folder.")
    if needed_bytes > (free := shutil.disk_usage(folder).free):
        raise OperatorError(
            f"There is no room for temporary members of {format_size(needed_bytes)}: {folder} has "
            f"{format_size(free)} free. Choose another --folder, or a smaller --size."
        )


def check_overwritable(location: Location, status: Message) -> None:
    if status["read_only"]:
        raise OperatorError(f"Array {location.name} is served read-only, so it cannot be overwritten.")
    if find_device(location):
        raise OperatorError(
            f"Array {location.name} is attached, and may hold a mounted file system. Nothing was "
            f"written. First run: toleraid detach {shlex.quote(location.argument)}"
        )
