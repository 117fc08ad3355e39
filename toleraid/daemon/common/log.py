"""The daemon's log: one line an event, on the supervisor's standard error."""

import os
import time
from contextlib import suppress

from toleraid.engine import Level

from .text import printable


def log(level: Level, message: str) -> None:
    line = f"{time.strftime('%Y-%m-%d %H:%M:%S')} {level}: {printable(message)}\n"
    with suppress(OSError):  # A closed terminal or a full disk is no reason to stop serving.
        os.write(2, line.encode())
