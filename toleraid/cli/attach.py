import math
import sys
from typing import Annotated

import typer

from toleraid.daemon.common.errors import UsageError
from toleraid.daemon.common.location import locate
from toleraid.daemon.common.text import parse_duration

from .arguments import Array, Json, parsed
from .output import print_json, print_outcome, say

_LONGEST_TIMEOUT_SECONDS = 20 * 86400  # In ticks, it must fit a 32-bit kernel's long.


def attach(
    array: Array,
    timeout: Annotated[
        str | None,
        typer.Option(metavar="TIME", help="How long I/O waits for a daemon before it fails.  [default: 10m]"),
    ] = None,
    foreground: Annotated[
        bool, typer.Option("--foreground", help="Be the keeper, and detach on SIGTERM or Ctrl-C.")
    ] = False,
    as_json: Json = False,
) -> None:
    """Give a served array a block device, and print its path.

    A keeper process stays behind to reconnect it, so a restart of the daemon only pauses I/O.
    """
    from toleraid.daemon.attach import attachment, keeper

    seconds = None if timeout is None else math.ceil(parsed("--timeout", parse_duration, timeout))
    if seconds is not None and not 0 < seconds <= _LONGEST_TIMEOUT_SECONDS:
        raise UsageError(f"--timeout: {timeout!r} is not between 1s and 20d.")
    location = locate(array)
    device = attachment.attach(location, seconds)
    own_keeper = keeper.Keeper(location, device) if foreground else None
    if not own_keeper:
        keeper.ensure_keeper(location, device)
    device.read_partitions()
    if as_json:
        print_json(
            {
                "path": str(device.identity.path),
                "device": str(device.node),
                "size_bytes": device.size_bytes,
                "read_only": device.read_only,
            }
        )
    else:
        say(str(device.identity.path))
    if own_keeper:
        sys.stdout.flush()
        own_keeper.run()


def detach(
    array: Array,
    force: Annotated[
        bool, typer.Option("--force", help="Even if it is in use. Writes still cached are lost.")
    ] = False,
    as_json: Json = False,
) -> None:
    """Flush an array's block device, and remove it."""
    from toleraid.daemon.attach import attachment

    location = locate(array)
    device = attachment.detach(location, force)
    outcome = f"{device.identity.path} is detached." if device else f"Array {location.name} is not attached."
    print_outcome(outcome, as_json)
