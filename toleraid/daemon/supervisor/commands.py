"""What a served array can be asked over its control socket. Each command runs on its own thread."""

import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import asdict, replace

from toleraid.drives import Handle
from toleraid.engine import Settings
from toleraid.ondisk import Geometry, Layout, SuperblockError

from ..common.errors import OperatorError
from ..common.location import Location
from ..common.log import log
from ..common.messages import Message
from ..common.text import format_size
from ..config.file import check_storable
from ..config.schema import BehaviourTable, Config, ReadsTable, validated
from ..storage import udev
from ..storage.backing import identity
from ..storage.discovery import where_to_look
from ..storage.metadata import OverwrittenError, read_sighting, reserve_metadata
from ..storage.names import stable_name
from ..storage.overwrite import check_expendable, claim, contents, erase
from .control_server import Commands, wait_for
from .emulation import Emulation
from .engine_link import EngineGoneError, EngineLink
from .latecomers import Latecomers
from .member_paths import MemberPaths


class ServedArray:
    """A `device` is an absolute path, or a member's UUID."""

    engine: EngineLink
    _geometry: Geometry

    def __init__(self, location: Location, config: Config) -> None:
        self.config = config
        self.member_paths = MemberPaths(location, config.array.uuid)
        self._location = location
        self._emulation = Emulation(location, config.emulation) if config.emulation else None
        self._said_buffered = False
        self._admitting = threading.Lock()
        self._latecomers = Latecomers(self.on_arrived)
        self._last_members: list[Message] = []
        self._were_out: set[str] = set()
        """Members that may have come back by themselves, just as an operator was about to add them."""
        self.daemon: Message = {"emulated": self._emulation is not None}
        """What `status` says about the processes."""
        self.restart_state: Message = {}
        """What the last engine wanted the next to know."""

    def start(self, engine: EngineLink, geometry: Geometry, handles: Sequence[Handle]) -> None:
        """Again for each engine, if one dies."""
        self.engine, self._geometry = engine, geometry
        self.daemon |= engine.call(
            "start",
            give=[handle.fd for handle in handles],
            array=str(self.config.array.uuid),
            settings=self._settings(),
            restart_state=self.restart_state,
            drives=[self._describe(handle) for handle in handles],
        )
        # The operator accepted the risk of one start.
        unforced = self.config.array.model_copy(update={"force": False})
        self.config = self.config.model_copy(update={"array": unforced})

    def commands(self) -> Commands:
        commands = self.status, self.wait, self.scrub, self.cancel_scrub, self.damage, self.initialise
        settings = self.set_reads, self.emulate, self.emulation
        membership = self.fail, self.remove, self.add, self.replace, self.grow
        return {command.__name__: command for command in (*commands, *settings, *membership)}

    def completed(self, status: Message) -> Message:
        """With what only the supervisor knows."""
        status = self.member_paths.with_drives(status)
        self._last_members = status["members"]
        self._were_out = {
            member["uuid"]
            for member in status["members"]
            if member["uuid"] in self._were_out or member["state"] in ("failed", "missing")
        }
        return status | {"daemon": self.daemon}

    def status(self) -> Message:
        return self.completed(self.engine.call("status"))

    def wait(self) -> Message:
        return self.completed(self.engine.outcome("wait", wait_for, afresh=True))

    def initialise(self) -> None:
        self.engine.call("initialise")

    def configure(self, config: Config) -> None:
        old, self.config = self.config, config
        self.engine.call("configure", settings=self._settings())
        if config.emulation and config.emulation != old.emulation:
            self._emulation = Emulation(self._location, config.emulation)
            self._send_behaviours(self._emulation)

    def scrub(self, repair: bool, wait: bool) -> Message:
        self.engine.call("start_scrub", repair=bool(repair))
        result: Message = self.engine.outcome("scrub_result", wait_for) if wait else self.status()["scrub"]
        return result

    def cancel_scrub(self) -> Message:
        return dict(self.engine.call("cancel_scrub"))

    def damage(self) -> list[Message]:
        return list(self.engine.call("damage"))

    def set_reads(self, reads: Message) -> None:
        """Takes keys of the config's [reads], and leaves the others as they are."""
        table = validated(ReadsTable, self.config.reads.model_dump() | reads, source="the request")
        self.configure(self.config.model_copy(update={"reads": table}))
        log("info", f"Reads now follow the {table.policy} policy.")

    def emulate(self, device: str | None, behaviour: Message) -> None:
        """Takes keys of the config's [emulation], for one member or for all."""
        emulation = self._emulated()
        table = validated(BehaviourTable, behaviour, source="the request")
        emulation.change(self._find(device)["path"] if device else None, table)
        self._send_behaviours(emulation)

    def emulation(self, device: str) -> Message:
        return self._emulated().describe(self._find(device)["path"])

    def fail(self, device: str) -> str:
        member = self._find(device)
        self.engine.call("fail", member=member["uuid"])
        return f"{member['path']} is marked failed."

    def remove(self, device: str) -> str:
        member = self._find(device)
        self.engine.call("remove", member=member["uuid"])
        return f"{member['path']} has left the array."

    def add(self, device: str, force: bool) -> str:
        member = self.member_paths.by_handle(self._members(), device)
        if member and self.engine.call("holds", member=member["uuid"]):
            if member["state"] == "rebuilding":  # Perhaps udev was quicker than the operator.
                return f"{device} is already catching up."
            if member["state"] in ("active", "spare") and member["uuid"] in self._were_out:
                return f"{device} is back already."
            if member["state"] not in ("failed", "missing", "lagging"):
                raise OperatorError(
                    f"{device} is already in this array ({member['state']}). Nothing was changed."
                )
            return str(self.engine.call("readd", member=member["uuid"]))
        path = member["path"] if member and not device.startswith("/") else device
        return self._admit(path, force, "add")

    def replace(self, old: str, new: str, force: bool) -> str:
        leaving = self._find(old)["uuid"]
        member = self.member_paths.by_handle(self._members(), new)
        if not member or not self.engine.call("holds", member=member["uuid"]):
            self.engine.call("check_replaceable", old=leaving)
            return self._admit(new, force, "replace", old=leaving)
        if member["state"] != "spare":
            raise OperatorError(
                f"{new} is already in this array ({member['state']}), and nothing was changed. "
                "Name a spare or a new drive. `add` takes a failed one back, to catch up."
            )
        return str(self.engine.call("replace_by_spare", old=leaving, spare=member["uuid"]))

    def grow(self) -> Message:
        old_bytes, fields = self._geometry.size_bytes, self.engine.call("grow")
        self._geometry = Geometry(**fields | {"layout": Layout(fields["layout"])})
        size_bytes = self._geometry.size_bytes
        log("info", f"The array has grown from {format_size(old_bytes)} to {format_size(size_bytes)}.")
        return {"old_size_bytes": old_bytes, "size_bytes": size_bytes}

    def on_removed(self, device_number: int) -> None:
        for member in self.member_paths.forget_device(self._members(), device_number):
            self.engine.call("unplugged", member=member["uuid"])

    def on_arrived(self, node: str) -> None:
        """Takes back a member that is missing. Only an operator may add any other drive."""
        status = self.status()
        # In an outage, members that failed with it are as welcome as those known to be absent.
        welcome = ("missing", "failed") if status["state"] == "failed" else ("missing",)
        awaited = [member for member in status["members"] if member["uuid"] and member["state"] in welcome]
        if not awaited or self.config.array.read_only or self.member_paths.by_handle(status["members"], node):
            return
        listed = {identity(path): path for path in where_to_look(self._location, self.config.array.members)}
        serial = (udev.describe(node) or {}).get("serial")
        if identity(node) not in listed:
            # It may have a new name. But a copy of a member, somebody's backup, must not be taken for it.
            awaited = [m for m in awaited if serial and serial == (m["drive"] or {}).get("serial")]
        if awaited and self.member_paths.by_superblock(awaited, node):
            self._admit(listed.get(identity(node), node), False, "add")

    def look_for_latecomers(self) -> None:
        missing = [m for m in self._last_members if m["uuid"] and m["state"] == "missing"]
        unheld = {
            m["path"]: m["uuid"]
            for m in missing
            if not self.member_paths.by_handle(self._last_members, m["path"])
        }
        self._latecomers.look({} if self.config.array.read_only else unheld)

    def _emulated(self) -> Emulation:
        if self._emulation is None:
            raise OperatorError("This array's drives are not emulated. Serve it with --emulate first.")
        return self._emulation

    def _members(self) -> list[Message]:
        return list(self.status()["members"])

    def _find(self, device: str) -> Message:
        return self.member_paths.find(self._members(), device)

    def _send_behaviours(self, emulation: Emulation) -> None:
        paths = [member["path"] for member in self._members() if self.member_paths.was_opened(member["path"])]
        self.engine.call("emulate", behaviours={path: emulation.behaviour(path) for path in paths})

    def _settings(self) -> Message:
        reads, parity = self.config.reads, self._geometry.parity
        if reads.extra_reads > parity:
            log(
                "warning",
                f"reads.extra_reads is {reads.extra_reads}, but the array has only {parity} to read.",
            )
        settings = asdict(self.config.settings())
        settings["reads"]["extra_reads"] = min(reads.extra_reads, parity)
        for key in "stage", "outwait_kernel":
            if settings[key] == getattr(Settings(), key):
                del settings[key]  # An engine fills in a missing field, but refuses one that it predates.
        return settings

    def _describe(self, handle: Handle) -> Message:
        """All that the engine needs to know of a drive, besides its descriptor."""
        self.member_paths.note_opened(handle.path)
        if not handle.direct and not self._said_buffered:
            self._said_buffered = True
            log("warning", f"Direct I/O is refused for {handle.path}; it and any like it use buffered I/O.")
        handle = replace(handle, limit_descriptor=self.config.io.duration_limit)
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
        if self.config.array.read_only:
            raise OperatorError("The array is served read-only, so its members cannot change.")
        path = stable_name(device)
        handle = self._prepare(path, force)
        with self._admitting, self._listed(path) as warnings:
            outcome = self.engine.call(command, give=[handle.fd], drive=self._describe(handle), **arguments)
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
        try:
            seen = read_sighting(handle)
        except OverwrittenError as error:
            return error.holding is None and error.sighting.superblock.array == self.config.array.uuid
        except (SuperblockError, OSError):
            return False
        return seen.superblock.array == self.config.array.uuid

    @contextmanager
    def _listed(self, path: str) -> Iterator[list[str]]:
        """The config learns of a drive before the array does, so no crash leaves a member it cannot find."""
        added, warnings = False, []
        try:
            added = self.member_paths.enlist(path)
        except OperatorError as error:  # A full or read-only root file system must not hold up a rebuild.
            warnings.append(f"{error} Add {path} to `members` by hand, or the next start will miss it.")
            log("warning", warnings[0])
        try:
            yield warnings
        except OperatorError:
            with suppress(EngineGoneError):  # If the array may have taken the drive, it stays listed.
                if added and not any(member["path"] == path for member in self._members()):
                    self.member_paths.delist(path)
            raise
