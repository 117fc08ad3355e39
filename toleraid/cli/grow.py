import os

from toleraid.daemon.common.control_client import request
from toleraid.daemon.common.errors import OperatorError
from toleraid.daemon.common.location import locate
from toleraid.daemon.common.text import format_size

from .arguments import Array, Json
from .output import print_json, say, warn
from .progress import progress_bar


def grow(array: Array, as_json: Json = False) -> None:
    """Take up the room that every member now has.

    The array stays served, and the new space is blank. It cannot be made smaller again.
    """
    from toleraid.daemon.attach import attachment, kernel_device

    location = locate(array)
    with progress_bar(location):
        sizes = request(location, "grow")
    device = kernel_device.find_device(location)
    if device and os.geteuid() == 0:  # Otherwise its keeper sees to that, a few seconds later.
        try:
            attachment.attach(location, None)
        except OperatorError as error:
            warn(f"{device.identity.path} may still have the old size. {error}")
    if as_json:
        print_json({"name": location.name, **sizes})
        return
    old, new = format_size(sizes["old_size_bytes"]), format_size(sizes["size_bytes"])
    say(f"Array {location.name} has grown from {old} to {new}.")
    if device:
        say(f"Now enlarge what it holds, for instance with: resize2fs {device.identity.path}")
    else:
        say("Clients see the new size when they next connect.")
