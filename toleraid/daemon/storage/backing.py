"""Which storage a path really names, seen through links, partitions and loop devices."""

import os
import stat
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

_SYSFS_SECTOR_BYTES = 512
_ENDLESS = 1 << 63
_BY_ID = Path("/dev/disk/by-id")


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

    def overlaps(self, other: "Backing") -> bool:
        return self.layers[-1] == other.layers[-1] and self.start < other.end and other.start < self.end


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


def stable_name(path: str) -> str:
    """A name that outlasts a reboot, if the drive has one. Model and serial number come first."""
    named = identity(path)
    if named is None or named.inode is not None or path.startswith("/dev/disk/"):
        return path
    links = [link for link in _BY_ID.glob("*") if identity(link) == named]
    opaque = ("wwn-", "nvme-eui.", "nvme-nvme.")
    return str(min(links, key=lambda link: (link.name.startswith(opaque), link.name), default=path))


def _trace(named: Identity) -> Backing:
    if named.inode is None:
        folder = Path(f"/sys/dev/block/{os.major(named.device)}:{os.minor(named.device)}")
        with suppress(OSError):
            size = _number(folder / "size") * _SYSFS_SECTOR_BYTES
            if (folder / "partition").exists():
                disk = _trace(_block_identity(folder / ".."))
                return _carve(named, disk, _number(folder / "start") * _SYSFS_SECTOR_BYTES, size)
            file = os.fsdecode((folder / "loop/backing_file").read_bytes().removesuffix(b"\n"))
            if below := backing_of(file):
                if below.layers[0].inode is not None:
                    below = below._replace(backing_file=file)
                return _carve(named, below, _number(folder / "loop/offset"), size)
    return Backing((named,), 0, _ENDLESS)


def _carve(named: Identity, whole: Backing, offset: int, size: int) -> Backing:
    start = whole.start + offset
    return Backing((named, *whole.layers), start, start + size, whole.backing_file)


def _block_identity(folder: Path) -> Identity:
    major, minor = (folder / "dev").read_text().split(":")
    return Identity(os.makedev(int(major), int(minor)), None)


def _number(file: Path) -> int:
    return int(file.read_text())
