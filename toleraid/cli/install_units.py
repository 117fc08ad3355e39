from pathlib import Path
from typing import Annotated

import typer

from toleraid.daemon.common.errors import UsageError
from toleraid.daemon.common.location import absolute
from toleraid.daemon.systemd import units

from .arguments import Json
from .output import print_json, say, warn

_NEXT_STEPS = [
    "systemctl daemon-reload",
    "udevadm control --reload",
    "systemctl enable --now toleraid-attach@NAME toleraid-scrub@NAME.timer",
]


def install_units(
    root: Annotated[str, typer.Option(metavar="FOLDER", help="Install beneath this folder.")] = "/",
    as_json: Json = False,
) -> None:
    """Install the systemd units and the udev rule.

    They run this copy of toleraid. Nothing is enabled or started.
    """
    if not root:  # An unset shell variable must not mean the real root.
        raise UsageError("--root: the folder's name is empty.")
    written, kept = units.install(Path(absolute(root)))
    for path in kept:
        warn(f"{path} is masked or is not ours, so it was left alone. Remove it to get toleraid's own.")
    if as_json:
        print_json({"written": list(map(str, written)), "kept": list(map(str, kept)), "next": _NEXT_STEPS})
        return
    say(*(f"Wrote {path}" for path in written))
    say("", "Next, with your array's name for NAME:", *(f"  {step}" for step in _NEXT_STEPS))
    say("Then mount /dev/toleraid/NAME, or name it in /etc/fstab.")
