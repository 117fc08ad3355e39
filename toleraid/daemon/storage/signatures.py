"""File systems, partition tables and other programs' volumes, as libblkid knows them through wipefs."""

import fcntl
import json
import os
import shutil
import subprocess
from contextlib import suppress
from subprocess import PIPE
from typing import NamedTuple

from toleraid.drives import Handle

from ..common.clock import within
from ..common.errors import OperatorError

_LIMIT_SECONDS = 60
_BLKRRPART = 0x125F
_PARTITION_TABLES = {"dos", "gpt", "PMBR", "sun", "sgi", "mac", "bsd", "atari"}


class Signature(NamedTuple):
    kind: str
    offset: int

    @property
    def is_partition_table(self) -> bool:
        return self.kind in _PARTITION_TABLES

    def __str__(self) -> str:
        return "a partition table" if self.is_partition_table else f"a signature of {self.kind}"


def find_signatures(handle: Handle) -> list[Signature]:
    listing = _wipefs(handle, "--json", "--output", "TYPE,OFFSET")
    rows = json.loads(listing)["signatures"] if listing.strip() else []
    return [Signature(row["type"], int(row["offset"], 16)) for row in rows]


def erase_signatures(handle: Handle) -> None:
    _wipefs(handle, "--all", "--force")  # It is we who hold the drive, which --force lets it ignore.
    with suppress(OSError):  # Only a whole disk has partitions for the kernel to forget.
        fcntl.ioctl(handle.fd, _BLKRRPART)


def _wipefs(handle: Handle, *options: str) -> bytes:
    unsure = f"Cannot tell what {handle.path} holds"
    if not (program := shutil.which("wipefs") or shutil.which("wipefs", path="/usr/sbin:/sbin")):
        raise OperatorError(f"{unsure}, because wipefs is missing. Install util-linux.")
    # Through the descriptor, since by now the path could name another drive.
    argv = [program, *options, f"/proc/self/fd/{handle.fd}"]
    with subprocess.Popen(argv, pass_fds=[handle.fd], stdout=PIPE, stderr=PIPE) as wipefs:
        printed: list[bytes] = []

        def has_ended(seconds: float) -> bool:
            with suppress(subprocess.TimeoutExpired):
                printed.extend(wipefs.communicate(timeout=seconds))
            return bool(printed)

        if not within(_LIMIT_SECONDS, has_ended):
            wipefs.kill()
            raise OperatorError(f"{unsure}: it gave no answer in {_LIMIT_SECONDS} s.")
    output, complaint = printed
    if wipefs.returncode:
        raise OperatorError(f"{unsure}: {os.fsdecode(complaint).strip() or 'wipefs failed'}.")
    return output
