"""Looking for missing members, since a drive that spins up, or a file that returns, gives no udev event.

A drive that has answered is not read again until it changes, so that other people's disks may sleep.
"""

import os
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass

from toleraid.drives.opening import sysfs_folder, sysfs_number
from toleraid.ondisk import SuperblockError

from ..common.errors import OperatorError
from ..storage.backing import identity
from ..storage.discovery import inspect

LOOK_EVERY_SECONDS = 2.0
_LONGEST_PAUSE_SECONDS = 60.0


@dataclass
class _Candidate:
    version: object
    due: float
    pause_seconds: float = LOOK_EVERY_SECONDS
    is_being_read: bool = False
    member: str | None = None
    """The UUID in its superblock, once that has been read."""


class Latecomers:
    def __init__(self, candidates: Callable[[], Sequence[str]], offer: Callable[[str], None]) -> None:
        """`offer` takes the path of a member that is awaited, and may raise OperatorError."""
        self._candidates = candidates
        self._offer = offer
        self._known: dict[str, _Candidate] = {}

    def look(self, awaited: set[str]) -> None:
        """Every few seconds, with the UUIDs of the missing members. It waits for no drive that is silent."""
        paths, now = self._candidates() if awaited else (), time.monotonic()
        self._known = {path: c for path, c in self._known.items() if path in paths or c.is_being_read}
        for path in paths:
            candidate, version = self._known.get(path), _version(path)
            if candidate is None or (candidate.version != version and not candidate.is_being_read):
                self._known[path] = _Candidate(version, now)  # Not yet: it may be in the middle of a copy.
            elif candidate.is_being_read or now < candidate.due:
                continue
            elif candidate.member is None:
                candidate.is_being_read = True
                threading.Thread(target=_read, args=(path, candidate), daemon=True).start()
            elif candidate.member in awaited:
                _put_off(candidate)
                with suppress(OperatorError):  # A dead engine's I/O may still hold it, for instance.
                    self._offer(path)


def _read(path: str, candidate: _Candidate) -> None:
    try:
        candidate.member = str(inspect(path, {}).superblock.member)
    except SuperblockError:
        candidate.member = ""
    except Exception:
        _put_off(candidate)
    candidate.is_being_read = False


def _put_off(candidate: _Candidate) -> None:
    candidate.due = time.monotonic() + candidate.pause_seconds
    candidate.pause_seconds = min(2 * candidate.pause_seconds, _LONGEST_PAUSE_SECONDS)


def _version(path: str) -> object:
    """Changes when the path comes to name something else, or a file is written."""
    if (named := identity(path)) and named.inode is None:
        folder = sysfs_folder(named.device)
        return (
            named,
            sysfs_number(folder / "size"),
            sysfs_number(folder / "diskseq"),
            sysfs_number(folder / "ro"),
        )
    with suppress(OSError):
        return named, os.stat(path).st_mtime_ns
    return None
