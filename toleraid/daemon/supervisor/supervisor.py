"""`serve`: the process that does everything which may block, so that the engine never has to."""

import os
import signal
import socket
import threading
import time
from collections.abc import Callable
from contextlib import closing, suppress
from functools import partial, wraps
from queue import SimpleQueue
from typing import ParamSpec, TypeVar

from ..common.clock import awake_seconds, sleep
from ..common.errors import OperatorError
from ..common.location import Location
from ..common.log import log
from ..common.messages import Message
from ..common.reclaim import become_io_flusher, lock_memory
from ..common.signals import HELD_SIGNALS, STOP_SIGNALS, hold_signals
from ..common.sockets import LONGEST_SOCKET_PATH_BYTES, UnixListener, listen_tcp, tcp_uri, unix_uri
from ..common.text import format_size
from ..config.reloading import plan_reload
from ..config.schema import Config, Overrides, alert_command, beside_config, load_config
from ..monitor.alerts import AlertCommand, Alerts, facts_of_status
from ..monitor.monitor import Monitor
from ..storage import udev
from ..storage.choice import Choice
from ..storage.discovery import by_drive, open_members
from ..systemd.notify import notify, watchdog_seconds
from .commands import ServedArray
from .control_server import ControlServer, wait_for
from .engine_link import EngineCrashError, EngineGoneError, EngineLink
from .latecomers import LOOK_EVERY_SECONDS
from .restart_state import RestartStateFile
from .state_log import StateLog
from .takeover import Takeover

P = ParamSpec("P")
T = TypeVar("T")

_PREDECESSOR_SECONDS = 3.0
_MOST_CRASHES, _CRASH_WINDOW_SECONDS = 5, 60.0
_SILENT_ENGINE_SECONDS = 5.0
_REASSURE_SECONDS = 5.0


def serve(location: Location, overrides: Overrides) -> None:
    """Until SIGTERM or SIGINT. Raises OperatorError if the array cannot start, or ends badly."""
    hold_signals()
    config = load_config(location, overrides)
    control = ControlServer(location)
    with closing(Alerts(location, _alert_command(location, config))) as alerts:
        try:
            with closing(control):
                Supervisor(location, overrides, config, control, alerts).run()
        except OperatorError as error:
            alerts.tell_of_refusal(str(error))
            raise


def _alert_command(location: Location, config: Config) -> AlertCommand:
    return AlertCommand(alert_command(location, config.alerts), config.alerts.timeout)


class Supervisor:
    """Starting an engine has a thread of its own, so that a signal need not wait for a hung drive."""

    def __init__(
        self, location: Location, overrides: Overrides, config: Config, control: ControlServer, alerts: Alerts
    ) -> None:
        self._flusher_refusal = become_io_flusher()  # First, so that every thread and engine inherits it.
        self._location = location
        self._overrides = overrides
        self._control = control
        self._array = ServedArray(location, config)
        self._restart_state_file = RestartStateFile(location, config.array.uuid)
        self._array.restart_state = {} if config.array.force else self._restart_state_file.load()
        self._takeover = Takeover(location, config.array.uuid)
        self._monitor = Monitor(location.name, location.history_folder)
        self._state_log = StateLog()
        self._alerts = alerts
        self._socket_path = (
            beside_config(location, config.nbd.socket) if config.nbd.socket else location.default_nbd_socket
        )
        self._listener: UnixListener | None = None
        self._listening: list[socket.socket] = []
        """They outlive an engine, so that clients can connect while the next one starts."""
        self._binding = threading.Lock()
        self._reloading = threading.Lock()
        self._endings: SimpleQueue[Exception | EngineLink | None] = SimpleQueue()
        """A failure to start, an engine that has ended, or None to stop."""
        self._serving = threading.Event()
        self._last_snapshot = 0.0
        self._crashes: list[float] = []
        self._engine = self._spawn_engine()

    @property
    def _config(self) -> Config:
        return self._array.config

    def run(self) -> None:
        start = partial(self._start_or_end, self._start)
        for job in self._await_signals, self._reassure_systemd, self._look_for_latecomers, start:
            _in_background(job)
        try:
            while (ending := self._endings.get()) is self._engine and self._may_restart():
                self._engine = self._spawn_engine()
                _in_background(partial(self._start_or_end, self._restart))
        finally:
            self._serving.clear()
            notify("STOPPING=1")
            self._binding.acquire()  # For good: start-up may still be running, and must leave no socket.
            for listener in self._listening:
                listener.close()
            if self._listener:
                self._listener.remove()
        with closing(self._monitor):
            self._engine.stop()
        if isinstance(ending, Exception):
            raise ending
        log("info", f"Array {self._location.name} has stopped.")

    def _spawn_engine(self) -> EngineLink:
        known: SimpleQueue[EngineLink] = SimpleQueue()  # It may end before its constructor has returned.
        engine = EngineLink(
            self._config.io.backend,
            self._array.member_paths.on_members,
            self._on_snapshot,
            lambda: self._endings.put(known.get()),
            self._on_restart_state,
            keep_open=[self._takeover.mark],
        )
        known.put(engine)
        return engine

    def _may_restart(self) -> bool:
        """Only after a crash, of an engine that had been serving, and not for ever."""
        was_serving, now = self._serving.is_set(), time.monotonic()
        self._serving.clear()
        self._monitor.engine_down()
        self._crashes = [*(at for at in self._crashes if now - at < _CRASH_WINDOW_SECONDS), now]
        try:
            self._engine.stop()
        except EngineCrashError as crash:
            if was_serving and len(self._crashes) <= _MOST_CRASHES:
                message = f"The engine process {crash.how}. Acknowledged writes are safe. Starting another."
                log("error", message)
                self._alerts.note_crash(message)
                return True
        except OperatorError:
            pass  # `run` asks again, and reports it.
        return False

    def _await_signals(self) -> None:
        while True:
            number = signal.sigwait(HELD_SIGNALS)
            if number in STOP_SIGNALS:
                self._endings.put(None)
                log(
                    "info", f"{signal.Signals(number).name}: finishing the requests in flight, then stopping."
                )
            else:
                _in_background(self._unasked(self.reload))

    def _reassure_systemd(self) -> None:
        """Recovery may take long, but an engine that serves must keep sending its snapshots."""
        while "NOTIFY_SOCKET" in os.environ:
            if not self._serving.is_set():
                notify("WATCHDOG=1", f"EXTEND_TIMEOUT_USEC={int(3e6 * _REASSURE_SECONDS)}")
            elif awake_seconds() - self._last_snapshot < _SILENT_ENGINE_SECONDS:
                notify("WATCHDOG=1")
            sleep(min(watchdog_seconds() or _REASSURE_SECONDS, _REASSURE_SECONDS))

    def _look_for_latecomers(self) -> None:
        while True:
            time.sleep(LOOK_EVERY_SECONDS)
            self._unasked(self._array.look_for_latecomers)()

    def _on_snapshot(self, snapshot: Message) -> None:
        self._last_snapshot = awake_seconds()
        snapshot = self._array.completed(snapshot) | {"time": time.time()}
        self._state_log.note(snapshot)
        self._alerts.note(snapshot)
        self._monitor.update(snapshot)
        self._restart_state_file.save(self._array.restart_state)

    def _on_restart_state(self, state: Message) -> None:
        self._array.restart_state = state
        self._restart_state_file.save(state)

    def reload(self) -> str:
        """Options given to `serve` go on overriding the file."""
        with self._reloading:
            try:
                plan = plan_reload(self._config, load_config(self._location, self._overrides))
                if plan.config.metrics != self._config.metrics:
                    self._monitor.listen(plan.config.metrics.listen)
            except OperatorError as error:
                raise OperatorError(f"{error} The array runs on with its old settings.") from None
            self._array.configure(plan.config)
            self._alerts.use(_alert_command(self._location, plan.config))
        log("info", f"Reloaded the config. {plan.describe()}")
        return plan.describe()

    def test_alert(self) -> None:
        """From here, so that it meets the same sandbox as a real one."""
        self._alerts.command.run(facts_of_status(self._location, "test", self._array.status()))

    def _when_serving(self, command: Callable[P, T]) -> Callable[P, T]:
        @wraps(command)
        def waiting(*arguments: P.args, **keywords: P.kwargs) -> T:
            wait_for(self._serving)
            return command(*arguments, **keywords)

        return waiting

    def _unasked(self, command: Callable[P, object]) -> Callable[P, None]:
        """For a command that nobody waits for, so that its failure goes to the log."""

        def logged(*arguments: P.args, **keywords: P.kwargs) -> None:
            try:
                self._when_serving(command)(*arguments, **keywords)
            except Exception as error:
                log("error", str(error) if isinstance(error, OperatorError) else repr(error))

        return logged

    def _start_or_end(self, start: Callable[[], None]) -> None:
        try:
            with suppress(EngineGoneError):  # `run` learns why from the engine's own end.
                start()
        except Exception as error:
            self._endings.put(error)

    def _start(self) -> None:
        array = self._array
        inherited = self._takeover.take_over(self._engine.pid, self._socket_path)
        self._rehearse_listening()
        # Before the scan, so that no drive arrives unseen between the two.
        no_hot_plug = udev.watch(self._unasked(array.on_removed), self._unasked(array.on_arrived))
        lock_refusal = self._assemble(inherited, restart=False)
        try:
            self._monitor.listen(self._config.metrics.listen)
        except OperatorError as error:
            log("warning", f"{error} The array is served without metrics.")
        uris = self._listen()
        array.daemon |= {"pid": os.getpid(), "socket": str(self._socket_path), "uris": uris}
        self._hand_over_sockets()
        commands = {**array.commands(), "reload": self.reload, "test_alert": self.test_alert}
        patient = {name: self._when_serving(command) for name, command in commands.items()}
        self._control.answer({**patient, "recent": self._monitor.recent})
        if self._config.io.lock_memory:
            lock_refusal = lock_refusal or lock_memory(populate=False)
        if refusals := " and ".join(filter(None, (self._flusher_refusal, lock_refusal))):
            log(
                "warning",
                f"{refusals}. That matters only if this machine mounts the array and runs short of memory.",
            )
        self._announce(uris, no_hot_plug)

    def _restart(self) -> None:
        with suppress(OperatorError):  # `add` and `replace` have kept the file's list current.
            members = load_config(self._location).array.members
            table = self._config.array.model_copy(update={"members": members})
            self._array.config = self._config.model_copy(update={"array": table})
        self._assemble(self._takeover.take_over(self._engine.pid), restart=True)
        self._hand_over_sockets()
        log("info", f"Array {self._location.name} is served again.")

    def _assemble(self, inherited: list[int], restart: bool) -> str | None:
        """Returns why the engine's memory is not locked, if it should be. Closes `inherited`."""
        config, engine = self._config, self._engine
        claims = by_drive(inherited)
        try:
            choice = Choice(self._location, config.array, claims, restart)
        finally:
            for claim in claims.values():
                claim.end_probe()
        choice.check()
        handles, unopened = open_members(
            list(choice.drives), writable=not config.array.read_only, inherited=claims
        )
        for fd in inherited:
            os.close(fd)
        choice.do_without(unopened)
        for remark in choice.remarks:
            log("warning", remark)
        self._array.member_paths.note_left_out(choice.excuses())
        self._array.start(engine, choice.mustered().state.geometry, handles)
        if choice.restored and config.array.force:
            log(
                "warning",
                f"Started by force on {', '.join(choice.restored)}. "
                "Parity that is in doubt is recomputed, and a scrub checks the rest.",
            )
            engine.call("start_scrub", repair=False)
        self._array.daemon["engine_pid"] = engine.pid
        engine.call("poll", seconds=config.io.poll)
        return engine.call("lock_memory") if config.io.lock_memory else None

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
            self._listening, uris = [self._listener.socket], [unix_uri(self._socket_path)]
            if tcp := self._config.nbd.tcp:
                self._listening.append(listen_tcp(*tcp))
                uris.append(tcp_uri(*tcp))
        return uris

    def _hand_over_sockets(self) -> None:
        with self._binding:
            fds = [os.dup(listener.fileno()) for listener in self._listening]
        self._engine.call("listen", give=fds)
        self._serving.set()

    def _announce(self, uris: list[str], no_hot_plug: str | None) -> None:
        array = self._array
        if self._config.nbd.is_remote:
            log("warning", f"NBD has no login: anyone who reaches {uris[-1]} has the whole array.")
        if len(os.fsencode(self._socket_path)) > LONGEST_SOCKET_PATH_BYTES:
            log(
                "warning", "The socket's path is too long for most clients. Give a shorter one with --socket."
            )
        status = array.status()
        if no_hot_plug and any(member["drive"] for member in status["members"]):
            log("info", f"A member that is unplugged and returns needs `add`, because {no_hot_plug}.")
        traits = [
            format_size(status["size_bytes"]),
            status["state"],
            *(["read-only"] if status["read_only"] else []),
            f"{status['policy']} reads",
            array.daemon["io_backend"],
            f"{array.daemon['parity_kernel']} parity",
        ]
        serving = f"Serving array {self._location.name} ({', '.join(traits)}) at {' and '.join(uris)}"
        log("info", serving)
        notify("READY=1", f"STATUS=The array is {status['state']}.")


def _in_background(job: Callable[[], None]) -> None:
    threading.Thread(target=job, daemon=True).start()
