"""Asking a running daemon. Kept light, because `status` imports little else."""

import shlex
import socket
from typing import Any

from .clock import is_readable_within
from .errors import OperatorError
from .location import Location
from .messages import decode, encode
from .sockets import short_address


class NotServingError(OperatorError):
    def __init__(self, location: Location) -> None:
        if location.config.exists():
            advice = f"Start it with: toleraid serve {shlex.quote(location.argument)}"
            super().__init__(f"Array {location.name} is not being served, and nothing was changed. {advice}")
        else:
            super().__init__(no_such_array(location))


def no_such_array(location: Location) -> str:
    return (
        f"There is no array {location.argument}: {location.config} does not exist. "
        "Check the name. If only the config is lost, `toleraid import` finds the array on its drives."
    )


def request(location: Location, command: str, *, timeout: float | None = None, **arguments: object) -> Any:
    """Runs one command. A daemon that is still starting answers once it is ready."""
    daemon = f"The daemon of array {location.name}"
    with socket.socket(socket.AF_UNIX) as connection:
        connection.settimeout(timeout)
        try:
            with short_address(location.control_socket) as address:
                connection.connect(address)
        except (FileNotFoundError, NotADirectoryError, ConnectionRefusedError):
            raise NotServingError(location) from None
        except PermissionError:
            raise OperatorError(f"{daemon} answers only root and the user who started it.") from None
        try:
            connection.sendall(encode({"command": command, "arguments": arguments}))
            if timeout is not None and not is_readable_within(timeout, connection.fileno()):
                raise TimeoutError
            with connection.makefile("rb") as lines:
                reply = decode(lines.readline())
        except TimeoutError:
            raise OperatorError(f"{daemon} did not answer within {timeout:g} s. See its log.") from None
        except (ConnectionError, ValueError):
            raise OperatorError(f"{daemon} stopped before it answered. See its log.") from None
    if "error" in reply:
        raise OperatorError(reply["error"])
    return reply["result"]
