"""What udev knows of drives. With no udev daemon sysfs still answers, and with no libudev nothing does."""

import os
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from ..common.errors import OperatorError
from ..common.messages import Message
from .backing import identity, is_held
from .names import stable_name

_CONTROL_SOCKET = Path("/run/udev/control")
# Reading an NBD device could wait for this very daemon. The rest cannot be members.
_NEVER_MEMBERS = ("nbd", "ram", "zram", "sr", "fd")


def _context() -> Any:
    """Raises ImportError without libudev."""
    import pyudev

    return pyudev.Context()


def candidates() -> list[str]:
    """Every block device that could be a member."""
    try:
        devices = list(_context().list_devices(subsystem="block"))
    except ImportError:
        raise OperatorError(
            "The config lists no `members`, and libudev is not installed to find them. Nothing was changed. "
            'List them, for instance as members = ["/dev/disk/by-id/*"].'
        ) from None
    return [stable_name(device.device_node) for device in devices if _could_be_member(device)]


def describe(path: str) -> Message | None:
    """The model, serial number and by-id path of a block device, as far as they are known."""
    if (named := identity(path)) is None or named.inode is not None:
        return None
    by_id = stable_name(os.path.realpath(path))
    found: Message = {
        "model": None,
        "serial": None,
        "by_id": by_id if by_id.startswith("/dev/disk/") else None,
    }
    with suppress(ImportError, LookupError, OSError):
        import pyudev

        device = pyudev.Devices.from_device_number(_context(), "block", named.device)
        disk = device.parent if device.device_type == "partition" else device
        found["model"] = _first(disk, ["ID_MODEL"], ["device/model"])
        found["serial"] = _first(disk, ["ID_SERIAL_SHORT", "ID_SERIAL"], ["serial", "device/serial"])
    return found


def watch(on_removed: Callable[[int], None], on_arrived: Callable[[str], None]) -> str | None:
    """Reports device numbers that go and nodes that come, from a thread. Returns why not, if it cannot."""
    if not _CONTROL_SOCKET.exists():
        return "no udev is running"
    try:
        import pyudev

        monitor = pyudev.Monitor.from_netlink(_context())
        monitor.filter_by("block")
        monitor.start()
    except (ImportError, OSError) as error:
        return f"udev cannot be reached ({error})"

    def relay() -> None:
        while True:
            with suppress(OSError):  # The socket overflowed, and some events are lost.
                device = monitor.poll()
                if device.action == "remove":
                    on_removed(device.device_number)
                elif device.action in ("add", "change") and _could_be_member(device):
                    on_arrived(device.device_node)

    threading.Thread(target=relay, daemon=True).start()
    return None


def _could_be_member(device: Any) -> bool:
    if not device.device_node or device.sys_name.startswith(_NEVER_MEMBERS):
        return False
    folder = Path(device.sys_path)
    try:
        return int((folder / "size").read_text()) > 0 and not is_held(device.device_node)
    except (OSError, ValueError):
        return False


def _first(device: Any, properties: list[str], attributes: list[str]) -> str | None:
    values = [device.properties.get(name) for name in properties]
    values += [os.fsdecode(device.attributes.get(name) or b"") for name in attributes]
    return next((text for value in values if value and (text := value.strip())), None)
