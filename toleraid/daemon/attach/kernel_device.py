"""An attached array as the kernel has it: its /dev/nbdN, its stable name, and who is using it.

Which array a device belongs to is kept in the device's own `backend` string, so no record of ours can
go stale. The udev rule reads the stable name from there too.
"""

import errno
import fcntl
import os
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from toleraid.nbd import kernel

from ..common.location import SYSTEM_SOCKET_FOLDER, Location
from ..common.processes import open_files

DEV = Path("/dev")
RUN_FOLDER = SYSTEM_SOCKET_FOLDER

_BACKEND = re.compile(r"toleraid (\S+) (\S+) (\S+)")
_UDEV_PROCESSES = ("systemd-udevd", "(udev-worker)", "udevd")


def device_name(name: str) -> str:
    """Spells as +XX each byte that fstab, udev or a shell would read as more than a letter."""
    return re.sub(rb"^\.|[^\w.:@-]", lambda byte: b"+%02x" % byte[0][0], os.fsencode(name)).decode()


class ArrayIdentity(NamedTuple):
    uuid: str
    name: str
    origin: str
    """Stands for the config's path, so that ARRAY finds its device with no daemon and no readable config."""

    @classmethod
    def of(cls, location: Location, uuid: str = "") -> "ArrayIdentity":
        origin = f"{zlib.crc32(os.fsencode(location.config)):08x}"
        return cls(device_name(uuid), device_name(location.name), origin)  # Each must stay one word.

    @property
    def backend(self) -> str:
        return f"toleraid {self.uuid} {self.name} {self.origin}"

    @property
    def path(self) -> Path:
        return DEV / "toleraid" / self.name

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Held while a device of this name is connected, offered a link or disconnected. Never across I/O."""
        RUN_FOLDER.mkdir(mode=0o755, exist_ok=True)
        fd = os.open(RUN_FOLDER / f"{self.name}.attach", os.O_RDONLY | os.O_CREAT, 0o600)
        try:
            fcntl.flock(fd, fcntl.LOCK_EX)
            yield
        finally:
            os.close(fd)


class Device(NamedTuple):
    number: int
    identity: ArrayIdentity

    @property
    def node(self) -> Path:
        return DEV / f"nbd{self.number}"

    @property
    def keeper_file(self) -> Path:
        """Keepers hold a shared lock on it, and end when it is removed."""
        return RUN_FOLDER / f"nbd{self.number}.keeper"

    @property
    def size_bytes(self) -> int:
        return int(self._attribute("size")) * 512

    @property
    def read_only(self) -> bool:
        return self._attribute("ro") == "1"

    def is_connected(self) -> bool:
        try:
            return self._attribute("backend") == self.identity.backend
        except OSError as error:
            if error.errno in (errno.ENOENT, errno.ENODEV):
                return False
            raise

    def publish(self) -> None:
        """Makes the stable name. udev, given our rule, makes the same link and also tells systemd."""
        path, target = self.identity.path, f"../{self.node.name}"
        path.parent.mkdir(mode=0o755, exist_ok=True)
        if not path.is_symlink() or os.readlink(path) != target:
            path.unlink(missing_ok=True)
            with suppress(FileExistsError):  # udev was quicker.
                path.symlink_to(target)
        kernel.announce(self.number)

    def read_partitions(self) -> None:
        """The first open does that, and waits for a daemon. So the first must not be that of `detach`."""
        with suppress(OSError):
            os.close(os.open(self.node, os.O_RDONLY))

    def withdraw(self) -> None:
        """A name left behind would lead to whatever is next connected under this number."""
        self.keeper_file.unlink(missing_ok=True)
        self.identity.path.unlink(missing_ok=True)
        kernel.announce(self.number)

    def claim(self) -> int | None:
        """An exclusive descriptor, or None if it is mounted, beneath another device, or open elsewhere."""
        if self._openers():
            return None
        try:
            return os.open(self.node, os.O_RDONLY | os.O_EXCL)
        except OSError as error:
            if error.errno == errno.EBUSY:
                return None
            raise

    def describe_use(self) -> str:
        folder = kernel.SYS_BLOCK / self.node.name
        parts = [folder, *folder.glob(f"{self.node.name}p*")]
        numbers = {(part / "dev").read_text().strip() for part in parts}
        mounts = [
            line.split() for line in Path("/proc/self/mountinfo").read_text(errors="replace").split("\n")
        ]
        uses = [
            *(f"mounted on {_unescaped(mount[4])}" for mount in mounts if mount and mount[2] in numbers),
            *(f"held by {holder.name}" for part in parts for holder in part.glob("holders/*")),
            *self._openers(),
        ]
        return " and ".join(uses) or "in use, perhaps as swap or mounted in a container"

    def _openers(self) -> list[str]:
        """Those whom O_EXCL does not see."""
        ours = re.compile(rf"{re.escape(str(self.node))}(p\d+)?\n?")
        found = []
        for file in kernel.SYS_BLOCK.glob("loop*/loop/backing_file"):
            with suppress(OSError):
                if ours.fullmatch(file.read_text(errors="replace")):
                    found.append(f"held by {file.parents[1].name}")
        for pid in filter(str.isdecimal, os.listdir("/proc")):
            with suppress(OSError):
                if any(map(ours.fullmatch, open_files(int(pid)).values())):
                    command = Path(f"/proc/{pid}/comm").read_text(errors="replace").strip()
                    if command not in _UDEV_PROCESSES:  # It only looks, and does so after every writer.
                        found.append(f"open in process {pid} ({command})")
        return found

    def _attribute(self, name: str) -> str:
        return (kernel.SYS_BLOCK / self.node.name / name).read_text(errors="replace").rstrip("\n")


def devices() -> list[Device]:
    matches = {number: _BACKEND.fullmatch(backend) for number, backend in kernel.backends().items()}
    return [Device(number, ArrayIdentity(*match.groups())) for number, match in matches.items() if match]


def find_device(location: Location) -> Device | None:
    wanted = ArrayIdentity.of(location)
    return next((device for device in devices() if device.identity._replace(uuid="") == wanted), None)


def _unescaped(field: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda octal: chr(int(octal[1], 8)), field)
