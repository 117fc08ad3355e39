"""The checks that come before a drive is overwritten, shared by `create`, `add`, `replace` and `wipe`."""

import errno
import fcntl
import os
import re
from collections.abc import Sequence
from contextlib import suppress
from itertools import combinations
from pathlib import Path

from toleraid.drives import DriveError, Handle
from toleraid.ondisk import NoSuperblockError, SuperblockError

from ..common.errors import OperatorError
from .backing import backing_of, identity, loop_devices
from .discovery import explain, is_claimed, open_when_free
from .metadata import InPassageError, OverwrittenError, erase_superblocks, is_hole, read_sighting
from .signatures import erase_signatures, find_signatures

_A_MEMBER = "a member of toleraid array"


def check_distinct(paths: Sequence[str]) -> None:
    backings = {path: backing_of(path) for path in paths}
    for first, second in combinations(paths, 2):
        a, b = backings[first], backings[second]
        if first == second:
            raise OperatorError(f"{first} is named twice.")
        if os.path.realpath(first) == os.path.realpath(second) or (a and b and a.overlaps(b)):
            how = (
                f"two paths to the disk {a.wwid}"
                if a and b and a.layers[-1] != b.layers[-1]
                else "named twice"
            )
            raise OperatorError(f"{first} and {second} are the same storage, {how}.")


def claim(path: str, writable: bool = True) -> Handle:
    """Opens a drive, unless anything else is using it."""
    try:
        handle = open_when_free(path, writable=writable)
    except DriveError as error:
        raise OperatorError(str(error)) from None
    if user := _other_user(handle):
        handle.close()
        raise OperatorError(f"{path} is in use: {user}.")
    return handle


def contents(handle: Handle) -> list[str]:
    """What would be lost, each as a phrase."""
    if is_hole(handle, 0, handle.size_bytes):
        return []
    try:
        return [f"{_A_MEMBER} {read_sighting(handle).superblock.name}"]
    except OverwrittenError as error:
        ours = [f"what is left of {_A_MEMBER} {error.sighting.superblock.name}"]
    except InPassageError as error:
        ours = [f"data that is intact ({handle.path} {error})"]
    except NoSuperblockError:
        ours = []
    except SuperblockError:
        ours = ["a toleraid superblock that this release cannot read"]
    except OSError as error:
        raise OperatorError(explain(handle.path, error)) from None
    return ours + list(dict.fromkeys(map(str, find_signatures(handle))))


def check_expendable(holdings: dict[str, list[str]], *, force: bool) -> None:
    """Takes `contents` by path."""
    found = [f"{path} holds {' and '.join(held)}." for path, held in holdings.items() if held]
    if found and not force:
        if any(_A_MEMBER in sentence for sentence in found):
            found.append("To use that array again, `toleraid import` writes its config.")
        if any("linux_raid_member" in sentence for sentence in found):
            found.append("To keep an md array's data, `toleraid adopt` takes it over as it is.")
        raise OperatorError(" ".join([*found, "If that may be destroyed, repeat with --force."]))


def erase(handle: Handle) -> None:
    """Leaves nothing that would make another program, or an old array, take the drive for its own."""
    erase_signatures(handle)
    erase_superblocks(handle)


def _other_user(handle: Handle) -> str | None:
    """The users that an exclusive open does not notice."""
    place = backing_of(handle.path)
    if place is None:
        return None
    for name, other in loop_devices():
        if other.layers[0] not in place.layers and other.overlaps(place):
            return f"the loop device {name} is attached to the same storage"
    if place.layers[-1] in map(identity, _swap_areas()):
        return "it is active swap space"
    if place.backing_file and is_claimed(place.backing_file):
        return f"another program holds its backing file {place.backing_file}"
    if place.layers[0].inode is not None and _has_record_lock(handle.fd):
        return "another program, such as a virtual machine, has locked it"
    return None


def _swap_areas() -> list[str]:
    with suppress(OSError):
        names = [line.split()[0] for line in Path("/proc/swaps").read_bytes().splitlines()[1:]]
        return [
            os.fsdecode(re.sub(rb"\\([0-7]{3})", lambda m: bytes([int(m[1], 8)]), name)) for name in names
        ]
    return []


def _has_record_lock(fd: int) -> bool:
    is_writable = fcntl.fcntl(fd, fcntl.F_GETFL) & os.O_RDWR
    try:
        fcntl.lockf(fd, (fcntl.LOCK_EX if is_writable else fcntl.LOCK_SH) | fcntl.LOCK_NB)
        fcntl.lockf(fd, fcntl.LOCK_UN)
    except OSError as error:
        return error.errno in (errno.EACCES, errno.EAGAIN)
    return False
