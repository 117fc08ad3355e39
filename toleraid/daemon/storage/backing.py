"""Which storage a path really names, seen through links, partitions, loop devices and several paths."""

import os
import stat
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from toleraid.drives.opening import disks_under, sysfs_folder

_SYSFS_SECTOR_BYTES = 512
_ENDLESS = 1 << 63
_BLOCK_DEVICES = Path("/sys/class/block")


class Identity(NamedTuple):
    """The same for every name of one file or block device."""

    device: int
    inode: int | None
    """None for a block device."""


class Backing(NamedTuple):
    layers: tuple[Identity, ...]
    """The thing named, then whatever it is carved from."""
    start: int
    end: int
    """Bytes of the last layer."""
    backing_file: str | None = None
    wwid: str | None = None
    """Of the last layer, if that is a disk. Every path to it has the same, and a device number of its own."""

    def overlaps(self, other: "Backing") -> bool:
        same = self.layers[-1] == other.layers[-1] or (self.wwid is not None and self.wwid == other.wwid)
        return same and self.start < other.end and other.start < self.end


def identity(path: str | Path) -> Identity | None:
    try:
        status = os.stat(path)
    except (OSError, ValueError):
        return None
    if stat.S_ISBLK(status.st_mode):
        return Identity(status.st_rdev, None)
    return Identity(status.st_dev, status.st_ino)


def backing_of(path: str) -> Backing | None:
    named = identity(path)
    return named and _trace(named)


def loop_devices() -> Iterator[tuple[str, Backing]]:
    """Every loop device that is attached to something."""
    for marker in Path("/sys/block").glob("loop*/loop"):
        with suppress(OSError):  # Detached meanwhile.
            yield f"/dev/{marker.parent.name}", _trace(_block_identity(marker.parent))


def other_paths(place: Backing) -> list[str]:
    """The nodes that reach the same bytes over another cable, other than those that it is itself made of."""
    if place.wwid is None:
        return []
    beneath = set(disks_under(sysfs_folder(place.layers[0].device)))
    found: dict[str, Backing] = {}
    for folder in _BLOCK_DEVICES.iterdir():
        with suppress(OSError, ValueError):  # It has gone meanwhile, or is a hidden path of NVMe.
            if (other := _trace(_block_identity(folder))).overlaps(place) and beneath.isdisjoint(
                disks_under(folder)
            ):
                found[f"/dev/{folder.name}"] = other
    # A claim on a partition covers its disk, which would say nothing of the partition beside it.
    alike = [node for node, other in found.items() if (other.start, other.end) == (place.start, place.end)]
    return alike or list(found)


def is_held(path: str) -> bool:
    """Whether it is a path of a multipath device, or the inside of some other mapping."""
    return bool(holders_of(path))


def holders_of(path: str) -> list[str]:
    """The kernel's names of the devices that are built on it."""
    if (named := identity(path)) is None or named.inode is not None:
        return []
    return sorted(holder.name for holder in sysfs_folder(named.device).glob("holders/*"))


def _trace(named: Identity) -> Backing:
    if named.inode is None:
        folder = sysfs_folder(named.device)
        with suppress(OSError):
            size = _number(folder / "size") * _SYSFS_SECTOR_BYTES
            if (folder / "partition").exists():
                disk = _trace(_block_identity(folder / ".."))
                return _carve(named, disk, _number(folder / "start") * _SYSFS_SECTOR_BYTES, size)
            if wwid := _wwid(folder):
                return Backing((named,), 0, _ENDLESS, wwid=wwid)
            file = os.fsdecode((folder / "loop/backing_file").read_bytes().removesuffix(b"\n"))
            if below := backing_of(file):
                if below.layers[0].inode is not None:
                    below = below._replace(backing_file=file)
                return _carve(named, below, _number(folder / "loop/offset"), size)
    return Backing((named,), 0, _ENDLESS)


def _wwid(folder: Path) -> str | None:
    """SCSI keeps it with the device, and NVMe with the namespace. A multipath device has its paths' own."""
    with suppress(OSError):
        if (folder / "dm/uuid").read_bytes().startswith(b"mpath-"):
            return next(filter(None, map(_wwid, folder.glob("slaves/*"))), None)
    for file in folder / "wwid", folder / "device/wwid":
        with suppress(OSError):
            return os.fsdecode(file.read_bytes()).strip() or None
    return None


def _carve(named: Identity, whole: Backing, offset: int, size: int) -> Backing:
    start = whole.start + offset
    return Backing((named, *whole.layers), start, start + size, whole.backing_file, whole.wwid)


def _block_identity(folder: Path) -> Identity:
    major, minor = (folder / "dev").read_text().split(":")
    return Identity(os.makedev(int(major), int(minor)), None)


def _number(file: Path) -> int:
    return int(file.read_text())
