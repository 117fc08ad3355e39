"""Looking for missing members, since a drive that spins up, or a file that returns, gives no udev event.

Each is looked for only where it was. What turns up elsewhere may be somebody's backup of it.
"""

import threading
import time
from collections.abc import Callable, Mapping
from contextlib import closing, suppress
from dataclasses import dataclass

from toleraid.drives import DriveError, open_drive
from toleraid.drives.threads import keep_only_descriptors
from toleraid.ondisk import SuperblockError

from ..common.errors import OperatorError
from ..storage.backing import Identity, identity
from ..storage.metadata import is_complete, read_sighting

LOOK_EVERY_SECONDS = 2.0
_LONGEST_PAUSE_SECONDS = 60.0


@dataclass
class _Search:
    drive: Identity | None
    due: float = 0.0
    pause_seconds: float = LOOK_EVERY_SECONDS
    is_reading: bool = False
    has_found: bool = False


class Latecomers:
    def __init__(self, offer: Callable[[str], None]) -> None:
        """`offer` takes the path of a member that has come, and may raise OperatorError."""
        self._offer = offer
        self._searches: dict[str, _Search] = {}

    def look(self, awaited: Mapping[str, str]) -> None:
        """Every few seconds, with each missing member's UUID by its path. It waits for no silent drive."""
        self._searches = {path: s for path, s in self._searches.items() if path in awaited or s.is_reading}
        for path, member in awaited.items():
            search, drive = self._searches.get(path), identity(path)
            if search is None or (search.drive != drive and not search.is_reading):
                search = self._searches[path] = _Search(drive)
            if search.has_found:
                search.has_found = False
                with suppress(OperatorError):  # A dead engine's I/O may still hold it, for instance.
                    self._offer(path)
            elif drive and not search.is_reading and time.monotonic() >= search.due:
                search.is_reading, search.due = True, time.monotonic() + search.pause_seconds
                search.pause_seconds = min(2 * search.pause_seconds, _LONGEST_PAUSE_SECONDS)
                threading.Thread(target=_read, args=(path, member, search), daemon=True).start()


def _read(path: str, member: str, search: _Search) -> None:
    keep_only_descriptors()  # If the drive keeps this thread, it must not keep the daemon's sockets too.
    with suppress(DriveError, OperatorError, OSError, SuperblockError):
        handle = open_drive(path, writable=False, exclusive=False)
        with closing(handle):
            superblock = read_sighting(handle).superblock
            search.has_found = str(superblock.member) == member and is_complete(handle, superblock)
    search.is_reading = False
