"""Who the members are: which one an operator means, and the config's list of them."""

import glob
import os
import threading
from collections.abc import Mapping
from contextlib import suppress
from uuid import UUID

from toleraid.engine import NOT_FOUND

from ..common.errors import OperatorError
from ..common.location import Location
from ..common.log import log
from ..common.messages import Message
from ..config.file import edit_members, read_tables
from ..config.schema import beside_config
from ..storage import udev
from ..storage.backing import Identity, identity
from ..storage.choice import Excuse
from ..storage.discovery import ask_each, expand, peek

_REMEMBERED_PATH_BYTES = 200  # A superblock keeps only so much of a member's last path.
_MOST_OPENED = 256


class MemberPaths:
    """Members are as `status` lists them."""

    def __init__(self, location: Location, array: UUID) -> None:
        self._location = location
        self._array = array
        self._opened: dict[str, Identity | None] = {}
        self._drives: dict[str, Message | None] = {}
        self._paths: dict[str, str] = {}
        self._excuses: dict[str, Excuse] = {}
        self._editing = threading.Lock()

    def note_opened(self, path: str) -> None:
        """Remembers what the path names now, since it may later name another drive or none."""
        if len(self._opened) >= _MOST_OPENED:  # Drives that have left, or were refused.
            for unused in list(self._opened)[: _MOST_OPENED // 2]:
                if unused not in self._paths.values():
                    self._opened.pop(unused, None)
                    self._drives.pop(unused, None)
        self._opened.pop(path, None)  # So that the latest come last.
        self._opened[path] = identity(path)
        self._drives[path] = udev.describe(path)

    def note_left_out(self, excuses: Mapping[UUID, Excuse]) -> None:
        self._excuses = {str(member): excuse for member, excuse in excuses.items()}

    def with_drives(self, status: Message) -> Message:
        """Adds each member's model and serial number, which outlast its drive, and why it was left out."""
        members = [self._excused(member) for member in status["members"]]
        return status | {"members": [m | {"drive": self._drives.get(m["path"])} for m in members]}

    def _excused(self, member: Message) -> Message:
        excuse = self._excuses.get(member["uuid"])
        return member | excuse._asdict() if excuse and member["reason"] == NOT_FOUND else member

    def forget_device(self, members: list[Message], device_number: int) -> list[Message]:
        """The members that were opened on a block device that is gone. Another may soon have its number."""
        gone = [m for m in members if self._opened.get(m["path"]) == Identity(device_number, None)]
        self._opened |= {member["path"]: None for member in gone}
        return gone

    def was_opened(self, path: str | None) -> bool:
        return path in self._opened

    def by_handle(self, members: list[Message], device: str) -> Message | None:
        """The member with that UUID, or the one that was opened on that file or device number."""
        if named := identity(device):
            return _present_first([m for m in members if self._opened.get(m["path"]) == named])
        return next((m for m in members if m["uuid"] == device.lower()), None)

    def find(self, members: list[Message], device: str) -> Message:
        """Falls back on the last known path, because a dead or absent drive cannot be read."""
        members = [member for member in members if member["uuid"]]
        member = (
            self.by_handle(members, device)
            or self.by_superblock(members, device)
            or _present_first([m for m in members if m["path"] and _was_path(m["path"], device)])
        )
        if member is None:
            raise OperatorError(
                f"{device} is not a member of array {self._location.name}, and nothing was changed. "
                "`toleraid status --json` lists each member's path and UUID; give either."
            )
        return member

    def enlist(self, path: str) -> bool:
        """Makes the config find a drive. False if it already did."""
        with self._editing:
            if self._asks_udev() and (named := identity(path)) and named.inode is None:
                return False
            try:
                entries = read_tables(self._location)["array"]["members"]
                matched = {identity(match) for entry in entries for match in expand(self._location, entry)}
            except (KeyError, TypeError):
                matched = set()  # `edit_members` says what is wrong.
            if identity(path) in matched:
                return False
            edit_members(self._location, add=[path], drop=lambda _: False)
        return True

    def delist(self, path: str) -> None:
        """Drops the entries that spell out this path. A glob stays, since it may find others."""

        def spells(entry: str) -> bool:
            return entry == glob.escape(path) or str(beside_config(self._location, entry)) == path

        with self._editing:
            try:
                if not self._asks_udev():
                    edit_members(self._location, add=[], drop=spells)
            except Exception as error:  # Nothing about a config is worth stopping the array for.
                log("warning", f"{error} The config may still list {path}, which does no harm.")

    def on_members(self, members: list[Message]) -> None:
        before, self._paths = self._paths, {m["uuid"]: m["path"] for m in members if m["uuid"] and m["path"]}
        for member, path in before.items():
            if member not in self._paths and path not in self._paths.values():
                self.delist(path)
        # Its path may have been that of a member who left while it was being added.
        for joined in members if before else ():
            if joined["uuid"] not in before and joined["state"] not in ("missing", "failed"):
                with suppress(OperatorError):  # The command that added it has warned of that.
                    self.enlist(joined["path"])

    def _asks_udev(self) -> bool:
        table = read_tables(self._location).get("array")
        return isinstance(table, dict) and "members" not in table

    def by_superblock(self, members: list[Message], device: str) -> Message | None:
        seen = ask_each(peek, [device])[device]
        if isinstance(seen, Exception) or seen.superblock.array != self._array:
            return None
        return next((m for m in members if m["uuid"] == str(seen.superblock.member)), None)


def _present_first(members: list[Message]) -> Message | None:
    """The last path of one that failed or left may be where another is now."""
    return min(members, key=lambda m: (m["state"] == "missing", m["state"] == "failed"), default=None)


def _was_path(remembered: str, device: str) -> bool:
    cut = os.fsencode(device)[:_REMEMBERED_PATH_BYTES].decode(errors="replace")
    return remembered == cut or os.path.realpath(remembered) == os.path.realpath(device)
