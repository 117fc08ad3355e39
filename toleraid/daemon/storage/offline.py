"""What can be done to members and arrays with no daemon."""

import errno
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from random import SystemRandom
from uuid import UUID

from toleraid.drives import DriveError, GuardedDevice, Handle, Pool, ThreadLoop, open_drive
from toleraid.drives.opening import is_read_only
from toleraid.engine import (
    Array,
    ArrayError,
    Damage,
    Settings,
    Status,
    run_to_end,
    stopped_damage,
    stopped_status,
)
from toleraid.ondisk import NewerFormatError, NoSuperblockError, Superblock, SuperblockError

from ..common.errors import OperatorError
from ..common.location import Location
from ..config.schema import ArrayTable, load_config
from .choice import Choice
from .discovery import ask_each, explain, peek
from .metadata import OverwrittenError, erase_superblocks, read_sighting
from .overwrite import claim

_POOL_BYTES = 32 << 20


def examine(path: str) -> Superblock:
    """Also the backup of a member whose start is overwritten."""
    answer = ask_each(peek, [path])[path]
    if isinstance(answer, OverwrittenError) and answer.holding is None:
        return answer.sighting.superblock
    if isinstance(answer, Exception):
        raise OperatorError(explain(path, answer))
    return answer.superblock


def status_from_members(location: Location) -> Status:
    array = load_config(location).array
    choice = Choice(location, array)
    refusal = None
    try:
        choice.check()
        tried = ask_each(lambda path: _try_opening(path, array.read_only), list(choice.drives))
        choice.do_without({path: error for path, error in tried.items() if error})
        mustered = choice.mustered()
        if mustered.state.dirty or mustered.state.needs_resync:
            _rehearse_recovery(array, list(choice.drives))
    except OperatorError as error:
        refusal = str(error)
    status = stopped_status(choice.mustered())
    status.can_start, status.note = refusal is None, refusal or status.note
    excuses = {str(member): excuse for member, excuse in choice.excuses().items()}
    for member in status.members:
        if excuse := excuses.get(member.uuid or ""):
            member.path, member.reason, member.remedy = excuse
    return status


def damage_from_members(location: Location) -> list[Damage]:
    return list(stopped_damage(Choice(location, load_config(location).array).mustered().state))


def _try_opening(path: str, read_only: bool) -> None:
    """Raises what a start would meet, without opening the drive for writing."""
    open_drive(path, writable=False).close()
    if not read_only and is_read_only(path):
        raise DriveError(f"{path} is read-only.", errno.EROFS)


def _rehearse_recovery(array: ArrayTable, paths: list[str]) -> None:
    """Raises OperatorError if it would need --force. A read-only engine recovers in memory."""
    opened = ask_each(lambda path: open_drive(path, writable=False, exclusive=False), paths, Handle.close)
    handles = [handle for handle in opened.values() if isinstance(handle, Handle)]
    with unserved(array.uuid, handles, Settings(read_only=True, force=array.force)):
        pass


@contextmanager
def unserved(array: UUID, handles: Sequence[Handle], settings: Settings) -> Iterator[Array]:
    """An engine with no clients, which runs while its loop is turned. It closes the handles."""
    loop = ThreadLoop()
    devices = [GuardedDevice(loop, loop.device(handle)) for handle in handles]
    engine = Array(loop, Pool(_POOL_BYTES), array, devices, settings, lambda *_: None, SystemRandom())
    try:
        run_to_end(loop, engine.start())
        yield engine
        run_to_end(loop, engine.stop())
    except ArrayError as error:
        raise OperatorError(str(error)) from None
    finally:
        loop.close()


def wipe(path: str) -> Superblock | None:
    """Erases every superblock of a member. Returns what they said, unless they were damaged."""
    try:
        handle = claim(path)
    except OperatorError as error:
        raise OperatorError(
            f"{error} Nothing was written. If a served array holds it, `fail` and `remove` it first."
        ) from None
    with closing(handle):
        try:
            superblock = read_sighting(handle).superblock
        except (NoSuperblockError, NewerFormatError, OSError) as error:
            if not isinstance(error, OverwrittenError) or error.holding:
                raise OperatorError(f"{explain(path, error)} Nothing was written.") from None
            superblock = error.sighting.superblock
        except SuperblockError:
            superblock = None
        erase_superblocks(handle)
    return superblock
