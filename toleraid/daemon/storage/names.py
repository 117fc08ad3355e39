"""The name to record for a drive: one that comes from the hardware, and outlasts a reboot and a wipe."""

import os
import re
from pathlib import Path

from toleraid.drives.opening import disks_under, sysfs_folder, sysfs_number

from .backing import identity

_DISK_LINKS = Path("/dev/disk")

# Best first. Others in by-id, such as lvm-pv-uuid-*, come from what the drive holds.
_READABLE = re.compile(
    r"(ata|usb|virtio|mmc|ieee1394|dm-name|md-name)-|scsi-[0S]|nvme-(?!eui\.|nvme\.|uuid\.)"
)
_OPAQUE = re.compile(r"(wwn|scsi|nvme|dm-uuid|md-uuid)-")
# These do not depend on what the member holds either, so an operator may choose them.
_OTHER_LASTING_FOLDERS = "by-path", "by-partuuid", "by-partlabel", "by-vdev"


def stable_name(path: str) -> str:
    named = identity(path)
    if named is None or named.inode is not None:
        return path
    given, namespace = Path(path), _nvme_namespace(named.device)
    ranks = {
        link: _rank(link.name, namespace) for link in _DISK_LINKS.glob("by-id/*") if identity(link) == named
    }
    lasting = sorted((rank, str(link)) for link, rank in ranks.items() if rank is not None)
    if given.parent.parent != _DISK_LINKS:
        return lasting[0][1] if lasting else path
    if given.parent.name in _OTHER_LASTING_FOLDERS or ranks.get(given) in (0, 1):
        return path
    return lasting[0][1] if lasting else os.path.realpath(path)


def _rank(name: str, namespace: int | None) -> int | None:
    if _READABLE.match(name):
        # Without the namespace's number it goes to whichever of a drive's namespaces comes last.
        is_obsolete = name.startswith("nvme-") and not re.search(rf"_{namespace}(-part\d+)?$", name)
        return 2 if is_obsolete else 0
    return 1 if _OPAQUE.match(name) else None


def _nvme_namespace(device_number: int) -> int | None:
    return sysfs_number(next(disks_under(sysfs_folder(device_number))) / "nsid")
