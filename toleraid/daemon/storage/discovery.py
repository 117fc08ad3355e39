"""Finding an array's members among the paths that its config names.

Every candidate is first read without locking it or being able to write it. Only a drive whose
superblock names this array is then opened for real.
"""

import errno
import fcntl
import glob
import os
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from typing import NamedTuple, TypeVar
from uuid import UUID

from toleraid.drives import DriveError, Handle, open_drive
from toleraid.drives.threads import keep_only_descriptors
from toleraid.ondisk import NewerFormatError, NoSuperblockError, Superblock, SuperblockError

from ..common.errors import OperatorError
from ..common.location import Location
from ..config.schema import beside_config
from . import udev
from .backing import Backing, Identity, backing_of, identity
from .inflight import STILL_BUSY, has_orphaned_lock, is_stalled, why_not_idle
from .metadata import ReformattedError, read_superblock

T = TypeVar("T")

ANSWER_SECONDS = 10.0

_BUSY_SECONDS = 3.0
_BUSY_POLL_SECONDS = 0.05

Inherited = Mapping[Identity | None, int]
"""Descriptors that were taken from a dead engine, with its claims."""


class Scan(NamedTuple):
    found: dict[str, Superblock]
    """The array's drives, by path."""
    remarks: list[str]
    """A sentence for each drive that might have been one of them, and is of no use."""


class _NotIdleError(Exception):
    def __init__(self, path: str, reason: str) -> None:
        super().__init__(f"{path} is left out, because {reason}. Once it answers, `add` it again.")


def expand(location: Location, pattern: str) -> list[str]:
    """What an entry of `members` matches. A file really named `disk[1]` needs no escaping."""
    folder = location.config.parent
    matches = sorted(str(folder / match) for match in glob.glob(os.path.expanduser(pattern), root_dir=folder))
    literal = str(beside_config(location, pattern))
    return matches or ([literal] if os.path.lexists(literal) else [])


def where_to_look(location: Location, patterns: Sequence[str] | None) -> list[str]:
    if patterns is None:
        return udev.candidates()
    return list(dict.fromkeys(path for pattern in patterns for path in expand(location, pattern)))


def peek(path: str) -> Superblock:
    """Raises DriveError, SuperblockError or OSError. Blocks for as long as the drive hangs."""
    with closing(open_drive(path, writable=False, exclusive=False)) as handle:
        return read_superblock(handle)


def by_drive(descriptors: Sequence[int]) -> Inherited:
    answers = ask_each(identity, [f"/proc/self/fd/{fd}" for fd in descriptors]).values()
    return {drive: fd for drive, fd in zip(answers, descriptors, strict=True) if isinstance(drive, Identity)}


def explain(path: str, error: Exception) -> str:
    """A sentence about what `peek` raised."""
    if isinstance(error, SuperblockError):
        return f"{path} {error}."
    if isinstance(error, OSError):
        return f"Cannot read {path}: {error.strerror}."
    return str(error)


def ask_each(
    question: Callable[[str], T], paths: Sequence[str], on_late: Callable[[T], None] = lambda _: None
) -> dict[str, T | Exception]:
    """Asks all at once, on daemon threads, which a hung drive may keep for ever."""
    answers: dict[str, T | Exception] = {}  # The drive or the deadline: whichever sets a path first.

    def ask(path: str) -> None:
        try:
            answer = question(path)
        except Exception as error:
            answers.setdefault(path, error)
        else:
            if answers.setdefault(path, answer) is not answer:
                on_late(answer)

    threads = [threading.Thread(target=ask, args=(path,), daemon=True) for path in paths]
    for thread in threads:
        thread.start()
    deadline = time.monotonic() + ANSWER_SECONDS
    for thread in threads:
        thread.join(max(0.0, deadline - time.monotonic()))
    silence = TimeoutError(errno.ETIMEDOUT, f"no answer in {ANSWER_SECONDS:g} s")
    return {path: answers.setdefault(path, silence) for path in paths}


def scan_members(
    location: Location, array: UUID, patterns: Sequence[str] | None, inherited: Inherited | None = None
) -> Scan:
    """Raises OperatorError if no member is found, or one is from a newer release."""
    paths = where_to_look(location, patterns)
    found: dict[str, Superblock] = {}
    remarks: list[str] = []
    seen: list[Backing] = []
    for path, answer in ask_each(lambda path: _inspect(path, inherited or {}), paths).items():
        if isinstance(answer, NewerFormatError) and answer.array == array:
            raise OperatorError(f"{explain(path, answer)} No member was touched. Upgrade toleraid.")
        if isinstance(answer, Exception):
            if not _is_bystander(answer):
                remarks.append(explain(path, answer))
            continue
        superblock, place = answer
        if superblock.array == array and place and not any(map(place.overlaps, seen)):
            found[path] = superblock
            seen.append(place)
    if not found:
        raise OperatorError(
            " ".join([f"Found no member of array {location.name}, and changed nothing.", *remarks])
            + f" Check that its drives are connected, and that `members` in {location.config} matches them."
        )
    return Scan(found, remarks)


def open_when_free(path: str, *, writable: bool) -> Handle:
    """Opens exclusively. After a kill -9, the kernel holds a dead daemon's drives for a moment more."""
    deadline = time.monotonic() + _BUSY_SECONDS
    while True:
        try:
            return open_drive(path, writable=writable)
        except DriveError as error:
            if error.errno != errno.EBUSY or time.monotonic() >= deadline:
                raise
        time.sleep(_BUSY_POLL_SECONDS)


def open_members(
    paths: Sequence[str], *, writable: bool, inherited: Inherited | None = None
) -> tuple[list[Handle], list[str]]:
    """The drives that opened, and a sentence for each that has died since the scan.

    A healthy member that we may not have is an error: going on without it would degrade the array.
    """
    answers = ask_each(lambda path: _open_member(path, writable, inherited or {}), paths, Handle.close)
    handles = [answer for answer in answers.values() if isinstance(answer, Handle)]
    failures = {path: answer for path, answer in answers.items() if isinstance(answer, Exception)}
    advice = {
        errno.EBUSY: "Is the array being served already, from another config?",
        **dict.fromkeys((errno.EACCES, errno.EPERM, errno.EROFS), "Gain write access, or use --read-only."),
    }
    orphaned = [path for path, error in failures.items() if _is_busy(error) and _is_orphaned(path)]
    if len(orphaned) < len(handles):  # Or they may be those of a daemon that we cannot see.
        failures |= {path: _NotIdleError(path, STILL_BUSY) for path in orphaned}
    for error in failures.values():
        if isinstance(error, DriveError) and error.errno in advice:
            for handle in handles:
                handle.close()
            raise OperatorError(f"{error} Nothing was changed. {advice[error.errno]}")
    return handles, [explain(path, error) for path, error in failures.items()]


def _inspect(path: str, inherited: Inherited) -> tuple[Superblock, Backing | None]:
    """On a thread of its own. A drive that is known to hang is not read, and so not waited for."""
    drive = identity(path)
    if drive in inherited and drive and (reason := why_not_idle(drive, inherited[drive])):
        raise _NotIdleError(path, reason)
    keep_only_descriptors()  # If the drive keeps this thread, it must not keep the daemon's sockets too.
    if drive and drive not in inherited and is_stalled(drive) and is_claimed(path):
        raise _NotIdleError(path, STILL_BUSY)
    return peek(path), backing_of(path)


def _open_member(path: str, writable: bool, inherited: Inherited) -> Handle:
    if identity(path) in inherited:
        handle = open_drive(path, writable=writable, exclusive=False)
        claim = inherited.get(identity(f"/proc/self/fd/{handle.fd}"))
        if claim is not None and (not writable or fcntl.fcntl(claim, fcntl.F_GETFL) & os.O_RDWR):
            os.dup2(claim, handle.fd, inheritable=False)
            return handle
        handle.close()
    return open_when_free(path, writable=writable)


def is_claimed(path: str) -> bool:
    try:
        open_drive(path, writable=False).close()
    except DriveError as error:
        return _is_busy(error)
    return False


def _is_busy(error: Exception) -> bool:
    return isinstance(error, DriveError) and error.errno == errno.EBUSY


def _is_orphaned(path: str) -> bool:
    drive = identity(path)
    return drive is not None and has_orphaned_lock(drive)


def _is_bystander(error: Exception) -> bool:
    """Whether it is merely something else that a glob matched."""
    if isinstance(error, DriveError):
        return error.errno == errno.ENOTBLK
    return isinstance(error, NoSuperblockError) and not isinstance(error, ReformattedError)
