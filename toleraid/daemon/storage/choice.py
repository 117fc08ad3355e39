"""Which of the drives that were found a start uses, and what the operator is told of the others.

`serve` and the `status` of a stopped array both decide here, so they agree.
"""

import errno
import shlex
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple
from uuid import UUID

from toleraid.drives import DriveError
from toleraid.engine import ArrayError, Muster, Sighting, assemble, muster
from toleraid.ondisk import Consistency, NoSuperblockError, Standing

from ..common.clock import awake_seconds
from ..common.errors import OperatorError
from ..common.location import Location
from ..common.log import log
from ..config.schema import ArrayTable
from .discovery import Inherited, Scan, explain, scan_members, without_claimed
from .metadata import OverwrittenError

_MORE_SCANS = 2
"""A drive takes up to 15 s to spin up, which is longer than one scan waits."""
_LONGEST_IO_SECONDS = 180.0
"""By then the kernel has given up on any operation, with its usual timeouts."""
_SPIN_UP_SECONDS = 15.0

_IF_UNOPENED = {
    errno.EBUSY: "Is the array being served already, from another config?",
    errno.EROFS: "Make it writable, or use --read-only.",
    **dict.fromkeys((errno.EACCES, errno.EPERM), "Gain write access, or use --read-only."),
}


class Excuse(NamedTuple):
    """Of a member whose drive is there, and is left out."""

    path: str
    reason: str
    """The end of a sentence that names it."""
    remedy: str | None = None
    """For an array that is served without it."""


class Choice:
    def __init__(
        self, location: Location, array: ArrayTable, inherited: Inherited | None = None, restart: bool = False
    ) -> None:
        """Reads the drives. Raises OperatorError if none is the array's.

        Only a start gives `inherited`, and waits for busy drives. It is a `restart` if its own engine died.
        """
        self._location = location
        self._array = array
        self._scan = scan = self._patient_scan(inherited, restart)
        if not scan.sightings:
            raise OperatorError(
                " ".join([f"Found no member of array {location.name}, and changed nothing.", *scan.remarks])
                + f" Check that its drives are connected, and match `members` in {location.config}."
            )
        self._unopened: dict[str, Exception] = {}
        self.drives = dict(scan.found)
        """By path."""
        for trust in _TRUSTS:  # No drive in doubt is used while better ones are enough.
            if _is_short(scan, self.drives.values()):
                self.drives |= {
                    p: e.sighting for p, e in scan.overwritten.items() if trust(e) and self._may_use(e)
                }
        self.restored = [path for path in self.drives if path in scan.overwritten]
        """Those of them whose start is overwritten."""

    @property
    def remarks(self) -> list[str]:
        return [*self._scan.remarks, *(explain(path, error) for path, error in self._unopened.items())]

    def mustered(self) -> Muster[Sighting]:
        """Also of an array that cannot start."""
        if self.drives:
            return muster(list(self.drives.values()))
        return muster(self._scan.sightings)._replace(present={}, current=set())

    def check(self) -> None:
        """Raises OperatorError unless the array can start from `drives`."""
        if self._needs_overwritten_drives():
            raise OperatorError(self._ways_back())
        reasons = {member: excuse.reason for member, excuse in self.excuses().items()}
        try:
            assemble(list(self.drives.values()), self._array.read_only, self._array.force, reasons)
        except ArrayError as error:
            raise OperatorError(str(error)) from None

    def do_without(self, unopened: Mapping[str, Exception]) -> None:
        """Raises OperatorError for a sound member that we may not have: going on would degrade the array."""
        current, rest = self.mustered().current, {p: d for p, d in self.drives.items() if p not in unopened}
        can_spare = _are_enough(list(rest.values()))
        for path, error in unopened.items():
            code = error.errno if isinstance(error, DriveError) else 0
            may_leave_out = code == errno.EROFS and can_spare
            is_current = self.drives[path].superblock.member in current
            if code in _IF_UNOPENED and is_current and not (may_leave_out and self._array.force):
                if_locked = " If it has locked itself, --force leaves it out." * may_leave_out
                raise OperatorError(f"{error} Nothing was changed. {_IF_UNOPENED[code]}{if_locked}")
        self._unopened |= unopened
        self.drives = rest
        self.check()

    def excuses(self) -> dict[UUID, Excuse]:
        scan, mustered = self._scan, self.mustered()
        seen_at = {seen.superblock.member: seen.path for seen in scan.sightings}
        errors = {**scan.useless, **scan.overwritten, **self._unopened}
        paths = {entry.uuid: seen_at.get(entry.uuid, entry.last_path) for entry in mustered.state.members}
        return {
            member: self._excuse(path, errors[path])
            for member, path in paths.items()
            if path in errors and member not in mustered.present
        }

    def _patient_scan(self, inherited: Inherited | None, restart: bool) -> Scan:
        patience = Patience(_SPIN_UP_SECONDS if self._array.force else _LONGEST_IO_SECONDS)
        began, scans = awake_seconds(), 0
        while True:
            scan = scan_members(self._location, self._array.uuid, self._array.members, inherited)
            if restart:
                scan = without_claimed(scan, inherited or {})
            scans, is_short = scans + 1, _is_short(scan, scan.found.values())
            busy = [] if inherited is None else scan.busy + scan.silent * restart
            # Any further paths are second names, or drives that the array has no use for.
            members = len(busy) if is_short else min(len(busy), _count_absent(scan))
            if patience.lasts(awake_seconds() - began, members, is_short):
                if scans == 1:
                    log("warning", f"Waiting for earlier I/O to end on {', '.join(busy)}. Data is safe.")
            elif not (scan.silent and is_short and scans <= _MORE_SCANS):
                return scan

    def _may_use(self, drive: OverwrittenError) -> bool:
        if self._array.force:
            return self._array.read_only or drive.spared_data
        return self._array.read_only and _is_surely_whole(drive)

    def _needs_overwritten_drives(self) -> bool:
        """Whether the array is short of members, and would be less so with those that it may not use."""
        scan = self._scan
        if scan.overwritten.keys() <= self.drives.keys() or not _is_short(scan, self.drives.values()):
            return False
        with_them = muster([*self.drives.values(), *(e.sighting for e in scan.overwritten.values())])
        is_rescue_anyway = with_them.rescue and self._array.read_only and self.mustered().is_partly_readable
        return with_them.is_partly_readable and not is_rescue_anyway

    def _ways_back(self) -> str:
        scan = self._scan
        surely_whole = [e.sighting for e in scan.overwritten.values() if _is_surely_whole(e)]
        spared = [e.sighting for e in scan.overwritten.values() if e.spared_data]
        flags = ["--read-only"] + ["--force"] * (not _start_safely([*scan.found.values(), *surely_whole]))
        words = [
            f"Array {self._location.name} cannot start without drives whose start is overwritten.",
            *(explain(path, error) for path, error in scan.overwritten.items()),
            "Nothing was changed, and each still has a superblock.",
            f"To see what is left without writing to them, run: {self._command('serve', *flags)}.",
        ]
        if _are_enough([*scan.found.values(), *spared]):
            words.append(
                f"If the data is right, `{self._command('serve', '--force')}` writes their starts again."
            )
        else:
            words.append("Some blocks may read wrongly: a scrub names them. Copy the rest off.")
        return " ".join(words)

    def _excuse(self, path: str, error: Exception) -> Excuse:
        if isinstance(error, OverwrittenError) and error.holding is None:
            return Excuse(path, str(error), f"Take it back: {self._command('add', path)}")
        rebuild = self._command("replace", path, path)
        if isinstance(error, OverwrittenError):
            return Excuse(path, str(error), f"If that may be destroyed, rebuild onto it: {rebuild} --force")
        if isinstance(error, NoSuperblockError):
            reason = "holds no superblock: it was overwritten, or that is now another drive's name"
            return Excuse(path, reason, f"If it is the same drive, rebuild onto it: {rebuild}")
        if isinstance(error, DriveError) and error.errno == errno.EROFS:
            return Excuse(path, "is read-only", f"If it can be made writable: {self._command('add', path)}")
        return Excuse(path, f"cannot be used ({explain(path, error).removesuffix('.')})")

    def _command(self, name: str, *words: str) -> str:
        return shlex.join(["toleraid", name, self._location.argument, *words])


class Patience:
    """How long a start waits for busy members. One that is busy alone has probably hung."""

    def __init__(self, longest_seconds: float) -> None:
        self._longest_seconds = longest_seconds
        self._short_at = 0.0

    def lasts(self, seconds: float, busy: int, is_short: bool) -> bool:
        """Asked after each scan, with the time that the scans have taken."""
        if not busy:
            return False
        if is_short:
            self._short_at = seconds
            return seconds < self._longest_seconds
        # The last of them is not hung just for being the last, and leaving it out would spend a parity.
        after_the_others = self._short_at + min(self._short_at, _SPIN_UP_SECONDS)
        return seconds < max(after_the_others, _SPIN_UP_SECONDS if busy > 1 else 0.0)


def _count_absent(scan: Scan) -> int:
    mustered = muster(scan.sightings)
    return sum(entry.standing is Standing.CURRENT for entry in mustered.state.members) - len(mustered.current)


def _is_surely_whole(drive: OverwrittenError) -> bool:
    return drive.spared_data and drive.holding is None


_TRUSTS: tuple[Callable[[OverwrittenError], bool], ...] = (
    _is_surely_whole,
    lambda drive: drive.spared_data,
    lambda _: True,
)


def _is_short(scan: Scan, drives: Iterable[Sighting]) -> bool:
    """By the newest state on any drive, so that one which failed long ago never passes for the array."""
    if not scan.sightings:
        return True
    mustered = muster(scan.sightings)
    current = mustered.current.intersection(drive.superblock.member for drive in drives)
    geometry = mustered.state.geometry
    needs_all = mustered.state.dirty and mustered.state.consistency is Consistency.BITMAP
    return len(current) < (max(geometry.data, len(mustered.current)) if needs_all else geometry.data)


def _are_enough(drives: list[Sighting]) -> bool:
    return bool(drives) and not muster(drives).rescue


def _start_safely(drives: list[Sighting]) -> bool:
    return _are_enough(drives) and not muster(drives).lacks_logs
