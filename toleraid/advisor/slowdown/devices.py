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
        r"(?:dm-|md|md_d|loop|nbd|drbd|bcache|zd)\d+|(?:md/|mapper/|mpath).+"
    ),
    "a path to another device": re.compile(r"nvme\d+c\d+n\d+"),
    "not a drive": re.compile(r"(?:z?ram|sr|scd|fd|mtdblock|mmcblk\d+boot)\d+"),
}


def why_no_drive(name: str) -> str | None:
    """None for a drive, and for a name that says nothing."""
    return next((why for why, form in _NOT_DRIVES.items() if form.fullmatch(_short(name))), None)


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
    return name.removeprefix("/dev/")
