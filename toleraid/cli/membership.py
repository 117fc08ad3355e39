from typing import Annotated

import typer

from toleraid.daemon.common.control_client import request
from toleraid.daemon.common.location import locate

from .arguments import Array, Drive, Force, Json, Member, for_daemon
from .output import print_outcome


def fail(array: Array, device: Member, as_json: Json = False) -> None:
    """Stop using a member. A spare takes its place."""
    print_outcome(request(locate(array), "fail", device=for_daemon(device)), as_json)


def add(array: Array, device: Drive, force: Force = False, as_json: Json = False) -> None:
    """Add a drive, or take a member back.

    A returning member catches up. Any other drive is overwritten, and fills a hole or becomes a spare.
    """
    print_outcome(request(locate(array), "add", device=for_daemon(device), force=force), as_json)


def remove(array: Array, device: Member, as_json: Json = False) -> None:
    """Forget a failed, missing or spare member."""
    print_outcome(request(locate(array), "remove", device=for_daemon(device)), as_json)


def replace(
    array: Array,
    old: Annotated[str, typer.Argument(metavar="OLD", help="A member's path, last known path or UUID.")],
    new: Annotated[str, typer.Argument(metavar="NEW", help="A spare, or a drive to overwrite.")],
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Move a member's place to another drive.

    The old one serves until the new one is complete, so redundancy is kept.
    """
    outcome = request(locate(array), "replace", old=for_daemon(old), new=for_daemon(new), force=force)
    print_outcome(outcome, as_json)
