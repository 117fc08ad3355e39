"""What this machine's own configuration has to do with a handover. None of it is changed."""

import re
import shlex
import subprocess
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from toleraid.ondisk.md import MdArray

from ..attach.attachment import is_served
from ..attach.kernel_device import ArrayIdentity, find_device
from ..common.errors import OperatorError
from ..common.location import SYSTEM_CONFIG_FOLDER, Location

FSTAB = Path("/etc/fstab")
MDADM_CONFS = Path("/etc/mdadm/mdadm.conf"), Path("/etc/mdadm.conf")

_SYSTEMCTL_SECONDS = 30
_WOULD_START = {"enabled", "enabled-runtime", "active", "activating", "reloading", "deactivating"}
_NEW_INITRAMFS = "and renew the initramfs (update-initramfs -u, or dracut -f)"


def check_left_alone(location: Location) -> None:
    """Raises OperatorError if the array is in use, or something would put it in use again."""
    if units := [unit for unit in _units(location) if _would_start(unit)]:
        raise OperatorError(
            f"systemd runs array {location.name}, or would start it again. Unmount it, and run: "
            f"{shlex.join(['systemctl', 'disable', '--now', *units])}."
        )
    for number, line in _lines(FSTAB):
        if not set(_units(location)).isdisjoint(re.findall(r"x-systemd\.(?:requires|wants)=([^,\s]+)", line)):
            raise OperatorError(
                f"Line {number} of {FSTAB} would start the daemon again. Take its unit out of that."
            )
    if device := find_device(location):
        raise OperatorError(f"The array is attached as {device.identity.path}. Unmount it, and `detach` it.")
    if is_served(location):
        raise OperatorError(f"Array {location.name} is being served. Stop its daemon first.")


def steps_after_adoption(location: Location, array: MdArray) -> list[str]:
    argument, path = shlex.quote(location.argument), ArrayIdentity.of(location).path
    mentions = [
        f"line {number} of {file}"
        for file in MDADM_CONFS
        for number, line in _lines(file)
        if array.uuid.hex in re.sub(r"[:.-]", "", line.lower())
    ]
    if units := _units(location):
        start = f"toleraid install-units, then {shlex.join(['systemctl', 'enable', '--now', units[0]])}"
    else:
        start = f"toleraid serve {argument}, and for a block device: toleraid attach {argument}"
    return [
        f"In mdadm.conf, remove the ARRAY line with UUID={array.uuid_text}{_places(mentions)}, "
        f"{_NEW_INITRAMFS}.",
        f"In fstab and crypttab, put {path} in place of the md device{_places(_fstab_lines('/dev/md'))}. "
        "Lines with the UUID or LABEL of a file system, and LVM, need no change.",
        f"Start it: {start}",
    ]


def steps_after_release(location: Location, array: MdArray, paths: list[str]) -> list[str]:
    path = ArrayIdentity.of(location).path
    assemble = shlex.join(["mdadm", "--assemble", "/dev/mdX", *paths])
    return [
        f"Unless udev already has (see /proc/mdstat), start it with a free number for X: {assemble}",
        f"To mdadm.conf add: ARRAY /dev/mdX metadata=1.{array.minor} UUID={array.uuid_text}, "
        f"{_NEW_INITRAMFS}.",
        f"In fstab and crypttab, put the md device in place of {path}{_places(_fstab_lines(str(path)))}.",
    ]


def _units(location: Location) -> list[str]:
    """They find a config only in the system's folder. The first starts the second."""
    if location.config.parent != SYSTEM_CONFIG_FOLDER:
        return []
    return [f"{template}@{location.name}.service" for template in ("toleraid-attach", "toleraid")]


def _would_start(unit: str) -> bool:
    answers = set()
    for question in "is-enabled", "is-active":
        with suppress(FileNotFoundError):
            try:
                argv = ["systemctl", question, "--", unit]
                answers.add(
                    subprocess.run(argv, capture_output=True, timeout=_SYSTEMCTL_SECONDS).stdout.strip()
                )
            except subprocess.TimeoutExpired:
                raise OperatorError(f"systemctl does not say whether {unit} would start the array.") from None
    return any(answer.decode(errors="replace") in _WOULD_START for answer in answers)


def _lines(file: Path) -> Iterator[tuple[int, str]]:
    with suppress(OSError):
        for number, line in enumerate(file.read_text(errors="replace").splitlines(), 1):
            if not line.lstrip().startswith("#"):
                yield number, line


def _fstab_lines(prefix: str) -> list[str]:
    return [f"line {number} of {FSTAB}" for number, line in _lines(FSTAB) if line.lstrip().startswith(prefix)]


def _places(places: list[str]) -> str:
    return f" (see {', '.join(places)})" if places else ""
