"""The engine process: one thread that runs the volume and the NBD server, and nothing that could be a tail.

It stops when the supervisor's end of the socket closes, so being told to stop and being orphaned
are one path: drain the clients, then mark the array clean.
"""

import gc
import logging
import os
import signal
import socket
import traceback
from collections.abc import Awaitable, Callable, Iterator
from dataclasses import asdict, replace
from functools import partial
from itertools import islice
from random import Random, SystemRandom
from typing import Any, NoReturn
from uuid import UUID

from toleraid import compiled
from toleraid.coding import KernelError, kernel_name, self_test
from toleraid.drives import (
    Behaviour,
    Device,
    EmulatedDevice,
    GuardedDevice,
    Handle,
    MergingDevice,
    Pool,
    RingLoop,
    SystemLoop,
    ThreadLoop,
)
from toleraid.engine import (
    Array,
    ArrayError,
    Commands,
    Continuity,
    Damage,
    Future,
    RestartState,
    Settings,
    Signal,
    Volume,
    run_to_end,
    spawn,
)
from toleraid.nbd import Server
from toleraid.policy import Policy, ReadSettings

from ..common.messages import Message, encode
from ..common.reclaim import lock_memory, populate_as_room_allows
from ..common.signals import HELD_SIGNALS, STOP_SIGNALS
from .channel import EngineChannel

_POOL_BYTES = 160 << 20
_PUBLISH_SECONDS = 0.25
_IDLE_TURNS_PER_SNAPSHOT = 4
_POPULATE_RETRY_SECONDS = 0.25
_COLLECT_EVERY_SECONDS = 1.0
_COLLECTIONS_PER_FULL = 60
_ONLY_ASKING = {"status", "damage", "holds", "check_replaceable"}
_OPEN_ENDED = {"wait", "scrub_result", "cancel_scrub", "grow"}


class EngineProcess:
    """Each `do_` method is a command that the supervisor may send."""

    _array: Array
    _volume: Volume
    _commands: Commands
    _server: Server

    def __init__(self, loop: SystemLoop, connection: socket.socket, is_compiled: bool) -> None:
        self._loop = loop
        loop.leaves_out_pauses = True
        self._is_compiled = is_compiled
        self.channel = EngineChannel(loop, connection, self._on_request, self.stop)
        self._pool = Pool(_POOL_BYTES)
        self._emulated: dict[str, EmulatedDevice] = {}
        self._started = False
        self._stopping = False
        self._commands_running = 0
        self._changed = Signal(loop)

    def stop(self) -> None:
        self._stopping = True
        self._changed.notify()

    async def run(self) -> bool:
        """Until stopped. False if the array could not be marked clean."""
        await self._changed.until(lambda: self._stopping and not self._commands_running)
        if not self._started:
            return True
        drained: Future[None] = Future(self._loop)
        self._server.drain(partial(drained.set, None))
        await drained
        self._send_snapshot()
        return await self._array.stop()

    async def do_start(
        self,
        array: str,
        settings: Message,
        drives: list[Message],
        fds: list[int],
        restart_state: Message | None = None,
    ) -> Message:
        """An earlier release's supervisor gives no `restart_state`, and would not know the event."""
        try:
            self_test()
        except KernelError as error:
            raise ArrayError(f"No member was touched, because {error}") from None
        devices = [self._device(drive, fd) for drive, fd in zip(drives, fds, strict=True)]
        chosen = _settings(settings)
        report = self.channel.report
        kept = Continuity(RestartState.decode(restart_state or {}))
        if restart_state is not None:
            kept.on_change = lambda: self.channel.send(
                {"event": "restart_state", "restart_state": kept.known.encode()}
            )
        self._array = Array(
            self._loop, self._pool, UUID(array), devices, chosen, report, SystemRandom(), kept
        )
        self._volume, self._commands = Volume(self._array), Commands(self._array)
        await self._array.start()
        self._array.on_members_changed.connect(self._announce_members)
        self._server = Server(
            self._loop, self._pool, self._volume, self._volume.name, partial(report, "warning")
        )
        self._started = True
        self._announce_members()
        self._publish(0, None)
        _tame_collector(self._loop)
        return {"io_backend": self._loop.name, "parity_kernel": kernel_name(), "compiled": self._is_compiled}

    async def do_poll(self, seconds: float) -> None:
        self._loop.polling.seconds = seconds

    async def do_lock_memory(self) -> str | None:
        if (refusal := lock_memory(populate=False)) is None:
            self._populate(populate_as_room_allows())
        return refusal

    def _populate(self, waits: Iterator[None]) -> None:
        """After a restart, writes that wait for us may hold the memory that the last engine had."""
        for _ in islice(waits, 1):
            self._loop.call_later(_POPULATE_RETRY_SECONDS, partial(self._populate, waits))

    async def do_listen(self, fds: list[int]) -> None:
        for fd in fds:
            self._server.listen(socket.socket(fileno=fd))

    async def do_status(self) -> Message:
        return asdict(self._commands.status())

    async def do_wait(self) -> Message:
        return asdict(await self._commands.wait())

    async def do_initialise(self) -> None:
        self._commands.initialise()

    async def do_grow(self) -> Message:
        return asdict(await self._commands.grow())

    async def do_start_scrub(self, repair: bool) -> None:
        await self._commands.start_scrub(repair)

    async def do_cancel_scrub(self) -> Message:
        return asdict(await self._commands.cancel_scrub())

    async def do_damage(self) -> list[Damage]:
        return self._commands.damage()

    async def do_scrub_result(self) -> Message:
        return asdict(await self._commands.scrub_result())

    async def do_holds(self, member: str) -> bool:
        return self._commands.holds(UUID(member))

    async def do_fail(self, member: str) -> None:
        await self._commands.fail(UUID(member))

    async def do_remove(self, member: str) -> None:
        await self._commands.remove(UUID(member))

    async def do_readd(self, member: str) -> str:
        return await self._commands.readd(UUID(member))

    async def do_add(self, drive: Message, fds: list[int]) -> str:
        return await self._commands.add(self._device(drive, fds[0]))

    async def do_check_replaceable(self, old: str) -> None:
        self._commands.check_replaceable(UUID(old))

    async def do_replace(self, old: str, drive: Message, fds: list[int]) -> str:
        return await self._commands.replace(UUID(old), self._device(drive, fds[0]))

    async def do_replace_by_spare(self, old: str, spare: str) -> str:
        return await self._commands.replace(UUID(old), UUID(spare))

    async def do_unplugged(self, member: str) -> None:
        self._commands.unplugged(UUID(member))

    async def do_configure(self, settings: Message) -> None:
        self._array.configure(_settings(settings))

    async def do_emulate(self, behaviours: dict[str, Message]) -> None:
        for path, behaviour in behaviours.items():
            if device := self._emulated.get(path):  # An earlier engine may have been the last to open it.
                device.behave(Behaviour(**behaviour))

    def _device(self, drive: Message, fd: int) -> Device:
        raw = self._loop.device(Handle(**{**drive["handle"], "fd": fd}))
        device = MergingDevice(self._loop, GuardedDevice(self._loop, raw))
        if drive["behaviour"] is None:
            return device
        slowed = EmulatedDevice(self._loop, device, Behaviour(**drive["behaviour"]), Random())
        if self._started:
            paths = {member.path for member in self._commands.status().members}
            self._emulated = {path: kept for path, kept in self._emulated.items() if path in paths}
        self._emulated[device.path] = slowed
        return slowed

    def _announce_members(self) -> None:
        self.channel.send({"event": "members", "members": list(map(asdict, self._commands.status().members))})

    def _publish(self, idle_turns: int, last_counters: object) -> None:
        """The supervisor answers scrapes from its copy of this, and takes it as a sign of life."""
        snapshot = self._snapshot()
        quiet = snapshot["counters"] == last_counters and not snapshot["progress"]
        if not (quiet and idle_turns % _IDLE_TURNS_PER_SNAPSHOT):
            self._send_snapshot(snapshot)
        again = partial(self._publish, idle_turns + 1 if quiet else 0, snapshot["counters"])
        self._loop.call_later(_PUBLISH_SECONDS, again)

    def _snapshot(self) -> Message:
        return self._commands.snapshot() | self._volume.snapshot()

    def _send_snapshot(self, snapshot: Message | None = None) -> None:
        if not self.channel.is_backlogged:
            snapshot = (snapshot or self._snapshot()) | {"connections": self._server.connections}
            self.channel.send({"event": "snapshot", "snapshot": snapshot})

    def _on_request(self, request: Message, fds: list[int]) -> None:
        if self._stopping:
            self.channel.send({"id": request["id"], "stopping": True})
            return
        command: Callable[..., Awaitable[Any]] = getattr(self, f"do_{request['command']}")
        work = command(**request["arguments"], **({"fds": fds} if fds else {}))
        spawn(self._answer(request["id"], work, request["command"]))

    async def _answer(self, ticket: int, work: Awaitable[object], name: str) -> None:
        delays_stop, publishes = name not in _OPEN_ENDED, name not in _ONLY_ASKING
        self._commands_running += delays_stop
        try:
            result = await work
            if publishes:  # So that a scrape after a command already shows what it did.
                self._send_snapshot()
            self.channel.send({"id": ticket, "result": result})
        except ArrayError as error:
            self.channel.send({"id": ticket, "error": str(error)})
        self._commands_running -= delays_stop
        self._changed.notify()


class _LogForwarder(logging.Handler):
    """A library's warning would otherwise go to standard error, where a write can block."""

    def __init__(self, channel: EngineChannel) -> None:
        super().__init__(logging.WARNING)
        self._channel = channel

    def emit(self, record: logging.LogRecord) -> None:
        self._channel.report("warning", record.getMessage())


def _settings(fields: Message) -> Settings:
    reads = replace(ReadSettings(**fields["reads"]), policy=Policy(fields["reads"]["policy"]))
    return replace(Settings(**fields), reads=reads)


def _tame_collector(loop: SystemLoop) -> None:
    """Reference counts free nearly everything. A pass over only what is new takes microseconds."""

    def collect(count: int) -> None:
        gc.collect(1 if count % _COLLECTIONS_PER_FULL else 2)
        loop.call_later(_COLLECT_EVERY_SECONDS, partial(collect, count + 1))

    gc.disable()
    collect(0)
    gc.freeze()


def _open_loop(backend: str) -> tuple[SystemLoop, str | None]:
    if backend == "threads":
        return ThreadLoop(isolated=True), None
    try:
        return RingLoop(), None
    except OSError as error:
        refusal = f"io_uring is refused here ({error.strerror})"
        if backend == "io_uring":
            raise ArrayError(f'{refusal}. No member was touched. Set io.backend to "auto".') from None
        return ThreadLoop(isolated=True), f"{refusal}; serving through a thread pool, which is slower."


def _stop_on_signals(loop: SystemLoop, stop: Callable[[], None]) -> None:
    """They were blocked when we were spawned, so one sent to the group during start-up is still pending."""
    readable, writable = os.pipe2(os.O_NONBLOCK | os.O_CLOEXEC)
    signal.set_wakeup_fd(writable, warn_on_full_buffer=False)
    for number in STOP_SIGNALS:
        signal.signal(number, lambda *_: None)
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    loop.when_readable(readable, stop)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, HELD_SIGNALS)


def _serve(connection: socket.socket, backend: str, is_compiled: bool) -> None:
    try:
        loop, loop_warning = _open_loop(backend)
    except ArrayError as error:
        connection.sendall(encode({"event": "stopped", "error": str(error)}))
        return
    engine = EngineProcess(loop, connection, is_compiled)
    logging.getLogger().addHandler(_LogForwarder(engine.channel))
    if loop_warning:
        engine.channel.report("warning", loop_warning)
    if not is_compiled and compiled.is_wanted():
        engine.channel.report(
            "warning",
            "The data path is not compiled for these sources, so it runs at about half speed. "
            "Data is safe. Installing toleraid again compiles it.",
        )
    _stop_on_signals(loop, engine.stop)
    try:
        unclean = (
            "The array stopped, but could not be marked clean. Without a journal, writes since the last "
            "flush may be lost. Check its log and its drives; the next start recovers as after a power cut."
        )
        engine.channel.send(
            {"event": "stopped", "error": None if run_to_end(loop, engine.run()) else unclean}
        )
    finally:
        engine.channel.finish()


def main(fd: int, backend: str, is_compiled: bool) -> NoReturn:
    # Never through the interpreter's own exit, which would free buffers that a hung drive still owns.
    try:
        _serve(socket.socket(fileno=fd), backend, is_compiled)
    except BaseException:
        traceback.print_exc()
        os._exit(1)
    os._exit(0)
