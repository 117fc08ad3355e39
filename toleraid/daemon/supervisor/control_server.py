"""The daemon's end of the control socket: one request a connection, each on its own thread."""

import inspect
import select
import socket
import threading
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from contextvars import ContextVar

from ..common.clock import is_readable_within
from ..common.errors import OperatorError
from ..common.location import SYSTEM_SOCKET_FOLDER, Location
from ..common.log import log
from ..common.messages import Message, decode, encode
from ..common.sockets import SocketInUseError, UnixListener

Commands = Mapping[str, Callable[..., object]]

_LONGEST_REQUEST_BYTES = 1 << 16
_CLIENT_SECONDS = 10.0
_PREDECESSOR_SECONDS = 0.5
_ACCEPT_RETRY_SECONDS = 0.1
_HANG_UP_CHECK_SECONDS = 1.0

_client: ContextVar[socket.socket | None] = ContextVar("client", default=None)


class ControlServer:
    """Holding the socket is what makes this the array's only daemon. Clients queue until `answer`."""

    def __init__(self, location: Location) -> None:
        if location.control_socket.parent == SYSTEM_SOCKET_FOLDER:
            SYSTEM_SOCKET_FOLDER.mkdir(mode=0o755, exist_ok=True)
        try:
            self._listener = UnixListener(location.control_socket, _PREDECESSOR_SECONDS)
        except SocketInUseError:
            raise OperatorError(
                f"Array {location.name} is already being served, and that daemon was left alone. "
                "See toleraid status."
            ) from None
        except OperatorError as error:
            raise OperatorError(
                f"{error} Commands reach the daemon there, so move the config to a writable folder."
            ) from None
        self._listener.socket.listen()
        self._closed = False

    def answer(self, commands: Commands) -> None:
        threading.Thread(target=self._accept, args=(commands,), daemon=True).start()

    def close(self) -> None:
        self._closed = True
        self._listener.remove()

    def _accept(self, commands: Commands) -> None:
        while not self._closed:
            try:
                connection, _ = self._listener.socket.accept()
            except OSError:  # Closed, or out of descriptors until some clients leave.
                time.sleep(_ACCEPT_RETRY_SECONDS)
            else:
                threading.Thread(target=_converse, args=(connection, commands), daemon=True).start()


def wait_for(event: threading.Event) -> None:
    """Gives up if the client of this thread's command leaves, or such threads would pile up for weeks."""
    hang_up = select.poll()
    if client := _client.get():
        hang_up.register(client, select.POLLHUP)
    while not event.wait(_HANG_UP_CHECK_SECONDS):
        if hang_up.poll(0):
            raise OperatorError("The client has left.")


def _converse(connection: socket.socket, commands: Commands) -> None:
    _client.set(connection)
    connection.settimeout(_CLIENT_SECONDS)
    with suppress(OSError), connection, connection.makefile("rb") as lines:
        if is_readable_within(_CLIENT_SECONDS, connection.fileno()):
            connection.sendall(encode(_reply(lines.readline(_LONGEST_REQUEST_BYTES), commands)))


def _reply(line: bytes, commands: Commands) -> Message:
    try:
        request = decode(line)
        command, arguments = commands[request["command"]], request["arguments"]
        inspect.signature(command).bind(**arguments)
    except (ValueError, KeyError, TypeError, RecursionError):
        return {"error": "The daemon does not know that request. If toleraid was upgraded, restart it."}
    try:
        return {"result": command(**arguments)}
    except OperatorError as error:
        return {"error": str(error)}
    except Exception as error:  # A command that breaks must not take the array down with it.
        message = f"The daemon could not carry out {request['command']}, and serves on: {error!r}"
        log("error", message)
        return {"error": message}
