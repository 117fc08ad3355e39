"""What a device's name says about it, and which devices the user chose."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from fnmatch import fnmatchcase
from functools import lru_cache

_LETTERED = r"(?:[shv]d|xvd|dasd)[a-z]+"
_NUMBERED = r"(?:nvme\d+n\d+|mmcblk\d+|pmem\d+|cciss[/!]c\d+d\d+|[rn]bd\d+)"
_DRIVE = re.compile(rf"{_LETTERED}|{_NUMBERED}|(?:ata|scsi|wwn|nvme|usb|virtio|pci)-.+")
_NOT_DRIVES = {
    "a partition": re.compile(rf"{_LETTERED}\d+|(?:{_NUMBERED}|md\d+|loop\d+)p\d+|.+-part\d+"),
    "stacked on other devices": re.compile(
        r"(?:dm-|md|md_d|loop|nbd|drbd|bcache|zd)\d+|(?:md/|mapper/|mpath|luks-).+|.+_crypt"
    ),
    "a path to another device": re.compile(r"nvme\d+c\d+n\d+"),
    "not a drive": re.compile(r"(?:z?ram|sr|scd|fd|mtdblock|mmcblk\d+boot)\d+"),
}


# Without -p, sar has only numbers. The kernel's devices.txt fixes these majors, and each one's minors a disk.
_NUMBERS = re.compile(r"dev(\d{1,4})-(\d{1,7})")
_DISK_MAJORS = {
    **dict.fromkeys((8, *range(65, 72), *range(104, 112), *range(128, 136), 202), 16),
    **dict.fromkeys((3, 22, 33, 34), 64),
    179: 8,
    259: 1,  # NVMe, in practice.
}
_OTHER_MAJORS = {1: "ram0", 2: "fd0", 7: "loop0", 9: "md0", 11: "sr0", 43: "nbd0", 147: "drbd0", 230: "zd0"}


def why_no_drive(name: str) -> str | None:
    """None for a drive, and for a name that says nothing."""
    return next((why for why, form in _NOT_DRIVES.items() if form.fullmatch(_short(name))), None)


def unfixed_majors(names: Iterable[str]) -> set[str]:
    """Those that the kernel hands out as they are needed, to virtual disks and to volumes alike."""
    return {found[1] for name in names if (found := _NUMBERS.fullmatch(_short(name)))}


def is_known_drive(name: str) -> bool:
    return bool(_DRIVE.fullmatch(_short(name))) and not why_no_drive(name)


def mixes_nvme_with_others(names: Iterable[str]) -> bool:
    return len({_short(name).startswith("nvme") for name in names if is_known_drive(name)}) > 1


def matching(patterns: Sequence[str], group: str, name: str) -> list[str]:
    """A pattern may give a path's last part alone, or put the group in front."""
    spellings = name, name.rpartition("/")[2], f"/dev/{name}", f"{group.rpartition('/')[2]}/{name}"
    return [each for each in patterns if any(s == each or fnmatchcase(s, each) for s in spellings)]


def is_literal(pattern: str) -> bool:
    return "*" not in pattern and "?" not in pattern


@lru_cache(1 << 15)
def identity(name: str) -> str:
    """The same for names that differ only in case, spacing or Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def natural_order(name: str) -> list[tuple[int, str]]:
    """disk2 before disk10."""
    return [(len(part) if part.isdigit() else 0, part) for part in re.split(r"(\d+)", name)]


def _short(name: str) -> str:
    """For numbers, the name of a device of that kind."""
    name = name.casefold()
    if not (found := _NUMBERS.fullmatch(name)):
        return name.removeprefix("/dev/")
    major, minor = map(int, found.groups())
    if major not in _DISK_MAJORS:
        return _OTHER_MAJORS.get(major, name)
    return "nvme0n1" if major == 259 else "sda1" if minor % _DISK_MAJORS[major] else "sda"
