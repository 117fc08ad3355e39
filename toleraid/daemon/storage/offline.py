"""What can be done to members and arrays with no daemon."""

from contextlib import closing

from toleraid.engine import ArrayError, Status, stopped_status
from toleraid.ondisk import NewerFormatError, NoSuperblockError, Superblock, SuperblockError

from ..common.errors import OperatorError
from ..common.location import Location
from ..config.schema import load_config
from .discovery import ask_each, explain, peek, scan_members
from .metadata import erase_superblocks, read_superblock
from .overwrite import claim


def examine(path: str) -> Superblock:
    answer = ask_each(peek, [path])[path]
    if isinstance(answer, Exception):
        raise OperatorError(explain(path, answer))
    return answer


def status_from_members(location: Location) -> Status:
    array = load_config(location).array
    try:
        return stopped_status(scan_members(location, array.uuid, array.members).found)
    except ArrayError as error:
        raise OperatorError(str(error)) from None


def wipe(path: str) -> Superblock | None:
    """Erases both superblocks of a member. Returns what they said, unless they were damaged."""
    try:
        handle = claim(path)
    except OperatorError as error:
        raise OperatorError(
            f"{error} Nothing was written. If a served array holds it, `fail` and `remove` it first."
        ) from None
    with closing(handle):
        try:
            superblock = read_superblock(handle)
        except (NoSuperblockError, NewerFormatError, OSError) as error:
            raise OperatorError(f"{explain(path, error)} Nothing was written.") from None
        except SuperblockError:
            superblock = None
        erase_superblocks(handle)
    return superblock
