"""Telling systemd how we are: sd_notify(3). It does nothing when systemd did not start us."""

import os
import socket
from contextlib import suppress


def notify(*assignments: str) -> None:
    if not (address := os.environ.get("NOTIFY_SOCKET")):
        return
    message = "\n".join(assignment.replace("\n", " ") for assignment in assignments)
    with (
        suppress(OSError),
        socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK) as manager,
    ):
        manager.sendto(message.encode(errors="replace"), "\0" + address[1:] if address[0] == "@" else address)


def watchdog_seconds() -> float | None:
    """How often to say WATCHDOG=1, if that is asked of this process."""
    period, pid = os.environ.get("WATCHDOG_USEC", ""), os.environ.get("WATCHDOG_PID", str(os.getpid()))
    return int(period) / 2e6 if period.isdecimal() and int(period) and pid == str(os.getpid()) else None
