"""`serve`: the process that does everything which may block, so that the engine never has to."""

import os
import signal
import threading
from contextlib import closing, suppress
from queue import SimpleQueue

from .commands import ServedArray
from .config import Config, Overrides, beside_config, load_config
from .control_server import ControlServer
from .discovery import open_members, survey
from .emulation import Emulation
from .engine_link import EngineGoneError, EngineLink
from .errors import OperatorError
from .location import Location
from .log import log
from .roster import Roster
from .signals import HELD_SIGNALS, STOP_SIGNALS, hold_signals
from .sockets import LONGEST_SOCKET_PATH_BYTES, UnixListener, listen_tcp, tcp_uri, unix_uri
from .text import format_size

_PREDECESSOR_SECONDS = 3.0


def serve(location: Location, overrides: Overrides) -> None:
    """Until SIGTERM or SIGINT. Raises OperatorError if the array cannot start, or ends badly."""
    hold_signals()
    config = load_config(location, overrides)
    with closing(ControlServer(location)) as control:
        Supervisor(location, config, control).run()


class Supervisor:
    """Start-up has a thread of its own, so that a signal need not wait for a hung drive."""

    def __init__(self, location: Location, config: Config, control: ControlServer) -> None:
        self._location = location
        self._config = config
        self._control = control
        self._socket_path = (
            beside_config(location, config.nbd.socket) if config.nbd.socket else location.default_nbd_socket
        )
        self._listener: UnixListener | None = None
        self._binding = threading.Lock()
        self._endings: SimpleQueue[Exception | None] = SimpleQueue()
        self._roster = Roster(location, config.array.uuid)
        self._engine = EngineLink(config.io.backend, self._roster.on_members, lambda: self._endings.put(None))

    def run(self) -> None:
        for job in self._await_signals, self._start_or_end:
            threading.Thread(target=job, daemon=True).start()
        failure = self._endings.get()
        try:
            self._engine.stop()
        finally:
            self._binding.acquire()  # For good: start-up may still be running, and must leave no socket.
            if self._listener:
                self._listener.remove()
        if failure:
            raise failure
        log("info", f"Array {self._location.name} has stopped.")

    def _await_signals(self) -> None:
        while True:
            number = signal.sigwait(HELD_SIGNALS)
            if number in STOP_SIGNALS:
                self._endings.put(None)
                log(
                    "info", f"{signal.Signals(number).name}: finishing the requests in flight, then stopping."
                )
            else:
                log("warning", "SIGHUP changes nothing. Restart the daemon to apply a changed config.")

    def _start_or_end(self) -> None:
        try:
            with suppress(EngineGoneError):  # `run` learns why from the engine's own end.
                self._start()
        except Exception as error:
            self._endings.put(error)

    def _start(self) -> None:
        config = self._config
        self._rehearse_listening()
        found, remarks = survey(self._location, config.array.uuid, config.array.members)
        handles, losses = open_members(list(found), writable=not config.array.read_only)
        for remark in remarks + losses:
            log("warning", remark)
        if not handles:
            raise OperatorError("No member could be opened, and nothing was changed. Check the drives.")
        emulation = Emulation(self._location, config.emulation) if config.emulation else None
        array = ServedArray(config, found[handles[0].path].geometry, self._engine, self._roster, emulation)
        array.start(handles)
        uris = self._listen()
        array.daemon |= {
            "pid": os.getpid(),
            "engine_pid": self._engine.pid,
            "socket": str(self._socket_path),
            "uris": uris,
        }
        self._control.answer(array.commands())
        self._announce(array, uris)

    def _rehearse_listening(self) -> None:
        """Finds a bad address before any member is touched. The real sockets appear only when ready."""
        with self._binding:
            UnixListener(self._socket_path, _PREDECESSOR_SECONDS).remove()
        if tcp := self._config.nbd.tcp:
            listen_tcp(*tcp).close()

    def _listen(self) -> list[str]:
        with self._binding:
            self._listener = UnixListener(self._socket_path, patience_seconds=0)
            self._listener.socket.listen()  # At once, so whoever sees the file can connect to it.
            fds, uris = [self._listener.socket.detach()], [unix_uri(self._socket_path)]
        if tcp := self._config.nbd.tcp:
            fds.append(listen_tcp(*tcp).detach())
            uris.append(tcp_uri(*tcp))
        self._engine.call("listen", give=fds)
        return uris

    def _announce(self, array: ServedArray, uris: list[str]) -> None:
        if self._config.metrics.listen:
            log("warning", "This release has no metrics endpoint, so none was opened.")
        if self._config.nbd.is_remote:
            log("warning", f"NBD has no login: anyone who reaches {uris[-1]} has the whole array.")
        if len(os.fsencode(self._socket_path)) > LONGEST_SOCKET_PATH_BYTES:
            log(
                "warning", "The socket's path is too long for most clients. Give a shorter one with --socket."
            )
        status = array.status()
        traits = [
            format_size(status["size_bytes"]),
            status["state"],
            *(["read-only"] if status["read_only"] else []),
            f"{status['policy']} reads",
            array.daemon["io_backend"],
            f"{array.daemon['parity_kernel']} parity",
        ]
        log("info", f"Serving array {self._location.name} ({', '.join(traits)}) at {' and '.join(uris)}")
