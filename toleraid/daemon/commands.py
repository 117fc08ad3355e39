"""What a served array can be asked over its control socket. Each command runs on its own thread."""

import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import asdict, replace

from toleraid.drives import Handle
from toleraid.ondisk import Geometry, SuperblockError

from .config import BehaviourTable, Config, ReadsTable, validated
from .config_file import check_storable
from .control_server import Commands
from .emulation import Emulation
from .engine_link import EngineGoneError, EngineLink
from .errors import OperatorError
from .extents import stable_name
from .log import log
from .messages import Message
from .metadata import read_superblock, reserve_metadata
from .roster import Roster
from .text import format_size
from .vetting import check_expendable, claim, contents, erase


class ServedArray:
    """A `device` is an absolute path, or a member's UUID."""

    def __init__(
        self,
        config: Config,
        geometry: Geometry,
        engine: EngineLink,
        roster: Roster,
        emulation: Emulation | None,
    ) -> None:
        self._config = config
        self._geometry = geometry
        self._engine = engine
        self._roster = roster
        self._emulation = emulation
        self._reads = config.reads
        self._said_buffered = False
        self._admitting = threading.Lock()
        self.daemon: Message = {"emulated": emulation is not None}
        """What `status` says about the processes."""

    def start(self, handles: Sequence[Handle]) -> None:
        self.daemon |= self._engine.call(
            "start",
            give=[handle.fd for handle in handles],
            array=str(self._config.array.uuid),
            settings=asdict(self._config.settings()) | {"reads": self._read_settings()},
            drives=[self._describe(handle) for handle in handles],
        )

    def commands(self) -> Commands:
        commands = self.status, self.wait, self.scrub, self.set_reads, self.emulate
        membership = self.fail, self.remove, self.add, self.replace
        return {command.__name__: command for command in (*commands, *membership)}

    def status(self) -> Message:
        return {**self._engine.call("status"), "daemon": self.daemon}

    def wait(self) -> Message:
        return {**self._engine.call("wait"), "daemon": self.daemon}

    def scrub(self, repair: bool, wait: bool) -> Message:
        self._engine.call("start_scrub", repair=bool(repair))
        result: Message = self._engine.call("scrub_result") if wait else self.status()["scrub"]
        return result

    def set_reads(self, reads: Message) -> None:
        """Takes keys of the config's [reads], and leaves the others as they are."""
        self._reads = validated(ReadsTable, self._reads.model_dump() | reads, source="the request")
        self._engine.call("set_reads", reads=self._read_settings())
        log("info", f"Reads now follow the {self._reads.policy} policy.")

    def emulate(self, device: str | None, behaviour: Message) -> None:
        """Takes keys of the config's [emulation], for one member or for all."""
        if self._emulation is None:
            raise OperatorError("This array's drives are not emulated. Serve it with --emulate first.")
        table = validated(BehaviourTable, behaviour, source="the request")
        self._emulation.change(self._find(device)["path"] if device else None, table)
        paths = [member["path"] for member in self._members() if self._roster.was_opened(member["path"])]
        self._engine.call("emulate", behaviours={path: self._emulation.behaviour(path) for path in paths})

    def fail(self, device: str) -> str:
        member = self._find(device)
        self._engine.call("fail", member=member["uuid"])
        return f"{member['path']} is marked failed."

    def remove(self, device: str) -> str:
        member = self._find(device)
        self._engine.call("remove", member=member["uuid"])
        return f"{member['path']} has left the array."

    def add(self, device: str, force: bool) -> str:
        member = self._roster.by_handle(self._members(), device)
        if member and self._engine.call("holds", member=member["uuid"]):
            if member["state"] not in ("failed", "missing", "lagging"):
                raise OperatorError(
                    f"{device} is already in this array ({member['state']}). Nothing was changed."
                )
            return str(self._engine.call("readd", member=member["uuid"]))
        path = member["path"] if member and not device.startswith("/") else device
        return self._admit(path, force, "add")

    def replace(self, old: str, new: str, force: bool) -> str:
        leaving = self._find(old)["uuid"]
        member = self._roster.by_handle(self._members(), new)
        if not member or not self._engine.call("holds", member=member["uuid"]):
            return self._admit(new, force, "replace", old=leaving)
        if member["state"] != "spare":
            raise OperatorError(
                f"{new} is already in this array ({member['state']}), and nothing was changed. "
                "Name a spare or a new drive. To rebuild a failed one afresh, `remove` and `add` it."
            )
        return str(self._engine.call("replace_by_spare", old=leaving, spare=member["uuid"]))

    def _members(self) -> list[Message]:
        return list(self.status()["members"])

    def _find(self, device: str) -> Message:
        return self._roster.find(self._members(), device)

    def _read_settings(self) -> Message:
        reads, parity = self._reads, self._geometry.parity
        if reads.extra_reads > parity:
            log(
                "warning",
                f"reads.extra_reads is {reads.extra_reads}, but the array has only {parity} to read.",
            )
        return asdict(reads.settings()) | {"extra_reads": min(reads.extra_reads, parity)}

    def _describe(self, handle: Handle) -> Message:
        """All that the engine needs to know of a drive, besides its descriptor."""
        self._roster.note_opened(handle.path)
        if not handle.direct and not self._said_buffered:
            self._said_buffered = True
            log("warning", f"Direct I/O is refused for {handle.path}; it and any like it use buffered I/O.")
        handle = replace(handle, limit_descriptor=self._config.io.duration_limit)
        if handle.limit_descriptor and not handle.can_fail_fast:
            log(
                "warning",
                f"{handle.path} does not have Command Duration Limits enabled; its retries stay on.",
            )
        return {
            "handle": asdict(handle),
            "behaviour": self._emulation and self._emulation.behaviour(handle.path),
        }

    def _admit(self, device: str, force: bool, command: str, **arguments: str) -> str:
        if self._config.array.read_only:
            raise OperatorError("The array is served read-only, so its members cannot change.")
        path = stable_name(device)
        handle = self._prepare(path, force)
        with self._admitting, self._listed(path) as warnings:
            outcome = self._engine.call(command, give=[handle.fd], drive=self._describe(handle), **arguments)
        return " ".join([outcome, *warnings])

    def _prepare(self, path: str, force: bool) -> Handle:
        """Opens a drive that is about to be overwritten, if `create` would have taken it."""
        handle = None
        try:
            check_storable(path)
            handle = claim(path)
            if handle.size_bytes < (needed := self._geometry.member_bytes):
                raise OperatorError(
                    f"{path} is too small: it has {handle.size_bytes} bytes, "
                    f"and a member needs {needed} ({format_size(needed)})."
                )
            held = [] if self._was_ours(handle) else contents(handle)
            check_expendable({path: held}, force=force)
        except OperatorError as error:
            if handle:
                handle.close()
            raise OperatorError(f"{error} Nothing was written.") from None
        try:
            if held:
                erase(handle)
            reserve_metadata([handle], self._geometry)
        except BaseException:
            handle.close()
            raise
        return handle

    def _was_ours(self, handle: Handle) -> bool:
        with suppress(SuperblockError, OSError):
            return read_superblock(handle).array == self._config.array.uuid
        return False

    @contextmanager
    def _listed(self, path: str) -> Iterator[list[str]]:
        """The config learns of a drive before the array does, so no crash leaves a member it cannot find."""
        added, warnings = False, []
        try:
            added = self._roster.enlist(path)
        except OperatorError as error:  # A full or read-only root file system must not hold up a rebuild.
            warnings.append(f"{error} Add {path} to `members` by hand, or the next start will miss it.")
            log("warning", warnings[0])
        try:
            yield warnings
        except OperatorError as error:
            if added and not isinstance(error, EngineGoneError):
                self._roster.delist(path)
            raise
