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
from toleraid.engine import Sighting
from toleraid.ondisk import NewerFormatError, NoSuperblockError, SuperblockError

from ..common.clock import awake_seconds, ends_within
from ..common.errors import OperatorError
from ..common.location import Location
from ..config.schema import beside_config
from . import udev
from .backing import Backing, Identity, backing_of, identity, is_held, other_paths
from .inflight import STILL_BUSY, Leftover, has_orphaned_lock, is_stalled
from .metadata import OverwrittenError, read_sighting

T = TypeVar("T")

ANSWER_SECONDS = 10.0

_BUSY_SECONDS = 3.0
_BUSY_POLL_SECONDS = 0.05

Inherited = Mapping[Identity | None, Leftover]
"""Descriptors that were taken from a dead engine, with its claims."""


class Scan(NamedTuple):
    """By path, and with one path to each drive."""

    found: dict[str, Sighting]
    overwritten: dict[str, OverwrittenError]
    useless: dict[str, Exception]
    """The rest, but for members of other arrays."""

    def of_array(self, array: UUID) -> "Scan":
        return Scan(
            {path: seen for path, seen in self.found.items() if seen.superblock.array == array},
            {path: e for path, e in self.overwritten.items() if e.sighting.superblock.array == array},
            self.useless,
        )

    @property
    def sightings(self) -> list[Sighting]:
        return [*self.found.values(), *(error.sighting for error in self.overwritten.values())]

    @property
    def busy(self) -> list[str]:
        """The paths of the drives that a dead engine's I/O keeps out for now."""
        return [path for path, e in self.useless.items() if isinstance(e, _NotIdleError) and e.is_passing]

    @property
    def silent(self) -> list[str]:
        return [path for path, error in self.useless.items() if isinstance(error, TimeoutError)]

    @property
    def remarks(self) -> list[str]:
        """A sentence for each drive that might have been a member, and cannot simply be used."""
        troubles = {path: error for path, error in self.useless.items() if not _is_bystander(error)}
        return [explain(path, error) for path, error in (troubles | self.overwritten).items()]


class _NotIdleError(Exception):
    def __init__(self, path: str, reason: str) -> None:
        super().__init__(f"{path} is left out, because {reason}. It rejoins once that is over.")
        self.is_passing = reason == STILL_BUSY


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


def peek(path: str) -> Sighting:
    """Raises DriveError, SuperblockError or OSError. Blocks for as long as the drive hangs."""
    with closing(open_drive(path, writable=False, exclusive=False)) as handle:
        return read_sighting(handle)


def by_drive(descriptors: Sequence[int]) -> Inherited:
    answers = ask_each(identity, [f"/proc/self/fd/{fd}" for fd in descriptors]).values()
    pairs = zip(answers, descriptors, strict=True)
    return {drive: Leftover(drive, fd) for drive, fd in pairs if isinstance(drive, Identity)}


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
    deadline = awake_seconds() + ANSWER_SECONDS
    for thread in threads:
        ends_within(deadline - awake_seconds(), thread)
    silence = TimeoutError(errno.ETIMEDOUT, f"no answer in {ANSWER_SECONDS:g} s")
    return {path: answers.setdefault(path, silence) for path in paths}


def scan(paths: Sequence[str], inherited: Inherited | None = None) -> Scan:
    result, seen = Scan({}, {}, {}), list[tuple[UUID, Backing]]()
    answers = ask_each(lambda path: _inspect(path, inherited or {}), paths)
    for path in sorted(answers, key=lambda path: not isinstance(answers[path], Exception) and is_held(path)):
        answer = answers[path]
        sighting = answer.sighting if isinstance(answer, OverwrittenError) else answer
        if isinstance(sighting, Exception):
            result.useless[path] = sighting
            continue
        member, place = sighting.superblock.member, backing_of(path)
        if place and not any(member == other and place.overlaps(there) for other, there in seen):
            seen.append((member, place))
            if isinstance(answer, OverwrittenError):
                result.overwritten[path] = answer
            else:
                result.found[path] = sighting
    return result


def scan_members(
    location: Location, array: UUID, patterns: Sequence[str] | None, inherited: Inherited | None = None
) -> Scan:
    """Raises OperatorError if a member is from a newer release."""
    result = scan(where_to_look(location, patterns), inherited).of_array(array)
    for path, error in result.useless.items():
        if isinstance(error, NewerFormatError) and error.array == array:
            raise OperatorError(f"{explain(path, error)} No member was touched. Upgrade toleraid.")
    return result


def without_claimed(result: Scan, inherited: Inherited) -> Scan:
    """For when our own engine has died. Its ring keeps a drive's claim, even after the process has gone."""

    def stays_claimed(path: str) -> bool:
        deadline = awake_seconds() + _BUSY_SECONDS
        while (
            claimed := identity(path) not in inherited and is_claimed(path)
        ) and awake_seconds() < deadline:
            time.sleep(_BUSY_POLL_SECONDS)
        return claimed

    answers = ask_each(stays_claimed, list(result.found))
    busy = {path: _NotIdleError(path, STILL_BUSY) for path, answer in answers.items() if answer is True}
    found = {path: seen for path, seen in result.found.items() if path not in busy}
    return Scan(found, result.overwritten, result.useless | busy)


def open_when_free(path: str, *, writable: bool) -> Handle:
    """Opens exclusively. After a kill -9, the kernel holds a dead daemon's drives for a moment more."""
    deadline = awake_seconds() + _BUSY_SECONDS
    while True:
        try:
            return _open_by_every_path(path, writable)
        except DriveError as error:
            if error.errno != errno.EBUSY or awake_seconds() >= deadline:
                raise
        time.sleep(_BUSY_POLL_SECONDS)


def _open_by_every_path(path: str, writable: bool) -> Handle:
    """An exclusive open covers only one. Ours comes first, so of two that race one sees the other."""
    handle, place = open_drive(path, writable=writable), backing_of(path)
    for other in other_paths(place) if place else ():
        if is_claimed(other):
            handle.close()
            raise DriveError(f"{path} is in use through {other}, another path to the same disk.", errno.EBUSY)
    return handle


def open_members(
    paths: Sequence[str], *, writable: bool, inherited: Inherited | None = None
) -> tuple[list[Handle], dict[str, Exception]]:
    """The drives that opened, and why each of the others did not."""
    answers = ask_each(lambda path: _open_member(path, writable, inherited or {}), paths, Handle.close)
    handles = [answer for answer in answers.values() if isinstance(answer, Handle)]
    failures = {path: answer for path, answer in answers.items() if isinstance(answer, Exception)}
    orphaned = [path for path, error in failures.items() if _is_busy(error) and _is_orphaned(path)]
    if len(orphaned) < len(handles):  # Or they may be those of a daemon that we cannot see.
        failures |= {path: _NotIdleError(path, STILL_BUSY) for path in orphaned}
    return handles, failures


def _inspect(path: str, inherited: Inherited) -> Sighting:
    """On a thread of its own. A drive that is known to hang is not read, and so not waited for."""
    drive = identity(path)
    if drive in inherited and (reason := inherited[drive].why_not_idle()):
        raise _NotIdleError(path, reason)
    keep_only_descriptors()  # If the drive keeps this thread, it must not keep the daemon's sockets too.
    if drive and drive not in inherited and is_stalled(drive) and is_claimed(path):
        raise _NotIdleError(path, STILL_BUSY)
    return peek(path)


def _open_member(path: str, writable: bool, inherited: Inherited) -> Handle:
    if identity(path) in inherited:
        handle = open_drive(path, writable=writable, exclusive=False)
        claim = inherited.get(identity(f"/proc/self/fd/{handle.fd}"))
        if claim is not None and (not writable or fcntl.fcntl(claim.fd, fcntl.F_GETFL) & os.O_RDWR):
            os.dup2(claim.fd, handle.fd, inheritable=False)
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
    return isinstance(error, NoSuperblockError)
